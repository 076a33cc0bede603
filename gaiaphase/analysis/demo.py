"""The demo: a small synthetic sky with a few dwarfs, searched from end to end."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from gaiaphase.folders import Folder
from gaiaphase.mocks.dwarf import Dwarf
from gaiaphase.mocks.simulation import read_truth, simulate
from gaiaphase.pipeline.job import search
from gaiaphase.pipeline.run import Run
from gaiaphase.sky.projection import PHASE_SPACE

MARKER = "gaiaphase-demo.txt"
CENTRE: dict[str, Any] = {"ra": 180.0, "dec": 35.0}
RADIUS = 3.0

DWARFS = (
    Dwarf(178.2, 36.1, m_v=-8.0, r_half=220, distance=80, pmra=0.1, pmdec=-0.3, ellipticity=0.3),
    Dwarf(181.9, 35.7, m_v=-6.0, r_half=180, distance=62, pmra=-0.4, pmdec=-1.1),
    Dwarf(180.3, 33.2, m_v=-4.3, r_half=120, distance=45, pmra=0.9, pmdec=-1.3),
    Dwarf(178.6, 34.1, m_v=-3.5, r_half=50, distance=30, pmra=-2.1, pmdec=-2.9),
)

Row = dict[str, float]


def run_demo(out: Path, **options: Any) -> tuple[Run, list[tuple[Row, Row | None]]]:
    """Make the sky in `out`/sky and search it into `out`/run. An earlier demo there is replaced.

    `options` are further arguments of `search`.

    Returns
    -------
    The run, and each planted dwarf with the candidate that holds most of its stars, if any.
    """
    out = out.expanduser()
    with Folder(out, MARKER, "the folder of a demo").claim():
        (out / MARKER).write_text("gaiaphase demo replaces sky/ and run/ in this folder.\n")
        shutil.rmtree(out / "run", ignore_errors=True)
        sky = out / "sky"
        simulate(
            sky, **CENTRE, radius=RADIUS + 2.3, dwarfs=DWARFS, partition_stars=10_000, workers=0
        )
        run = search(sky, out / "run", **CENTRE, radius=RADIUS, **options)
    truth, planted = read_truth(sky)
    members, candidates = run.arrow("members"), run.arrow("candidates").to_pylist()
    pairs = []
    for dwarf in truth:
        own = planted["source_id"].to_numpy()[planted["dwarf_id"].to_numpy() == dwarf["dwarf_id"]]
        holders = members["candidate_id"].to_numpy()[np.isin(members["source_id"].to_numpy(), own)]
        votes = np.bincount(holders, minlength=1)
        found = candidates[votes.argmax() - 1] if 3 * votes.max() >= len(own) > 0 else None
        row = {name: float(dwarf[name]) for name in PHASE_SPACE}
        pairs.append((row | {"n_stars": len(own)}, found))
    return run, pairs
