"""Our cuts and cross-match, applied to the lists that Darragh-Ford et al. 2021 published.

python -m benchmarks.validation.selection [--reference DIR]
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from gaiaphase.cli.console import print_table
from gaiaphase.lists import published
from gaiaphase.lists.confirm import shifted_points
from gaiaphase.lists.cuts import judge
from gaiaphase.lists.rules import KNOWN, Rules
from gaiaphase.references.downloads import References
from gaiaphase.sky.crossmatch import Points, match
from gaiaphase.sky.frames import galactic
from gaiaphase.sky.tiling import field_centres
from gaiaphase.tables.stars import floats

SURVEYS = ("in_des", "in_ps1", "in_delve", "in_decals")


def authors(name: str, references: References) -> pa.Table:
    """One of their lists under our column names. They do not list `sigma_p`, which all passed."""
    table = csv.read_csv(references.path(published.FILES[name]))
    ours = {theirs: own for own, theirs in published.NAMES.items()}
    table = table.rename_columns([ours.get(column, column) for column in table.column_names])
    return table.append_column("sigma_p", [np.full(len(table), np.inf)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--reference", type=Path)
    references = References(parser.parse_args().reference)
    lists = {name: authors(name, references) for name in ("clean", "edr3", "gold")}
    verdicts = {name: judge(lists[name], Rules(), references) for name in ("clean", "edr3")}

    rows = []
    for name, verdict in verdicts.items():
        table = lists[name]
        same = [np.equal(verdict.columns[survey], table[survey]) for survey in SURVEYS]
        rows.append(
            [name, str(len(table)), *(f"{each.sum()} ({each.mean():.1%})" for each in same)]
        )
    print_table(["flags that agree", "rows", *SURVEYS], rows)

    verdict = verdicts["clean"]
    removed = {cut: int(flag.sum()) for cut, flag in verdict.flags.items()}
    print(f"\nOur cuts flag of their clean list: {removed}")
    print(f"Named: {dict(Counter(verdict.columns['known_object'].drop_null().to_pylist()))}")

    clean, edr3 = Points.of(lists["clean"]), Points.of(lists["edr3"])
    gold, rows = np.isin(clean.ra, floats(lists["gold"], "ra")), []
    for radius, max_pm in ((1.0, None), (1.0, 1.0), (0.25, None), (0.25, 1.0)):
        found = match(clean, edr3, radius, max_pm) >= 0
        chance = (match(shifted_points(clean, radius), edr3, radius, max_pm) >= 0).mean()
        counts = (found.sum(), (found & gold).sum(), round(chance * len(clean)))
        rows.append([f"{radius:g}", str(max_pm or "any"), *map(str, counts)])
    print()
    print_table(["deg", "mas/yr", "matched", f"of their {gold.sum()} gold", "by chance"], rows)

    # The tiling is an even sample of the sphere.
    ra, dec = field_centres()
    rng, b = np.random.default_rng(0), galactic(ra, dec)[1]
    motions = lists["clean"].select(["pmra", "pmdec", "sigma_w", "sigma_p"])
    sample = motions.take(rng.integers(len(motions), size=len(ra)))
    for name, values in {"ra": ra, "dec": dec, "b": b}.items():
        sample = sample.append_column(name, [values])
    flags = judge(sample, Rules(), references).flags
    open_sky = ~(flags["des"] | flags["latitude"] | flags["south"])
    lost = np.logical_or.reduce([flags[cut] for cut in KNOWN])[open_sky].mean()
    print(f"\nKnown objects mask {lost:.1%} of the sky that the cuts on position leave.")


if __name__ == "__main__":
    main()
