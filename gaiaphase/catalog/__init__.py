"""HATS catalogues, remote storage and the Gaia archive."""

from functools import partial

from gaiaphase import old_names

__getattr__ = partial(old_names.attribute, __name__)
