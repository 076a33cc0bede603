"""`measure` on real stars: known objects, their members, planted clusters, and blank places.

    python -m benchmarks.validation.measure_real [objects members planted blanks]
        [number of blank places]

It reads real tables from ../shared. Seconds are of CPU.
"""

import sys
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from functools import cache

import numpy as np
from scipy.stats import kstest

from gaiaphase import GaiaphaseWarning
from gaiaphase.cli.console import print_table
from gaiaphase.detect.methods import search_fields
from gaiaphase.measurement.outcome import BEYOND_CUT, DETECTED, FLAGS, Expected
from gaiaphase.settings import Cuts
from tests.support.real_skies import (
    Known,
    Timed,
    blank_places,
    database,
    planted_sky,
    published,
    real_sky,
    table_names,
)

WITH_OBJECTS = ("dwarf_", "paceli_", "gc_", "oc_", "fmt_astroquery", "wide_", "patchy_", "field_")
COMPARED = {"pmra": 2, "pmdec": 2, "r_half": 2, "distance": 1, "m_v": 1}
"""The quantities, and their decimals."""
CROWDED, SMALL = 21, 3
"""A core is crowded from so many mag per square arcsec within r_half. A table is small below so
many r_half, which hold 90% of Plummer's profile."""
FARTHEST, WIDER_CUT = 500, 10.0
"""kpc, beyond which Gaia sees only young stars; and the cut for an object faster than the usual."""

FAINT = {"koposov_2": "gc_ko_2_edr3.txt", "kim_3": "gc_kim_3_edr3.txt"}
FAINT |= {"laevens_3": "gc_laevens_3_edr3.txt"}
HOSTS = (
    ("field_4500_0000_dr3.parquet", (0.0, 0.0)),
    ("field_23549_1109_edr3.csv", (0.0, 0.0)),
    ("wide_auriga_dr3.fits", (0.4, 0.3)),
    ("wide_southpole_dr3.fits", (-0.4, -0.3)),
)
"""The real fields that have G, and the place in each, in degrees from its centre."""

LEVELS = (0.5, 0.1, 0.01, 0.001)
PRIORS = ("position", "size", "size, distance")


def cases() -> list[tuple[str, Known]]:
    return [(name, it) for name in table_names(*WITH_OBJECTS) for it in real_sky(name).objects()]


def is_satellite(name: str, known: Known) -> bool:
    """Whether it is a cluster of a galaxy that the table also holds."""
    return any(each.key == known.host for each in real_sky(name).objects())


@cache
def measured(name: str, key: str, max_pm: float = Cuts().max_pm) -> Timed:
    """From the position alone. A table without G, which can give no distance, is given that."""
    sky, known = real_sky(name, max_pm), database()[key]
    given = known.given() if sky.has_g else known.given("distance")
    return sky.measured(given, posterior=not is_satellite(name, known))


def marks(name: str, known: Known) -> list[str]:
    """Why a table cannot be expected to give an object's size and M_V."""
    sky, values = real_sky(name), known.values
    apparent = values["m_v"] + 5 * np.log10(100 * values["distance"])
    reasons = {
        "selected": name.startswith("paceli_"),
        "truncated": name.startswith("patchy_"),
        "crowded": apparent + 2.5 * np.log10(2 * np.pi * (60 * values["r_half"]) ** 2) < CROWDED,
        "small": 60 * sky.radius < SMALL * values["r_half"],
        "far": values["distance"] > FARTHEST,
        "in host": is_satellite(name, known),
    }
    return [reason for reason, holds in reasons.items() if holds]


def beside(figures: Mapping[str, float], known: Known, name: str) -> str:
    """Ours ± its error, the database's, and the pull."""
    digits = COMPARED[name]
    theirs = "-" if np.isnan(value := known.values[name]) else f"{value:.{digits}f}"
    if name not in figures:
        limit = figures.get(f"{name}_limit")
        return f"{'-' if limit is None else f'> {limit:.1f}'} | {theirs}"
    ours = f"{figures[name]:.{digits}f}±{figures[f'{name}_error']:.{digits}f}"
    return f"{ours} | {theirs}" + (
        "" if np.isnan(value) else f" ({known.pull(figures, name):+.1f})"
    )


def flags(figures: Mapping[str, float]) -> list[str]:
    return [name.removeprefix("flag_") for name in FLAGS if figures.get(name)]


def print_warnings(results: Iterable[Timed]) -> None:
    for text, count in Counter(text for each in results for text in each.warned).items():
        print(f"warned {count} times: {text}")


def objects() -> None:
    """Pulls leave out clusters within their galaxies, and distances that were given."""
    rows, results = [], []
    pulls: dict[tuple[str, str], list[float]] = defaultdict(list)
    for name, known in cases():
        usual, marked = measured(name, known.key), marks(name, known)
        runs = {"": usual}
        if max(abs(known.values[axis]) for axis in ("pmra", "pmdec")) > Cuts().max_pm or (
            usual.found.status == BEYOND_CUT
        ):
            runs[f", cut {WIDER_CUT:.0f}"] = measured(name, known.key, WIDER_CUT)
        for suffix, (found, seconds, _) in runs.items():
            figures = found.figures
            cells = {each: beside(figures, known, each) for each in COMPARED}
            if not real_sky(name).has_g:
                cells["distance"] = "given"
            chance, notes = f"{figures.get('p_target', np.nan):.0e}", marked + flags(figures)
            row = [name + suffix, known.name, found.status, chance, *cells.values()]
            rows.append([*row, f"{seconds:.1f}", ", ".join(notes)])
            if found.status != DETECTED or "in host" in marked:
                continue
            for each in COMPARED:
                if cells[each] != "given" and np.isfinite(pull := known.pull(figures, each)):
                    for group in ("all", "marked" if marked else "unmarked"):
                        pulls[each, group].append(pull)
        results += list(runs.values())
    print("ours | the database's (pull)")
    heads = ["table", "object", "status", "p_target", *COMPARED, "seconds", "notes"]
    print_table(heads, rows, left=("table", "object", "status", "notes"))
    rows = []
    for each in COMPARED:
        for group in ("all", "unmarked", "marked"):
            if len(own := np.array(pulls[each, group])):
                spread = f"{np.sqrt(np.mean(own**2)):.1f}", f"{np.mean(np.abs(own) < 2):.0%}"
                rows.append([each, group, str(len(own)), f"{np.median(own):+.1f}", *spread])
    heads = ["pulls of", "tables", "objects", "median", "rms", "within 2"]
    print_table(heads, rows, left=("pulls of", "tables"))
    print_warnings(results)


def _publication(name: str, known: Known) -> tuple[str, str, str] | None:
    """Who gives probabilities for an object's stars, and in which file and column."""
    if name == "dwarf_draco_dr3.csv":
        return "Pace, Erkal & Li 2022", "members_draco1_pace22_edr3.dat", "mem_fixed"
    if name.startswith("paceli_") or known.key == "grus_2":
        own = name if name.startswith("paceli_") else "paceli_gru2_dr2.fits"
        return "Pace & Li 2019", own, "model_member"
    return ("Vasiliev & Baumgardt 2021", name, "memberprob") if name.startswith("gc_") else None


def members() -> None:
    """Members are stars with a probability above a half, among those that both samples hold."""
    rows, totals = [], defaultdict[str, list[list[int]]](list)

    def shares(shared: int, both: int, theirs: int, ours: int) -> list[str]:
        parts = (f"{both} / {each} = {both / each:.0%}" if each else "-" for each in (theirs, ours))
        return [str(shared), *parts]

    for name, known in cases():
        if (source := _publication(name, known)) is None:
            continue
        found, ids, listed = measured(name, known.key).found, real_sky(name).source_id, source[1:]
        if found.status != DETECTED or found.stars is None:
            rows.append([name, source[0], found.status, "", ""])
            continue
        chances = published(*listed)
        held = set(ids.tolist()) & set(chances)
        ours = held & set(ids[found.stars.rows[found.members[found.probability > 0.5]]].tolist())
        theirs = {each for each in held if chances[each] > 0.5}
        counts = [len(each) for each in (held, ours & theirs, theirs, ours)]
        totals[source[0]].append(counts)
        rows.append([name, source[0], *shares(*counts)])
    rows += [["all", who, *shares(*np.sum(each, axis=0).tolist())] for who, each in totals.items()]
    heads = ["table", "beside", "shared stars", "completeness", "purity"]
    print_table(heads, rows, left=("table", "beside"))


def planted() -> None:
    """Real members at their own places, under a real field that is moved there: `planted_sky`."""
    rows, results = [], []
    for key, table in FAINT.items():
        known = database()[key]
        for host, shift in HOSTS:
            sky, count = planted_sky(known, table, host, shift)
            first = len(sky.source_id) - count
            [listed] = search_fields([field := sky.cut_out(known.ra, known.dec, 2)])
            own = (it for it in listed if np.sum(field.rows[it.members] >= first) >= count / 2)
            blind = min((each.figures["p_field"] for each in own), default=None)
            start = [
                known.name,
                host,
                str(count),
                "not listed" if blind is None else f"{blind:.0e}",
            ]
            for prior, names in (("size, distance", ("r_half", "distance")), ("position", ())):
                results.append(result := sky.measured(known.given(*names)))
                figures = result.found.figures
                cells = [beside(figures, known, each) for each in COMPARED]
                row = [*start, prior, f"{figures.get('p_target', np.nan):.0e}", *cells]
                rows.append([*row, f"{result.seconds:.1f}", ", ".join(flags(figures))])
                start = [""] * len(start)
    print("ours | the database's (pull)")
    heads = ["cluster", "field", "stars", "p_field", "given", "p_target", *COMPARED, "seconds"]
    print_table([*heads, "flags"], rows, left=("cluster", "field", "given", "flags"))
    print_warnings(results)


def blanks(count: int = 1000) -> None:
    """Sizes are of 0.5 to 8 arcmin, and distances of 20 to 200 kpc, even in the logarithm."""
    rng = np.random.default_rng(13)
    places, step = blank_places(table_names("field_", "wide_", "patchy_"), count, rng)
    groups: dict[str, list[float]] = defaultdict(list)
    results, lowest = [], []
    for number, (name, ra, dec) in enumerate(places):
        size, distance = np.exp(rng.uniform(*np.log([[0.5, 20.0], [8.0, 200.0]]))).tolist()
        prior, sky = number % len(PRIORS), real_sky(name)
        size, distance = size if prior else np.nan, distance if prior == 2 else np.nan
        given = Expected(ra, dec, r_half=size, distance=distance)
        results.append(result := sky.measured(given, posterior=False))
        if (chance := result.found.figures.get("p_target")) is None:
            continue
        kind = f"{name.split('_')[0]}, {'with' if sky.has_g else 'no'} G"
        sizes = [f"size {'above' if size > 2 else 'below'} 2 arcmin"] if prior else []
        for group in ("all", f"table: {kind}", f"given: {PRIORS[prior]}", *sizes):
            groups[group].append(chance)
        if chance < 0.01:
            where = [f"{ra:.4f}", f"{dec:.4f}", f"{size:.2f}", f"{distance:.0f}"]
            lowest.append([name, *where, f"{chance:.1e}", f"{result.found.figures['ts']:.1f}"])

    seconds = [each.seconds for each in results]
    print(f"{len(results)} places, {60 * step:.0f} arcmin apart:", end=" ")
    print(dict(Counter(each.found.status for each in results)))
    print("flags:", dict(Counter(f for it in results for f in flags(it.found.figures))))
    print(f"seconds: median {np.median(seconds):.2f}, most {max(seconds):.1f}")
    rows = []
    for group, values in sorted(groups.items()):
        own = np.array(values)
        below = [f"{np.sum(own < level)} / {level * len(own):.1f}" for level in LEVELS]
        tenths = " ".join(f"{each:3}" for each in np.histogram(own, 10, (0, 1))[0])
        rows.append([group, str(len(own)), *below, tenths, f"{kstest(own, 'uniform').pvalue:.2g}"])
    heads = ["places", "number", *(f"below {level} / expected" for level in LEVELS)]
    print_table([*heads, "by tenths", "KS p"], rows, left=("places",))
    heads = ["below 0.01 in", "ra", "dec", "r_half", "distance", "p_target", "ts"]
    print_table(heads, lowest, left=heads[:1])
    print_warnings(results)


if __name__ == "__main__":
    warnings.simplefilter("ignore", GaiaphaseWarning)
    counts = [int(word) for word in sys.argv[1:] if word.isdigit()]
    parts = {"objects": objects, "members": members, "planted": planted}
    parts["blanks"] = lambda: blanks(*counts[:1])
    for part in [word for word in sys.argv[1:] if not word.isdigit()] or parts:
        parts[part]()
