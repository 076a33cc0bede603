"""Searching series of benchmark fields, and keeping the results so that none is searched twice."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from gaiaphase.detect.likelihood.signal import Clumps

from gaiaphase.analysis.empty_skies import moved
from gaiaphase.analysis.false_alarms import synthetic_sky
from gaiaphase.arrays import Floats
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.fit import improve
from gaiaphase.detect.likelihood.objects import find_objects
from gaiaphase.detect.likelihood.p_field import Conditions, p_field
from gaiaphase.detect.likelihood.refit import refit
from gaiaphase.detect.methods import one_thread, search_fields
from gaiaphase.model.background import Background, PreparedField
from gaiaphase.settings import Cuts, Settings
from gaiaphase.sky.frames import axis_turn, turned
from gaiaphase.sky.projection import deproject, project, unit_vectors
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import apply_cuts
from gaiaphase.wavelet.backend import CPU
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

    def synthetic(self, count: int, release: str | None = None, scale: int = 2) -> list[Row]:
        settings = Settings(method="likelihood", release=release)
        return self.rows(
            f"synthetic {release} {scale}",
            count,
            lambda at: _trial(
                (sky := synthetic_sky(at, at, settings, scale))(sky.ra, sky.dec, scale)
            ),
        )

    def cones(self, count: int) -> list[Row]:
        return self.rows("cones", count, lambda seed: score(_cone_case(seed), "everything"))


def column(rows: list[Row], name: str = "score") -> Floats:
    return np.array([row[name] for row in rows], dtype=np.float64)


def chances(rows: list[Row]) -> Floats:
    """The p_field of each field's best clump, by the built-in calibration."""
    conditions = (Conditions._make(row[name] for name in Conditions._fields) for row in rows)
    pairs = zip(column(rows), conditions, strict=True)
    return np.array([p_field(*pair, Settings().likelihood) for pair in pairs])


def score(case: Case, name: str) -> Row:
    """The field's highest score; with a mock, the highest at the mock's place and motion."""
    settings = Settings(method="paper" if name == PAPER else "likelihood", release="dr3")
    if name == ASTROMETRY:
        settings = settings.updated({"likelihood.ignore": ["phot_g_mean_mag", "bp_rp"]})
    field = Field.cut_out(case.columns, case.ra, case.dec, settings)
    with one_thread():
        if name != PAPER and case.dwarf is None:
            return _trial(field)
        if name == PAPER:
            found = [each.figures for each in search_fields([field])[0]]
            places = [(_in_field(case, each), each["sigma_w"]) for each in found]
        else:
            prepared = PreparedField(field)
            clumps = [each.clump for each in find_objects(prepared, CPU)]
            places = [(np.append(each.position, each.motion), each.ts[0]) for each in clumps]
        if case.dwarf is None:
            return {"score": max((value for _, value in places), default=0.0)}
        truth, size = _in_field(case, vars(case.dwarf)), case.dwarf.angular_size
        best = max((value for place, value in places if _matches(place, truth, size)), default=0.0)
        row: Row = {"score": best, "members": case.members, "from_truth": best}
        if name in ("everything", ASTROMETRY) and best < 50:
            start = Clumps.start(truth[:2, None], np.array([size]), truth[2:, None], np.array([0]))
            model = Background.fit(prepared, *np.ones((2, len(field))))
            clump = refit(model, improve(model, improve(model, start, 3, uniform=False), 5)).clump
            if _matches(np.append(clump.position, clump.motion), truth, size):
                row["from_truth"] = max(best, clump.ts[0])
        return row


def _matches(place: Floats, truth: Floats, size: float) -> bool:
    x, y, u, v = place - truth
    return bool(
        np.hypot(x, y) < min(max(2 * size, 0.12), HALF_WIDTH_DEG / 3) and np.hypot(u, v) < 1
    )


def _in_field(case: Case, figures: dict[str, float]) -> Floats:
    ra, dec = np.array(figures["ra"]), np.array(figures["dec"])
    motion = np.array([figures["pmra"], figures["pmdec"]])
    place = np.degrees(project(unit_vectors(ra, dec), case.ra, case.dec))
    return np.append(place, turned(motion, axis_turn(ra, dec, case.ra, case.dec)))


def _trial(field: Field) -> Row:
    with one_thread():
        found = find_objects(prepared := PreparedField(field), CPU)
    return {"score": found[0].ts if found else 0.0, **Conditions.of(prepared)._asdict()}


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
