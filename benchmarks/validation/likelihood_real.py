"""The likelihood on real tables as they are, its members against published ones, and n_false.

python -m benchmarks.validation.likelihood_real [tables members errors]
"""

import sys
import warnings

import numpy as np
from astropy.table import Table

from benchmarks.validation.likelihood_runs import FIRST_SEED
from gaiaphase import GaiaphaseWarning, search
from gaiaphase.cli.console import print_table
from gaiaphase.detect.field import Field
from gaiaphase.detect.methods import search_fields
from gaiaphase.pipeline.run import Run
from gaiaphase.settings import Cuts, Settings
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import apply_cuts
from tests.support.likelihood_fields import real_case
from tests.support.real_data import SHARED, pinned_tables

TILED = ("patchy_", "wide_")
SINGLE = ("dwarf_", "field_", "paceli_", "gc_", "fmt_astroquery")
PUBLISHED = (
    ("dwarf_draco_dr3.csv", "members_draco1_pace22_edr3.dat", "ascii", "mem_fixed"),
    ("dwarf_grus2_dr2.vot", "paceli_gru2_dr2.fits", "fits", "model_member"),
    ("paceli_gru2_dr2.fits", "paceli_gru2_dr2.fits", "fits", "model_member"),
)
"""The table that is searched, and the file, format and column of published probabilities."""


def index() -> dict[str, dict[str, str]]:
    return {row["file"]: row for row in pinned_tables() if row["folder"] == "gaia"}


def run(name: str) -> Run:
    """One field on a cone's centre, or the tiling over a wide table."""
    row = index()[name]
    ra, dec = (None, None) if name.startswith(TILED) else (float(row["ra"]), float(row["dec"]))
    settings = {"method": "likelihood", "release": row["release"].lower()}
    return search(SHARED / "gaia" / name, ra=ra, dec=dec, settings=settings, workers=0)


def tables() -> None:
    rows = []
    for name in (name for name in index() if name.startswith(SINGLE + TILED)):
        result = run(name)
        searched = str((result.fields["status"] == "ok").sum())
        found = result.arrow("candidates").to_pylist()
        rows.append([name, searched, str(len(found))] + [""] * 8)
        for rank, each in enumerate(found):
            if rank < 2 or each["p_field"] < 0.01:
                figures = [f"{each['ts']:.0f}", f"{each['p_field']:.1g}"]
                figures += [f"{each[key]:.3f}" for key in ("ra", "dec")]
                for key, digits in (("pmra", 2), ("pmdec", 2), ("r_half", 1), ("distance", 0)):
                    value, error = each[key], each[f"{key}_error"]
                    figures.append(f"{value:.{digits}f} ± {error:.{digits}f}" if value else "")
                rows[-1 if not rank else len(rows) :] = [
                    (["", "", ""] if rank else rows[-1][:3]) + figures
                ]
    heads = ["table", "fields", "listed", "ts", "p_field", "ra", "dec", "pmra", "pmdec", "r_half"]
    print_table([*heads, "distance"], rows, left=("table",))


def members() -> None:
    """Members are stars with a probability above a half, among those that both samples hold."""
    rows = []
    for name, source, form, key in PUBLISHED:
        theirs = Table.read(SHARED / "gaia" / source, format=form)
        theirs.rename_columns(theirs.colnames, [name.lower() for name in theirs.colnames])
        held = apply_cuts(read_tables([SHARED / "gaia" / name], columns={}).stars, Cuts())[0]
        theirs = theirs[np.isin(theirs["source_id"], held["source_id"].to_numpy())]
        listed = run(name).members
        ours = listed["source_id"][(listed["candidate_id"] == 1) & (listed["probability"] > 0.5)]
        found, true = np.isin(theirs["source_id"], ours), np.asarray(theirs[key]) > 0.5
        both = (found & true).sum()
        shares = (f"{both} / {total} = {both / total:.0%}" for total in (true.sum(), found.sum()))
        rows.append([name, str(len(theirs)), *shares])
    print_table(["searched", "shared stars", "completeness", "purity"], rows, left=("searched",))


def errors() -> None:
    """How often the truth of a mock lies within two quoted errors, and how its stars are judged."""
    pulls, stars, settings = [], [], Settings(method="likelihood", release="dr3")
    for seed in range(FIRST_SEED, FIRST_SEED + 150):
        case = real_case(2500, seed, mock=True)
        field = Field.cut_out(case.columns, case.ra, case.dec, settings)
        for best in search_fields([field])[0][:1]:
            true = field.rows[best.members] >= len(case.columns["ra"]) - case.members
            if case.dwarf and true.sum() >= 4:
                round_size = 60 * case.dwarf.angular_size * np.sqrt(1 - case.dwarf.ellipticity)
                truth, got = vars(case.dwarf) | {"r_half": round_size}, best.figures
                names = ("dec", "pmra", "pmdec", "r_half", "distance")
                pulls.append([(got[key] - truth[key]) / got[f"{key}_error"] for key in names])
                stars.append(np.array([best.probability, true]))
    within = [f"{share:.0%}" for share in (np.abs(pulls) < 2).mean(axis=0)]
    print_table(["mocks", *names], [[str(len(pulls)), *within]])
    probability, true = np.hstack(stars)
    parts = (np.digitize(probability, [0.2, 0.5, 0.9]) == part for part in (1, 2, 3))
    rows = [[f"{probability[part].mean():.2f}", f"{true[part].mean():.2f}"] for part in parts]
    print_table(["mean probability", "true members"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", GaiaphaseWarning)
    parts = {part.__name__: part for part in (tables, members, errors)}
    for name in sys.argv[1:] or parts:
        parts[name]()
