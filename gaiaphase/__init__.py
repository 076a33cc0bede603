"""Find dwarf galaxies in Gaia data as clumps in position and proper motion.

The names in `__all__` are the public API. They are imported when first used, so that the command
line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from gaiaphase.errors import GaiaphaseError, GaiaphaseWarning, InputError

if TYPE_CHECKING:
    from gaiaphase.analysis.calibration import calibrate
    from gaiaphase.analysis.forecast import forecast
    from gaiaphase.analysis.sensitivity import Sensitivity, sensitivity
    from gaiaphase.analysis.validation import validate
    from gaiaphase.catalog.archive import fetch
    from gaiaphase.ingestion.ingest import ingest
    from gaiaphase.lists.make import make_lists
    from gaiaphase.lists.result import Lists
    from gaiaphase.mocks.dwarf import Dwarf
    from gaiaphase.mocks.simulation import simulate
    from gaiaphase.pipeline.job import search
    from gaiaphase.pipeline.run import Run, open_run, reduce
    from gaiaphase.report.candidate import plot_candidate
    from gaiaphase.report.histogram import plot_significance
    from gaiaphase.report.page import write_report
    from gaiaphase.report.sky_map import plot_sky
    from gaiaphase.report.stages import plot_scales, plot_stages
    from gaiaphase.settings import Settings

__version__ = "0.1.0"

__all__ = [
    "Dwarf",
    "GaiaphaseError",
    "GaiaphaseWarning",
    "InputError",
    "Lists",
    "Run",
    "Sensitivity",
    "Settings",
    "calibrate",
    "fetch",
    "forecast",
    "ingest",
    "make_lists",
    "open_run",
    "plot_candidate",
    "plot_scales",
    "plot_significance",
    "plot_sky",
    "plot_stages",
    "reduce",
    "search",
    "sensitivity",
    "simulate",
    "validate",
    "write_report",
]

_MODULES = {
    "Dwarf": "mocks.dwarf",
    "Lists": "lists.result",
    "Run": "pipeline.run",
    "Sensitivity": "analysis.sensitivity",
    "Settings": "settings",
    "calibrate": "analysis.calibration",
    "fetch": "catalog.archive",
    "forecast": "analysis.forecast",
    "ingest": "ingestion.ingest",
    "make_lists": "lists.make",
    "open_run": "pipeline.run",
    "plot_candidate": "report.candidate",
    "plot_scales": "report.stages",
    "plot_significance": "report.histogram",
    "plot_sky": "report.sky_map",
    "plot_stages": "report.stages",
    "reduce": "pipeline.run",
    "search": "pipeline.job",
    "sensitivity": "analysis.sensitivity",
    "simulate": "mocks.simulation",
    "validate": "analysis.validation",
    "write_report": "report.page",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'gaiaphase' has no attribute {name!r}")
    return getattr(import_module(f"gaiaphase.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
