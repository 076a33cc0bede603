"""Chance candidates in whole synthetic skies with no dwarf, against their `n_false`.

    python -m benchmarks.validation.empty_skies --work DIR

The five skies have 165,010 fields of 2° and 8,370 wider ones. They take 8 GB and two hours of CPU,
and an interrupted search resumes.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from gaiaphase import search, simulate
from gaiaphase.arrays import Floats
from gaiaphase.cli.console import print_table
from gaiaphase.mocks.simulation import TRUTH
from gaiaphase.pipeline.run import Run

SKIES = (
    ("dr3", 1_000, 6_000, ()),
    ("dr4", 1_000, 6_000, ()),
    ("dr3", 500, 10_000, ("pmra_error", "pmdec_error", "phot_g_mean_mag", "bp_rp")),
    ("dr3", 1_500, 5_000, ()),
    ("dr4", 800, 7_000, ()),
)
"""The release, the stars in a field at the poles and in the plane, and the columns left out."""
FIRST_SEED = 4_000_000
LEVELS = (1e-2, 1e-3, 1e-4, 3e-5)


def seen_and_expected(candidates: Table) -> list[tuple[int, float]]:
    """For each level of p_field, the candidates below it and the n_false that stands for it."""
    chance, weakest = np.asarray(candidates["p_field"]), candidates[-1]
    searched = weakest["n_false"] / -np.log1p(-weakest["p_field"])
    return [(int((chance < level).sum()), -np.log1p(-level) * searched) for level in LEVELS]


def chances_at(run: Run, scale: int) -> Floats:
    return np.asarray(run.candidates["p_field"][run.candidates["scale"] == scale])


def cells(counts: list[tuple[int, float]]) -> list[str]:
    return [f"{seen:.0f} / {expected:.3g}" for seen, expected in counts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--workers", type=int)
    options, rows, counts, runs = parser.parse_args(), [], [], []
    for number, (release, thin, dense, ignore) in enumerate(SKIES):
        if not ((sky := options.work / f"sky-{number}") / TRUTH).exists():
            made: dict[str, Any] = {"min_density": thin, "max_density": dense, "release": release}
            simulate(sky, seed=FIRST_SEED + number, workers=options.workers, **made)
        settings = {"likelihood": {"ignore": ignore}}
        run = search(
            sky, options.work / f"run-{number}", settings=settings, workers=options.workers
        )
        runs.append(run)
        counts.append(seen_and_expected(run.candidates))
        fields = f"{len(run.fields) + len(run.wide_fields):,}"
        name = f"{release}, {thin:,} to {dense:,} stars" + ", astrometry alone" * bool(ignore)
        rows.append([name, fields, *cells(counts[-1]), str(len(set(run.streams["stream_id"])))])
    rows.append(["all", "", *cells(np.sum(counts, axis=0).tolist()), ""])
    compact = np.concatenate([chances_at(run, 2) for run in runs])
    rows.append(["of these, in 2° fields", "", *(str((compact < p).sum()) for p in LEVELS), ""])
    print("Candidates below each p_field: seen / n_false")
    print_table(["sky", "fields", *(f"{p:g}" for p in LEVELS), "streams"], rows, left=("sky",))


if __name__ == "__main__":
    main()
