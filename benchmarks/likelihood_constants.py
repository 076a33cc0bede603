"""Which tuned constants of the likelihood change nothing: python -m benchmarks.likelihood_constants

Each number is made smaller and larger in turn, and fields are searched until any output changes.
Names as arguments choose some of the constants.
"""

import ast
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow as pa

from benchmarks.likelihood_fields import Case, as_columns, real_case, troubled_case
from benchmarks.real_data import SHARED, pinned_tables
from gaiaphase.compiled import record
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood import isochrones, photometry, seeds
from gaiaphase.detect.methods import search_fields
from gaiaphase.mocks.dwarf import Dwarf, draw_dwarf
from gaiaphase.mocks.field_stars import draw_field
from gaiaphase.settings import Cuts, Settings
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import apply_cuts

FACTORS = (0.6, 1.6)
LAYOUT = {"GRID", "MAX_GAUSSIANS"}
"""These must suit the lanes of the compiled loops, which check no index."""
CACHES = (isochrones.isochrone_table, photometry._kernel, record, seeds._starlet, seeds._centres)
SETTINGS = Settings.load({"release": "dr3", "likelihood": {"max_p_field": 1}})


def cases() -> Iterator[Case]:
    """Mocks in real and troubled fields, synthetic fields with every column, and real tables."""
    yield from (real_case(2500, seed, mock=True) for seed in range(12))
    for kind in ("dust", "scanning", "ragged", "gradient"):
        yield from (troubled_case(kind, seed) for seed in range(3))
    for seed, (stars, m_v, pmra) in enumerate(
        [
            (40, -5, 0),
            (300, -9, 4.9),
            (3000, -4, -4.7),
            (3000, -11, 1),
            (9000, -6, 0),
            (70_000, -8, 2),
        ]
    ):
        rng = np.random.default_rng(seed)
        dwarf = Dwarf(150.3, 20, m_v, 150, 60, 20 * seed + 1, seed / 7, pmra=pmra, pmdec=-1)
        drawn = [draw_field(150, 20, stars, rng), draw_dwarf(dwarf, rng)]
        columns = as_columns(apply_cuts(pa.concat_tables(drawn), Cuts())[0])
        yield Case(150, 20, columns)
        noise, count = partial(rng.lognormal, size=len(columns["ra"])), len(columns["ra"])
        others: dict[str, Any] = {
            "ebv": noise(-2, 0.3),
            "ruwe": noise(0.1, 0.2),
            "astrometric_excess_noise": noise(-1, 1),
            "phot_bp_rp_excess_factor": noise(0.2, 0.15),
            "in_qso_candidates": 1.0 * (rng.random(count) < 0.1),
        }
        yield Case(150, 20, columns | others)
        gaps = np.where(rng.random(count) < 0.9, np.nan, columns["bp_rp"])
        yield Case(150, 20, columns | {"bp_rp": gaps})
    for row in pinned_tables():
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            ra, dec = float(row["ra"]), float(row["dec"])
            table = read_tables([SHARED / row["folder"] / row["file"]], columns={}).stars
            yield Case(ra, dec, as_columns(apply_cuts(table, Cuts())[0]))


def tuned() -> Iterator[str]:
    """The names of the constants that are marked as tuned."""
    body = ast.parse(Path(c.__file__).read_text(encoding="utf-8")).body
    for statement, mark in pairwise(body):
        if isinstance(statement, ast.Assign) and ast.unparse(mark).lstrip("'\"").startswith(
            "Tuned"
        ):
            yield from (
                n for n in re.findall(r"\w+", ast.unparse(statement.targets[0])) if n not in LAYOUT
            )


def changed(value: Any) -> Iterator[list[Any]]:
    """For each number in a constant, the constant with that one smaller and larger."""
    if isinstance(value, tuple) and len(value) <= 3:
        for place, part in enumerate(value):
            yield from (
                [(*value[:place], v, *value[place + 1 :]) for v in vs] for vs in changed(part)
            )
    elif isinstance(value, tuple):
        yield [tuple(type(part)(part * factor) for part in value) for factor in FACTORS]
    elif not isinstance(value, bool):
        yield [round(value * f) if isinstance(value, int) else value * f for f in FACTORS]


def outputs(field: Field) -> str:
    return repr([(d.figures, d.members.tolist()) for d in search_fields([field])[0]])


def matters(name: str, value: Any, fields: list[tuple[Field, str]]) -> bool:
    for cached in CACHES:
        cached.cache_clear()
    with patch.object(c, name, value), warnings.catch_warnings(action="ignore"):
        try:
            return any(outputs(field) != before for field, before in fields)
        except (ValueError, IndexError):  # Arrays were sized by it.
            return True


def main() -> None:
    fields = [Field.cut_out(case.columns, case.ra, case.dec, SETTINGS) for case in cases()]
    results, names = [(field, outputs(field)) for field in fields], sys.argv[1:] or list(tuned())
    print(f"{len(names)} tuned constants, {len(fields)} fields")
    for name in names:
        for values in changed(getattr(c, name)):
            if not any(matters(name, value, results) for value in values):
                print(f"{name} = {getattr(c, name)}: the same results with {values}")


if __name__ == "__main__":
    main()
