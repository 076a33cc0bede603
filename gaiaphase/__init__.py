"""Find dwarf galaxies in Gaia data as clumps in position and proper motion.

The names in `__all__`, which `__init__.pyi` lists, are the public API. They are imported when first
used, so that the command line starts quickly.
"""

import lazy_loader

from gaiaphase import old_names
from gaiaphase.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
old_names.install()
