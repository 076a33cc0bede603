"""Searching fields with the method that their settings name."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

from gaiaphase.detect.detection import Detection, Findings
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.last_fit import TileSearch
from gaiaphase.detect.likelihood.search import search_likelihood
from gaiaphase.detect.paper.search import search_paper
from gaiaphase.wavelet.backend import CPU, Backend
from gaiaphase.wavelet.memory import reuse_freed_memory


def search_fields(fields: Sequence[Field], backend: Backend = CPU) -> list[list[Detection]]:
    """The detections of each field, best first. The fields share their settings and one launch."""
    filled = [number for number, field in enumerate(fields) if not field.is_empty]
    found: dict[int, list[Detection]] = {}
    if filled:
        chosen = [fields[number] for number in filled]
        with one_thread():
            search = search_paper if fields[0].settings.method == "paper" else search_likelihood
            results = search(chosen, backend)
        found = dict(zip(filled, results, strict=True))
    return [found.get(number, []) for number in range(len(fields))]


def search_tiles(fields: Sequence[Field], tiles: TileSearch, backend: Backend) -> list[Findings]:
    """The same in a run, where the likelihood's figures are from fields centred on its clumps."""
    if fields[0].settings.method == "paper":
        pairs = zip(fields, search_fields(fields, backend), strict=True)
        return [Findings([(field, each) for each in found], []) for field, found in pairs]
    filled = [each for each in fields if not each.is_empty]
    with one_thread():
        found = iter(tiles(filled, backend) if filled else ())
    return [Findings([], []) if field.is_empty else next(found) for field in fields]


@contextmanager
def one_thread() -> Iterator[None]:
    """The products are too small to gain from threads, and one thread gives one order of sums."""
    reuse_freed_memory()
    with _thread_pools().limit(limits=1):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
