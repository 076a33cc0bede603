"""A search's sensitivity: mock dwarfs injected into fields, and the share that comes back."""

import os
from functools import cached_property

import numpy as np
from astropy.stats import binom_conf_interval
from astropy.table import Column, Table

from gaiaphase.analysis.campaign import FORMAT_VERSION, CampaignRecord, run_mocks
from gaiaphase.analysis.design import FIELDS, Design, RangesLike
from gaiaphase.analysis.injection import MOCK_UNITS
from gaiaphase.analysis.matching import Significance
from gaiaphase.analysis.selection_function import SelectionFunction
from gaiaphase.compute.cluster import Address
from gaiaphase.compute.driver import Compute, Progress
from gaiaphase.errors import InputError, warn
from gaiaphase.folders import Folder
from gaiaphase.limits import MAX_P_FIELD, MIN_HOST_LATITUDE, MIN_SIGMA_P, Degrees
from gaiaphase.pipeline.inputs import Inputs
from gaiaphase.pipeline.plan import make_area
from gaiaphase.pipeline.store import saved_settings
from gaiaphase.settings import Settings, SettingsLike
from gaiaphase.tables.reading import read_result
from gaiaphase.tables.writing import write_table
from gaiaphase.wavelet.backend import BackendName

FUNCTION_FILE = "selection.json"
FEWEST = 10
"""A selection function needs this many recovered mocks, and as many missed."""
BINS = {
    "m_v": np.arange(-20.0, 7, 2),
    "r_half": 10 ** np.arange(-1, 4.6, 0.5),
    "distance": 2.0 ** np.arange(12),
    "density": 10 ** np.arange(0.25, 12, 0.5),
}


class Sensitivity:
    """The folder of a finished sensitivity run. Each table is read when first used.

    Attributes
    ----------
    path, record, settings
        The folder, the content of `sensitivity.json`, and the settings of the search.
    cut
        What a recovered mock has passed, as text.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        folder = Folder.of(path, "sensitivity", FORMAT_VERSION)
        self.path, self.record = folder.path, folder.read(layout=CampaignRecord)
        if not self.record["complete"]:
            raise InputError(f"{self.path}: is unfinished; repeat gaiaphase sensitivity to go on")
        self.settings, options = saved_settings(self.record), self.record["options"]
        cut = Significance(*(options[name] for name in Significance.__dataclass_fields__))
        self.cut = cut.describe(self.settings.method)

    def __repr__(self) -> str:
        return f"<Sensitivity: {self.record['mocks']} mocks, {self.cut}>"

    @cached_property
    def mocks(self) -> Table:
        """A row per mock."""
        return read_result(self.path / "mocks.parquet")

    @cached_property
    def fields(self) -> Table:
        """A row per host field."""
        return read_result(self.path / "fields.ecsv")

    @cached_property
    def efficiency(self) -> Table:
        """The share recovered in each bin of `m_v`, `r_half`, `distance` and `density`."""
        return read_result(self.path / "efficiency.ecsv")

    @property
    def has_selection(self) -> bool:
        """Whether there were mocks enough for `selection`."""
        return (self.path / FUNCTION_FILE).is_file()

    @cached_property
    def selection(self) -> SelectionFunction:
        """The smooth function that gives any dwarf's chance of recovery."""
        if not self.has_selection:
            raise InputError(
                f"{self.path}: has no {FUNCTION_FILE}, which needs {FEWEST} recovered mocks and "
                f"{FEWEST} missed; repeat gaiaphase sensitivity with more --mocks"
            )
        return SelectionFunction.load(self.path / FUNCTION_FILE)


def sensitivity(
    background: "Inputs | None",
    out: str | os.PathLike[str],
    *,
    mocks: int = 6000,
    fields: int = FIELDS,
    ra: "Degrees | None" = None,
    dec: "Degrees | None" = None,
    radius: "Degrees | None" = None,
    min_latitude: Degrees = MIN_HOST_LATITUDE,
    method: str | None = None,
    settings: SettingsLike = None,
    release: str | None = None,
    ranges: RangesLike = None,
    isochrone: str | os.PathLike[str] | None = None,
    min_sigma_w: float | None = None,
    min_sigma_p: float = MIN_SIGMA_P,
    max_p_field: float = MAX_P_FIELD,
    seed: int = 0,
    backend: BackendName = "auto",
    workers: int | None = None,
    scheduler: Address = None,
    progress: Progress | None = None,
) -> Sensitivity:
    """Inject mock dwarfs one at a time, search for each, and fit a selection function.

    Parameters
    ----------
    background
        What `search` takes; or None for synthetic fields along the paper's lines of sight.
    out
        The folder. If it holds the same run, that is resumed, or extended to more `mocks`.
    mocks, fields
        How many mocks, and the most host fields among which they are dealt.
    ra, dec, radius, min_latitude
        Where in the background the fields may lie. A position alone gives one field there.
    method, settings
        Of the search whose sensitivity is wanted.
    release
        The Gaia release, which sets the mocks' depth; needed if the background does not say.
    ranges
        Lowest and highest `luminosity`, `r_half`, `distance`, `dispersion`, `ellipticity` or
        `n_observed` of the mocks, in place of the defaults.
    isochrone
        A PARSEC file, in place of the built-in population.
    min_sigma_w, min_sigma_p
        What a recovered mock must exceed with the paper's method. The first is by default 9, or
        10 for later releases.
    max_p_field
        What it must stay below with the likelihood.
    seed
        The same arguments give the same rows, whatever the workers and the interruptions.
    backend, workers, scheduler, progress
        As in `search`.
    """
    compute = Compute(workers, scheduler, progress, backend)
    area = make_area(ra, dec, None, radius, min_latitude)
    cut = Significance(min_sigma_w, min_sigma_p, max_p_field)
    settings = Settings.load(settings).choosing(method=method)
    drawing = release, ranges, isochrone, seed
    design = Design.from_options(background, area, fields, settings, cut, *drawing)
    folder = Folder.of(out, "sensitivity", FORMAT_VERSION)

    def finish(table: Table) -> None:
        write_table(folder.path / "efficiency.ecsv", binned_efficiency(table))
        recovered = int(table["recovered"].sum())
        if min(recovered, len(table) - recovered) < FEWEST:
            warn(
                f"{folder.path}: {recovered} of {len(table)} mocks were recovered, and a "
                f"selection function needs {FEWEST} recovered and {FEWEST} missed"
            )
            return
        release = design.settings.release
        fitted = SelectionFunction.fit(table, design.ranges, release, design.population)
        fitted.save(folder.path / FUNCTION_FILE)

    run_mocks(design, mocks, folder, compute, finish)
    return Sensitivity(out)


def binned_efficiency(mocks: Table) -> Table:
    """A row per bin that holds a mock, with Wilson's 68% interval of the share recovered."""
    places = [np.digitize(mocks[name], edges) - 1 for name, edges in BINS.items()]
    cells, cell_of, counts = np.unique(places, axis=1, return_inverse=True, return_counts=True)
    table = Table()
    for (name, edges), cell in zip(BINS.items(), cells, strict=True):
        table[f"{name}_min"] = Column(edges[cell], unit=MOCK_UNITS.get(name))
        table[f"{name}_max"] = Column(edges[cell + 1], unit=MOCK_UNITS.get(name))
    recovered = np.bincount(cell_of, np.asarray(mocks["recovered"])).astype(np.int64)
    table["n_mocks"], table["n_recovered"] = counts, recovered
    table["efficiency"] = recovered / counts
    table["efficiency_low"], table["efficiency_high"] = binom_conf_interval(recovered, counts)
    return table
