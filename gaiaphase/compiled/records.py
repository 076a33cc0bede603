"""A module's adjustable numbers as an argument of a kernel, so that none is compiled into it."""

from functools import cache
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Constants: TypeAlias = Any
"""From `record`: an array of one element, whose fields are read as attributes."""

RECORDED: dict[tuple[str, ...], str] = {}
"""The name of each module that has been recorded, by the names of its numbers."""


@cache
def record(module: ModuleType) -> Constants:
    """The numbers and tuples of numbers of a module, as one value that a kernel can take."""
    values = {k: np.asarray(v) for k, v in vars(module).items() if k.isupper()}
    layout = [(name, value.dtype, value.shape) for name, value in values.items()]
    RECORDED[tuple(values)] = module.__name__
    return np.array([tuple(values.values())], np.dtype(layout, align=True))
