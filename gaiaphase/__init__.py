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
    from gaiaphase.mocks.sky import simulate
    from gaiaphase.pipeline.ingest import ingest
    from gaiaphase.pipeline.run import Run, open_run, reduce
    from gaiaphase.pipeline.search import search
    from gaiaphase.settings import Settings

__version__ = "0.1.0"

__all__ = [
    "Dwarf",
    "GaiaphaseError",
    "GaiaphaseWarning",
    "InputError",
    "Run",
    "Settings",
    "fetch",
    "ingest",
    "open_run",
    "reduce",
    "search",
    "simulate",
]

_MODULES = {
    "Dwarf": "mocks.dwarf",
    "Run": "pipeline.run",
    "Settings": "settings",
    "fetch": "catalog.archive",
    "ingest": "pipeline.ingest",
    "open_run": "pipeline.run",
    "reduce": "pipeline.run",
    "search": "pipeline.search",
    "simulate": "mocks.sky",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'gaiaphase' has no attribute {name!r}")
    return getattr(import_module(f"gaiaphase.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
