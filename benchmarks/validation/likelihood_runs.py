"""Searching series of benchmark fields, and keeping the results so that none is searched twice."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa

from gaiaphase.analysis.empty_skies import moved
from gaiaphase.analysis.false_alarms import synthetic_sky
from gaiaphase.arrays import Floats
from gaiaphase.detect.field import Field
from gaiaphase.pipeline.loading import Piece, cut_field
from gaiaphase.pipeline.position import search_position
from gaiaphase.settings import Cuts, Settings
from gaiaphase.sky.projection import deproject, separation
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import apply_cuts
from tests.support.likelihood_fields import Case, as_columns, real_case, troubled_case
from tests.support.real_data import SHARED

FIRST_SEED = 1_000_000
"""No choice in the method, and no calibration, has seen a field with a seed from here on."""
PAPER, ASTROMETRY = "sigma_w", "astrometry alone"
"""The statistics that are compared with the full likelihood, which is named "everything"."""
CONES = {
    "field_1200_2000_dr2.vot": (12.002, 20.0),
    "field_2422_3488_dr2.vot": (24.216, 34.877),
    "field_25778_6391_dr2.vot": (257.776, 63.914),
    "field_32648_1047_dr2.vot": (326.48, 10.474),
}

Row = dict[str, object]


@dataclass(frozen=True)
class Runs:
    """The results of each series, as a file of one line a field in a folder."""

    folder: Path

    def rows(self, name: str, count: int, measure: Callable[[int], Row]) -> list[Row]:
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / (re.sub(r"\W+", "_", name) + ".jsonl")
        with path.open("a+", encoding="utf-8", buffering=1) as stream:
            stream.seek(0)
            rows = [json.loads(line) for line in stream]
            for number in range(len(rows), count):
                rows.append(measure(FIRST_SEED + number))
                stream.write(json.dumps(rows[-1]) + "\n")
        return rows[:count]

    def real(self, name: str, stars: int, count: int, *, mock: bool) -> list[Row]:
        """A statistic on the scattered DR3 stars."""
        series = f"{name} {stars} {'mocks' if mock else 'empty'}"
        return self.rows(series, count, lambda seed: score(real_case(stars, seed, mock=mock), name))

    def troubled(self, name: str, kind: str, count: int) -> list[Row]:
        return self.rows(f"{name} {kind}", count, lambda at: score(troubled_case(kind, at), name))

    def synthetic(self, count: int) -> list[Row]:
        def trial(seed: int) -> Row:
            sky = synthetic_sky(seed, seed, Settings())
            found = search_position(sky, sky.ra, sky.dec, [2]).candidates
            return _best([each.figures for each in found], "ts")

        return self.rows("synthetic", count, trial)

    def cones(self, count: int) -> list[Row]:
        return self.rows("cones", count, lambda at: score(_cone_case(at), "everything", "dr2"))


def column(rows: list[Row], name: str = "score") -> Floats:
    return np.array([row[name] for row in rows], dtype=np.float64)


def score(case: Case, name: str, release: str = "dr3") -> Row:
    """The best candidate of a whole search; with a mock, the best at its place and motion."""
    settings = Settings(method="paper" if name == PAPER else "likelihood", release=release)
    if name == ASTROMETRY:
        settings = settings.updated({"likelihood.ignore": ["phot_g_mean_mag", "bp_rp"]})
    stars = Piece.of(pa.table({"source_id": np.arange(len(case.columns["ra"])), **case.columns}))

    def cut_out(ra: float, dec: float, scale: int, *, deep: bool = False) -> Field:
        return cut_field([stars], ra, dec, scale, settings, deep=deep)

    found = [each.figures for each in search_position(cut_out, case.ra, case.dec, [2]).candidates]
    if mock := case.dwarf:
        near = np.clip(2 * mock.angular_size, 0.12, 1 / 3)
        found = [
            row
            for row in found
            if separation(row["ra"], row["dec"], mock.ra, mock.dec) < near
            and np.hypot(row["pmra"] - mock.pmra, row["pmdec"] - mock.pmdec) < 1
        ]
    return _best(found, PAPER if name == PAPER else "ts") | {"members": case.members}


def _best(found: list[dict[str, float]], statistic: str) -> Row:
    return {
        "score": max((row[statistic] for row in found), default=0.0),
        "p_field": min((row.get("p_field", 1.0) for row in found), default=1.0),
    }


@cache
def _cone(name: str) -> dict[str, Floats]:
    return as_columns(
        apply_cuts(read_tables([SHARED / "gaia" / name], columns={}).stars, Cuts())[0]
    )


def _cone_case(seed: int) -> Case:
    """The stars of a real DR2 cone of 0.5°, at new positions in it."""
    name, (ra, dec) = list(CONES.items())[seed % len(CONES)]
    rng, count = np.random.default_rng([seed, 1]), len(_cone(name)["ra"])
    offset = np.radians(0.5) * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    return Case(ra, dec, moved(_cone(name), *deproject(offset.real, offset.imag, ra, dec), ra, dec))
