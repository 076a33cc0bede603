"""The parameters of a clump, in the form that the fit works with."""

import math
from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.model import constants as c
from gaiaphase.model.shapes import Plummer


class Clump(NamedTuple):
    """A Plummer ellipse of stars that move together. Lengths are in field units."""

    x: float
    y: float
    radius: float
    """a: the half-light radius of a circle of the same area."""
    pmra: float
    pmdec: float
    """Along the field's axes."""
    template: int = 0
    """Its place among the background's templates. Every set of templates has a number 0."""
    richness: float = 2 * c.FEW_STARS
    """λ: the stars that the whole profile holds, observed or not."""
    plus: float = 0.0
    cross: float = 0.0
    """The components e₊ and e× of its shear, whose size is (major/minor − minor/major) / 2."""
    error_scale: float = 1.0
    variance: float = 0.0
    """A factor on the members' covariances, and the square of the clump's own dispersion."""
    template_volume: float = 0.0
    """The log of the prior of the template and the motion, less that of the template's
    posterior."""
    ts: float = 0.0

    @property
    def position(self) -> Floats:
        """(2, 1)"""
        return np.array([[self.x], [self.y]])

    @property
    def motion(self) -> Floats:
        """(2, 1)"""
        return np.array([[self.pmra], [self.pmdec]])

    @property
    def major(self) -> float:
        """The semi-major axis of the half-light ellipse."""
        return self.radius * math.exp(math.asinh(math.hypot(self.plus, self.cross)) / 2)

    @property
    def central_density(self) -> float:
        """Its surface density at its centre."""
        return self.richness / (math.pi * self.radius**2)

    def geometry(self, zoom: float = 1.0) -> dict[str, float]:
        """The parameters of `Plummer`, with lengths in degrees if the field's `zoom` is given."""
        ellipticity, position_angle = ellipse_of(self.plus, self.cross)
        return {
            "x0": self.x * zoom,
            "y0": self.y * zoom,
            "r_half": self.major * zoom,
            "ellipticity": float(ellipticity),
            "position_angle": float(position_angle),
        }

    def parameters(self, zoom: float) -> dict[str, float]:
        """The parameters of `Model`, but for those of the photometry."""
        motion = {"pmra": self.pmra, "pmdec": self.pmdec, "error_scale": self.error_scale}
        others = {"dispersion": self.variance**0.5, "richness": self.richness}
        return self.geometry(zoom) | motion | others

    def density(self, position: Floats) -> Floats:
        """Its surface density at (2, N) positions."""
        return self.richness * Plummer().density(position[0], position[1], **self.geometry())


def ellipse_of(plus: Floats | float, cross: Floats | float) -> tuple[Floats, Floats]:
    """The ellipticity and the position angle in degrees that go with a shear."""
    ellipticity = -np.expm1(-np.arcsinh(np.hypot(plus, cross)))
    return np.asarray(ellipticity), np.asarray(np.degrees(np.arctan2(cross, np.negative(plus))) / 2)
