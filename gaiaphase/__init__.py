"""Find dwarf galaxies in Gaia data as clumps in position and proper motion.

The names in `__all__` are the public API. They are imported when first used, so that the command
line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from gaiaphase.errors import GaiaphaseError, GaiaphaseWarning, InputError

if TYPE_CHECKING:
    from gaiaphase.catalog.archive import fetch
    from gaiaphase.mocks.dwarf import Dwarf
    from gaiaphase.mocks.recovery.calibration import calibrate
    from gaiaphase.mocks.recovery.forecast import forecast
    from gaiaphase.mocks.recovery.sensitivity import Sensitivity, sensitivity
    from gaiaphase.mocks.recovery.validation import validate
    from gaiaphase.mocks.sky import simulate
    from gaiaphase.pipeline.ingest import ingest
    from gaiaphase.pipeline.run import Run, open_run, reduce
    from gaiaphase.pipeline.search import search
    from gaiaphase.report.candidate import plot_candidate
    from gaiaphase.report.histogram import plot_significance
    from gaiaphase.report.page import write_report
    from gaiaphase.report.sky_map import plot_sky
    from gaiaphase.report.stages import plot_scales, plot_stages
    from gaiaphase.selection.lists import Lists
    from gaiaphase.selection.make import make_lists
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
    "Lists": "selection.lists",
    "Run": "pipeline.run",
    "Sensitivity": "mocks.recovery.sensitivity",
    "Settings": "settings",
    "calibrate": "mocks.recovery.calibration",
    "fetch": "catalog.archive",
    "forecast": "mocks.recovery.forecast",
    "ingest": "pipeline.ingest",
    "make_lists": "selection.make",
    "open_run": "pipeline.run",
    "plot_candidate": "report.candidate",
    "plot_scales": "report.stages",
    "plot_significance": "report.histogram",
    "plot_sky": "report.sky_map",
    "plot_stages": "report.stages",
    "reduce": "pipeline.run",
    "search": "pipeline.search",
    "sensitivity": "mocks.recovery.sensitivity",
    "simulate": "mocks.sky",
    "validate": "mocks.recovery.validation",
    "write_report": "report.page",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'gaiaphase' has no attribute {name!r}")
    return getattr(import_module(f"gaiaphase.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
