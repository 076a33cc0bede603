"""The fixed suite of mock and real fields on which a rule or a constant must earn its place.

    python -m benchmarks.validation.suite [compact troubled real wide skies streams] [--save FILE]

It prints a few figures for each part, and takes about three minutes of CPU. Run it before and after
a change to the likelihood. It uses only interfaces that release 0.2.0 has too, so it can also be
run as a script with that release first on the PYTHONPATH.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import gaiaphase
from benchmarks.validation import wide
from gaiaphase.detect.field import Field
from gaiaphase.detect.methods import search_fields
from gaiaphase.limits import MAX_P_FIELD
from gaiaphase.sky.projection import separation
from tests.support.likelihood_fields import Case, real_case, troubled_case
from tests.support.real_data import SHARED, pinned_tables

Result = dict[str, Any]
FIGURES = (
    "ra",
    "dec",
    "pmra",
    "pmdec",
    "ts",
    "p_field",
    "n_members",
    "r_half",
    "distance",
    "scale",
)
SERIES = {"2,500 stars": (2500, 200, ()), "no photometry": (2500, 60, ("phot_g_mean_mag", "bp_rp"))}
SERIES |= {"20,000 stars": (20_000, 20, ())}
"""The stars of a field, the number of mocks and of empty fields, and the columns left out."""
TROUBLES = ("dust", "window", "scanning", "poor patch", "ragged", "gradient")
SKIES = ("edge of a Cloud", "disc gradient", "real dust", "depth stripes", "half-filled patches")
SEEDS = (0, 1)

cached_case, cached_trouble = cache(real_case), cache(troubled_case)


def _highest(case: Case, ignore: tuple[str, ...] = ()) -> float:
    """The highest ts of a field, or the highest at the place and motion of its mock."""
    rules = {"release": "dr3", "likelihood": {"ignore": ignore, "max_p_field": 1}}
    field = Field.cut_out(case.columns, case.ra, case.dec, gaiaphase.Settings.load(rules))
    rows = [each.figures for each in search_fields([field])[0]]
    if mock := case.dwarf:
        rows = [
            row
            for row in rows
            if separation(row["ra"], row["dec"], mock.ra, mock.dec) < 0.12 + mock.angular_size
            and np.hypot(row["pmra"] - mock.pmra, row["pmdec"] - mock.pmdec) < 1
        ]
    return max((row["ts"] for row in rows), default=0.0)


def _search(stars: pa.Table | Path, release: str = "dr3", **area: Any) -> Result:
    """The candidates of a whole search that are below 0.001, and its streams."""
    run = gaiaphase.search(stars, workers=0, settings={"release": release}, **area)
    if not run.complete:
        raise RuntimeError([*run.fields["error"], *run.wide_fields["error"]])
    rows = run.arrow("candidates").select(FIGURES).to_pylist()
    found = [row for row in rows if row["p_field"] < 1e-3]
    return {"candidates": found, "streams": len(set(run.streams["stream_id"]))}


def compact() -> Iterator[tuple[str, Any]]:
    """Faint mocks are counted above the ts that a tenth of the empty fields reach, and beyond."""
    for name, (stars, count, ignore) in SERIES.items():
        mocks, empty = (
            np.array([_highest(cached_case(stars, n, mock=mock), ignore) for n in range(count)])
            for mock in (True, False)
        )
        # The mean of the highest quarter is steadier than one quantile.
        level = float(np.sort(empty)[-count // 4 :].mean())
        shares = " / ".join(f"{(mocks > level + more).mean():.1%}" for more in (0, 9, 17))
        margin = np.clip(mocks - level, -5, 40).mean()
        print(f"{name}: chance ts {level:.1f}; mocks {shares}; mean margin {margin:.2f}")
        yield name, {"mocks": mocks.tolist(), "empty": empty.tolist()}


def troubled() -> Iterator[tuple[str, Any]]:
    """Fields of 2° with no dwarf."""
    for kind in TROUBLES:
        highest = np.array([_highest(cached_trouble(kind, seed)) for seed in range(12)])
        print(f"{kind}: the highest ts of 12 fields are {np.sort(highest)[::-1][:4].round()}")
        yield kind, highest.tolist()


def real() -> Iterator[tuple[str, Any]]:
    """Every real table of stars, searched whole."""
    for row in pinned_tables():
        if row["ra"] and not row["file"].startswith(("rrl_", "members_")):
            found = _search(SHARED / row["folder"] / row["file"], row["release"].split()[0].lower())
            print(f"{row['file']}: {_described(found)}")
            yield row["file"], found
    for path in sorted((SHARED / "fields").glob("strip_gd1_*")):
        found = _search(path, "dr2")
        print(f"{path.name}: {_described(found)}")
        yield path.name, found


def wide_dwarfs() -> Iterator[tuple[str, Any]]:
    """Each kind of wide mock, with its distance and members over the true ones."""
    for name, (stars, _, distance, _) in wide.DWARFS.items():
        for seed in SEEDS[: 1 if name.startswith("the same") else None]:
            sky, at = wide.dwarf_sky(name, seed)
            ra, dec = map(float, sky.place(*at))
            found = _search(sky.table(), ra=ra, dec=dec, radius=0.5)
            ratios = [
                f"distance {(row['distance'] or 0) / distance:.2f}, "
                f"members {row['n_members'] / stars:.2f}"
                for row in found["candidates"][:1]
                if row["p_field"] < MAX_P_FIELD
            ]
            print(f"{name}: {''.join(ratios) or 'MISSED'}; {_described(found)}")
            yield f"{name} {seed}", found


def _skies(kinds: tuple[str, ...], seeds: tuple[int, ...]) -> Iterator[tuple[str, Any]]:
    for kind in kinds:
        for seed in seeds:
            sky = wide.troubled_sky(kind, seed)
            found = _search(sky.table(), ra=sky.ra, dec=sky.dec - 2 * (kind in SKIES), radius=2.5)
            print(f"{kind}: {_described(found)}")
            yield f"{kind} {seed}", found


def skies() -> Iterator[tuple[str, Any]]:
    """Wide skies that should give nothing."""
    return _skies(SKIES, SEEDS)


def streams() -> Iterator[tuple[str, Any]]:
    """Wide skies that should give one stream and no dwarf."""
    return _skies(tuple(f"{name} stream" for name in wide.STREAMS), SEEDS)


def _described(found: Result) -> str:
    rows = [
        f"ts {row['ts']:.0f} n {row['n_members']:.0f} {row['r_half']:.1f}′ "
        f"{row['distance'] or 0:.0f} kpc @{row['scale']:.0f}"
        for row in found["candidates"]
    ]
    return "; ".join(rows + [f"{found['streams']} streams"] * bool(found["streams"])) or "nothing"


PARTS: dict[str, Callable[[], Iterator[tuple[str, Any]]]] = {
    "compact": compact,
    "troubled": troubled,
    "real": real,
    "wide": wide_dwarfs,
    "skies": skies,
    "streams": streams,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--save", type=Path, help="a JSON file for every field's result")
    options, results = parser.parse_args(), {}
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {unknown.pop()}")
    warnings.simplefilter("ignore", gaiaphase.GaiaphaseWarning)
    for name in options.parts or PARTS:
        start = time.process_time()
        results[name] = dict(PARTS[name]())
        print(f"({name}: {time.process_time() - start:.0f} s of CPU)\n")
    if options.save:
        options.save.write_text(json.dumps(results), encoding="utf-8")


if __name__ == "__main__":
    main()
