"""The stars of one field, as the model takes them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.model import constants as c
from gaiaphase.model.gaussians import diagonal

EXTRAGALACTIC, BADLY_MEASURED = 0, 1
"""The rows of `Stars.flags`."""


@dataclass(frozen=True)
class Stars:
    """Some stars of a field. `stars["name"]` gives a column of the input, with NaN where missing.

    The attributes are what the built-in terms use: in the field's axes, with gaps filled in. The
    last axis of each array runs over the stars.
    """

    column: Callable[[str, Ints], Floats]
    """Gives a column of the input for some rows of the field."""
    rows: Ints
    """Where each star stands in the field."""
    index: Ints
    """Where each star stands among all those of the background, which are sorted by x."""
    position: Floats
    """(2, N): x and y in field units."""
    motion: Floats
    """(2, N): along x and y, in mas/yr."""
    covariance: Floats
    """(3, N): xx, xy and yy of the motion."""
    parallax: Floats
    parallax_limit: Floats
    """The parallax, and the highest that the cuts would have kept, both over the error."""
    magnitude: Floats
    """G, or where there is none, the G that the parallax error suggests."""
    colour: Floats
    """BP−RP less `dereddened`, or NaN if it is missing or blended."""
    dereddened: Floats
    """The reddening that has been taken out of the colour."""
    flags: Bools
    ebv: float | None
    """The median E(B−V), if the stars have one."""
    has_errors: bool
    has_g: bool
    has_colour: bool
    """Whether most of the stars have motion errors, G and colour of their own."""

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Floats:
        return self.column(name, self.rows)

    def take(self, chosen: Ints) -> Self:
        """Some of them."""
        arrays = {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **{name: each.take(chosen, -1) for name, each in arrays.items()})  # type: ignore[arg-type]

    @property
    def columns(self) -> str:
        """The name under which a calibration lists fields with these columns."""
        extras = {"+errors": self.has_errors, "+g": self.has_g, "+colour": self.has_colour}
        return "astrometry" + "".join(name for name, present in extras.items() if present)

    def move_with(self, motion: Floats) -> Bools:
        """Which of them are within `CUT_REACH` errors of a (2, 1) motion."""
        chi2 = ((self.motion - motion) ** 2 / diagonal(self.covariance)).sum(axis=0)
        return np.asarray(chi2 < c.CUT_REACH**2)

    def in_disc(self, x: float, y: float, radius: float) -> Ints:
        """Those within a radius of a point. The stars must be sorted by x."""
        start, stop = self.position[0].searchsorted([x - radius, x + radius])
        own_x, own_y = self.position[:, start:stop]
        return np.asarray(np.flatnonzero((own_x - x) ** 2 + (own_y - y) ** 2 < radius**2) + start)
