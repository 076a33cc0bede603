"""The demo: a small synthetic sky with a few dwarfs and a stream, searched, listed and measured."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Ints
from gaiaphase.folders import Folder, ScratchFolder
from gaiaphase.lists.make import build_lists, held
from gaiaphase.lists.result import Lists
from gaiaphase.lists.rules import KNOWN, Rules
from gaiaphase.lists.saving import save_lists
from gaiaphase.measurement.measured import Measurements
from gaiaphase.measurement.measuring import measure
from gaiaphase.mocks.dwarf import Dwarf
from gaiaphase.mocks.simulation import TRUTH_STREAM_MEMBERS, read_truth, simulate
from gaiaphase.mocks.stream import Stream
from gaiaphase.pipeline.job import search
from gaiaphase.pipeline.run import Run
from gaiaphase.references.downloads import References
from gaiaphase.sky.projection import PHASE_SPACE
from gaiaphase.tables.reading import read_saved

MARKER = "gaiaphase-demo.txt"
CENTRE: dict[str, Any] = {"ra": 180.0, "dec": 35.0}
RADIUS = 3.0

DWARFS = (
    Dwarf(178.2, 36.1, m_v=-8.0, r_half=220, distance=80, pmra=0.1, pmdec=-0.3, ellipticity=0.3),
    Dwarf(181.9, 35.7, m_v=-6.0, r_half=180, distance=62, pmra=-0.4, pmdec=-1.1),
    Dwarf(180.3, 33.2, m_v=-4.3, r_half=120, distance=45, pmra=0.9, pmdec=-1.3),
    Dwarf(178.6, 34.1, m_v=-3.5, r_half=50, distance=30, pmra=-2.1, pmdec=-2.9),
)
WIDE_DWARF = Dwarf(180.3, 36.6, m_v=-6.7, r_half=1000, distance=85, pmra=1.0, pmdec=0.6)
"""Like Crater II: its half-light radius is 40′, which needs a field of 8°."""
STREAM = Stream(182.2, 33.6, 45, 0.15, 8, 20, 35, -3.0, 1.2, 0.03, -0.02)
MEASURED = DWARFS[2]
"""The dwarf of the fewest stars, on which the demo shows `measure`."""
SYNTHETIC = "The sky is synthetic, so no catalogue of the real one is used."

Row = dict[str, float]


def run_demo(out: Path, **options: Any) -> tuple[Run, list[tuple[Row, Row | None]]]:
    """Make the sky in `out`/sky and search it into `out`/run. An earlier demo there is replaced.

    `options` are further arguments of `search`. The paper's method looks for neither wide dwarfs
    nor streams, so its sky has none.

    Returns
    -------
    The run, and each planted dwarf with the candidate that holds most of its stars, if any.
    """
    out = out.expanduser()
    with Folder(out, MARKER, "the folder of a demo").claim():
        (out / MARKER).write_text("gaiaphase demo replaces sky/, run/ and measured/ here.\n")
        for name in ("run", "measured"):
            shutil.rmtree(out / name, ignore_errors=True)
        sky, wide = out / "sky", options.get("method") != "paper"
        objects: dict[str, Any] = {
            "dwarfs": DWARFS + (WIDE_DWARF,) * wide,
            "streams": [STREAM] * wide,
        }
        simulate(sky, **CENTRE, radius=RADIUS + 2.3, **objects, partition_stars=10_000, workers=0)
        run = search(sky, out / "run", **CENTRE, radius=RADIUS, **options)
    truth, planted = read_truth(sky)
    members, candidates = run.arrow("members"), run.arrow("candidates").to_pylist()
    pairs = []
    for dwarf in truth:
        own = planted["source_id"].to_numpy()[planted["dwarf_id"].to_numpy() == dwarf["dwarf_id"]]
        number = _holder(members, "candidate_id", own)
        found = candidates[number - 1] if number else None
        row = {name: float(dwarf[name]) for name in PHASE_SPACE}
        pairs.append((row | {"n_stars": len(own)}, found))
    return run, pairs


def found_stream(run: Run) -> int | None:
    """The `stream_id` that the demo's run gave to the planted stream, if it found that."""
    planted = read_saved(run.path.parent / "sky" / TRUTH_STREAM_MEMBERS, "run the demo again")
    return _holder(run.arrow("stream_members"), "stream_id", planted["source_id"].to_numpy())


def measure_dwarf(run: Run) -> Measurements:
    """Measure a planted dwarf from its place alone, into `measured` beside the demo's run."""
    folder = run.path.parent
    return measure(folder / "sky", folder / "measured", ra=MEASURED.ra, dec=MEASURED.dec, workers=0)


def synthetic_lists(run: Run) -> Lists:
    """Make and save the lists of a synthetic sky, for which the lack of catalogues is no fault."""
    rules = Rules.load({"skip": [*KNOWN, "sagittarius", "published", "dust"]})
    # An empty folder keeps out the catalogues that the user has downloaded.
    nothing = ScratchFolder()
    with held(run) as current:
        lists = build_lists(current, rules, References(nothing.path))
        if current.complete:
            lists.record["warnings"].clear()
        lists.record["notes"] = [SYNTHETIC]
        for remarks in (lists.target_tables.remarks, lists.record["targets"]):
            remarks["warnings"], remarks["notes"] = [], []
        save_lists(lists, ())
    return lists


def _holder(members: pa.Table, key: str, own: Ints) -> int | None:
    """The object with most of the planted stars: a third of them all, or half of its own stars.

    The second serves for a wide field, which keeps only the brighter stars.
    """
    holders = members[key].to_numpy()
    votes = np.bincount(holders[np.isin(members["source_id"].to_numpy(), own)], minlength=1)
    best = int(votes.argmax())
    enough = min(len(own) / 3, np.count_nonzero(holders == best) / 2)
    return best if votes[best] >= max(enough, 1) else None
