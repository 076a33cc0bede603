"""The tasks that a worker runs. They carry no stars but those of tables, and write nothing."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa

from gaiaphase.analysis.injection import HostField, Injection, Row, mock_schema
from gaiaphase.analysis.matching import Significance
from gaiaphase.analysis.sites import Site
from gaiaphase.detect.detection import Detection
from gaiaphase.detect.methods import search_fields
from gaiaphase.mocks.library import Ranges, draw_library
from gaiaphase.settings import MAX_SEED
from gaiaphase.stellar.population import Population
from gaiaphase.wavelet.backend import BackendName, get_backend


@dataclass(frozen=True)
class MockTask:
    """Some mocks of one field, and what was found there without them."""

    site: Site
    before: list[Detection]
    ids: list[int]
    cut: Significance
    ranges: Ranges
    population: Population | None
    seed: int


@lru_cache(maxsize=2)
def host_field(site: Site) -> HostField:
    """Tasks come field by field, so a worker reads each field once."""
    return HostField(site)


SearchedHost = tuple[Site, Row, list[Detection]]


def search_host(site: Site, backend: BackendName) -> SearchedHost | None:
    """A field's figures and its own detections; None if it cannot take mocks."""
    if not (host := host_field(site)).usable:
        return None
    row: Row = {"n_stars": len(host.field), "coverage": host.field.coverage}
    row |= {"density": host.density, "ebv": host.ebv}
    return site, row, search_fields([host.field], get_backend(backend))[0]


def run_task(task: MockTask, backend: BackendName) -> pa.Table:
    """The rows of a task's mocks."""
    host, settings, rows = host_field(task.site), task.site.settings, []
    trial = Injection(host, task.before, task.cut, get_backend(backend), task.population)
    for number in task.ids:
        rng = np.random.default_rng([task.seed, 2, number])
        ra, dec = host.draw_centre(rng)
        (dwarf,) = draw_library(
            1,
            seed=int(rng.integers(MAX_SEED)),
            ra=ra,
            dec=dec,
            radius=0,
            release=host.release,
            ranges=task.ranges,
            ebv=host.ebv,
            population=task.population,
            cuts=settings.cuts,
        )
        rows.append({"mock_id": number, **trial.run(dwarf, rng)})
    return pa.Table.from_pylist(rows, mock_schema(settings.method))
