"""The paper's example dwarf over many draws, and checks of finished sensitivity runs.

python -m benchmarks.validation.sensitivity [FOLDER...] [--draws 100]
"""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated

import numpy as np
import pyarrow as pa
import typer
from astropy.table import Table

from gaiaphase.analysis.calibration import in_fit
from gaiaphase.analysis.injection import HostField, Injection, mock_schema
from gaiaphase.analysis.matching import Place, Significance, score_names
from gaiaphase.analysis.selection_function import SelectionFunction
from gaiaphase.analysis.sensitivity import Sensitivity
from gaiaphase.analysis.sites import DENSITIES, Site
from gaiaphase.cli.app import run_alone
from gaiaphase.detect.field import Field
from gaiaphase.detect.methods import search_fields
from gaiaphase.mocks.census import survey_limit
from gaiaphase.mocks.dwarf import Dwarf
from gaiaphase.mocks.galaxy import reddening
from gaiaphase.mocks.library import Ranges
from gaiaphase.pipeline.loading import Columns, table_of
from gaiaphase.settings import Settings
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import apply_cuts
from tests.support.real_data import SHARED

TUCANA_II = {"ra": 343.0, "dec": -58.6, "dispersion": 8.6, "pmra": 0.9, "pmdec": -1.2}
"""The paper's example imitates this dwarf, and it gives no other field or motion for it."""
FOLDS = 5


def example_settings(method: str) -> Settings:
    """Peaks are kept from 5, since a threshold of 9 would hide the lower part of their spread."""
    return Settings.load({"method": method, "release": "dr2", "detection": {"peak_threshold": 5}})


def example_site(number: int, settings: Settings) -> Site:
    """A synthetic DR2 field of 2,500 stars around Tucana II."""
    return Site("", number, TUCANA_II["ra"], TUCANA_II["dec"], settings, {}, DENSITIES[50])


def paper_example(method: str, draws: int) -> Table:
    """A row per draw of the dwarf, each in a new field."""
    settings = example_settings(method)
    rows, empty = [], dict.fromkeys(mock_schema(method).names[1:], np.nan)
    for number in range(draws):
        host, rng = HostField(example_site(number, settings)), np.random.default_rng([1, number])
        ra, dec = host.draw_centre(rng)
        dwarf = Dwarf(m_v=-4.3, r_half=145, distance=57, **TUCANA_II | {"ra": ra, "dec": dec})
        # What was there before is judged as in a sensitivity run, at the usual threshold.
        usual = replace(host.field, settings=settings.updated({"detection.peak_threshold": 9}))
        trial = Injection(host, search_fields([usual])[0], Significance().resolved(settings))
        rows.append(empty | trial.run(dwarf, rng))
    return Table(rows)


def print_real_members(shared: Path, fields: int = 20) -> None:
    """The real members of Tucana II (Pace & Li 2019), in the example's synthetic fields."""
    if not (path := shared / "gaia" / "paceli_tuc2_dr2.fits").is_file():
        print(f"  {path} is not there, so the real members of Tucana II are left out")
        return
    table, settings, peaks = Table.read(path), example_settings("paper"), []
    members = read_tables([table[table["model_member"] > 0.5]], columns={}).stars
    members = apply_cuts(members, settings.cuts)[0]
    ra, dec, _, pmra, pmdec = TUCANA_II.values()
    place = Place(ra, dec, pmra, pmdec, size=0.16)
    for number in range(fields):
        parts = [table_of(HostField(example_site(number, settings)).field), members]
        stars = Columns(pa.concat_tables(parts, promote_options="default"))
        found = search_fields([Field.cut_out(stars, place.ra, place.dec, settings)])[0]
        peaks.append(max((each.figures["sigma_w"] for each in place.matches(found)), default=0))
    spread = np.percentile(peaks, [16, 50, 84]).round(1)
    print(f"  sigma_w of the {len(members)} real members of Tucana II in such fields: {spread}")


def held_out(measured: Sensitivity) -> Table:
    """The mocks, each with the chance `expected` by a fit to the other four fifths."""
    mocks = measured.mocks.copy()
    ranges = Ranges(**measured.record["options"]["ranges"])
    fold = np.random.default_rng(0).permutation(len(mocks)) % FOLDS
    mocks["expected"] = np.nan
    for number in range(FOLDS):
        fit = SelectionFunction.fit(mocks[fold != number], ranges, str(measured.settings.release))
        own = mocks[fold == number]
        mocks["expected"][fold == number] = fit(
            *own["m_v", "r_half", "distance", "density"].itercols(),
            dispersion=own["dispersion"],
            ebv=own["ebv"],
            outside="nearest",
        )
    return mocks


def limit(measured: Sensitivity, r_half: float, distance: float, b: int, sigmas: float) -> float:
    """The faintest M_V at which half are recovered; NaN if that is not in the sampled range."""
    m_v, ebv = np.linspace(2, -14, 1601), reddening(np.sin(np.radians(b)))
    chance = measured.selection(m_v, r_half, distance, DENSITIES[b], ebv=ebv, sigmas=sigmas)
    crossings = np.flatnonzero((chance[:-1] < 0.5) & (chance[1:] >= 0.5))
    return float(m_v[crossings[0]]) if len(crossings) else np.nan


def print_example(method: str, draws: int) -> None:
    """The median and the 16th and 84th percentiles of what the paper quotes."""
    rows = paper_example(method, draws)
    counts = ", ".join(f"{rows[name].sum()} {name}" for name in ("detected", "recovered", "chance"))
    print(f"\nThe paper's example with --method {method}: of {draws} draws, {counts}")
    for name in ("n_observed", *score_names(method), "completeness", "purity"):
        low, middle, high = np.nanpercentile(rows[name], [16, 50, 84])
        print(f"  {name:14}{middle:9.3g}  ({low:.3g} to {high:.3g})")


def print_run(folder: Path) -> None:
    """A run's totals, its 50% limits beside those of the surveys, and the test of its fit."""
    measured = Sensitivity(folder)
    mocks = held_out(measured)
    print(f"\n{folder}: {len(mocks):,} mocks at {measured.cut}")
    print("  mocks of 10 or more stars, by density: number, detected, recovered, chance")
    rich = mocks[mocks["n_observed"] >= 10]
    for density in [*np.unique(rich["density"]), None]:
        own = rich if density is None else rich[rich["density"] == density]
        shares = "".join(f"{own[name].mean():8.1%}" for name in ("detected", "recovered", "chance"))
        print(f"  {density or 'all':>10}{len(own):6}{shares}")
    found = mocks[mocks["recovered"]]
    for name in ("completeness", "purity", "offset", "motion_offset"):
        points = np.nanpercentile(found[name], [16, 50, 84, 99]).round(3)
        print(f"  {name} of the recovered, percentiles 16, 50, 84, 99: {points}")

    print("  M_V at 50%: kpc, pc, b = 50, b = 20, PS1, DES")
    for distance in (22.6, 45.2, 90.5, 181):
        for r_half in (30, 100, 300, 1000):
            ours = ""
            for b in (50, 20):
                low, middle, high = (limit(measured, r_half, distance, b, s) for s in (-1, 0, 1))
                ours += f"{middle:7.1f} ± {(high - low) / 2:.1f}"
            ps1, des = survey_limit("ps1", r_half, distance), survey_limit("des", r_half, distance)
            print(f"  {distance:6}{r_half:6}{ours}{ps1:7.1f}{des:7.1f}")

    print("  held-out mocks by expected chance: number, expected, recovered")
    edges = [0, 0.02, 0.2, 0.5, 0.8, 0.98, 1.01]
    for cell in range(1, len(edges)):
        own = mocks[np.digitize(mocks["expected"], edges) == cell]
        sums = f"{own['expected'].sum():9.1f}{own['recovered'].sum():6}"
        print(f"  from {edges[cell - 1]:4}{len(own):6}{sums}")
    print(f"  right for {((mocks['expected'] > 0.5) == mocks['recovered']).mean():.1%} of them")


def print_sizes(folder: Path) -> None:
    """How a calibration's n depends on the size of its mocks."""
    mocks = Table.read(folder / "mocks.parquet")
    mocks = mocks[in_fit(mocks) & (mocks["density"] < 5000)]
    arcmin = 60 * np.degrees(mocks["r_half"].value / mocks["distance"].value / 1000)
    print(f"\n{folder}: median n in fields of under 5,000 stars, by half-light radius")
    for low, high in pairwise([0, 1, 3, 6, np.inf]):
        ratio = (mocks["sigma_w"] / mocks["sigma_p"])[(arcmin >= low) & (arcmin < high)]
        print(f"  from {low} arcmin: {np.median(ratio.value):.2f} ({len(ratio)} mocks)")


def main(
    folders: Annotated[
        list[Path] | None, typer.Argument(help="Of sensitivity or calibrate.")
    ] = None,
    draws: int = 100,
    method: Annotated[list[str] | None, typer.Option(help="For the example; both.")] = None,
    shared: Path = SHARED,
) -> None:
    """Print the figures of docs/results.md that the commands themselves do not."""
    for each in (method or ["paper", "likelihood"]) if draws else []:
        print_example(each, draws)
        if each == "paper":
            print_real_members(shared)
    for folder in folders or []:
        (print_sizes if (folder / "calibration.json").exists() else print_run)(folder)


if __name__ == "__main__":
    run_alone(main)
