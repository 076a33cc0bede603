"""The priors of a target, from what is given of it, in the units of a field centred on it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from gaiaphase.arrays import Floats
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.outcome import Expected
from gaiaphase.model import constants as c
from gaiaphase.model.priors import log_ellipticity_prior
from gaiaphase.model.scales import Scale
from gaiaphase.stellar.population import distance_modulus


class Normal(NamedTuple):
    """A Gaussian prior. Its mean is NaN if nothing is given."""

    mean: float
    spread: float

    def log_density(self, values: Floats) -> Floats:
        """Up to a constant. It is flat if nothing is given."""
        if math.isnan(self.mean):
            return np.zeros(len(values))
        return -0.5 * ((values - self.mean) / self.spread) ** 2


class Priors:
    """Independent priors on the profile and the distance. That on the motion is the search's."""

    def __init__(self, given: Expected, scale: Scale) -> None:
        def normal(mean: float, stated: float, default: float) -> Normal:
            return Normal(mean, default if np.isnan(stated) else max(stated, t.MIN_ERROR))

        self.given, self.scale, self.arcmin = given, scale, 1 / (60 * scale.zoom)
        self.log_major = Normal(np.log(t.SIZE / 60), t.SIZE_SPREAD)
        if given.r_half > 0:
            default = c.RADIUS_SPREAD if given.rough else t.SIZE_ERROR
            relative = given.r_half_error / given.r_half
            self.log_major = normal(np.log(given.r_half * self.arcmin), relative, default)
        self.ellipticity = normal(given.ellipticity, given.ellipticity_error, t.ELLIPTICITY_ERROR)
        self.angle = normal(given.position_angle, given.position_angle_error, t.ANGLE_ERROR)
        error = given.distance_error / given.distance * 5 / np.log(10)
        self.modulus = normal(float(distance_modulus(given.distance)), error, t.MODULUS_ERROR)
        stated = np.array([[given.ra_error], [given.dec_error]]) / scale.zoom
        self.has_centre_error = not np.isnan(stated).all()
        radii, floor = t.ROUGH_CENTRE_ERROR if given.rough else t.CENTRE_ERROR
        self._centre = np.full((2, 1), floor * self.arcmin), radii
        if self.has_centre_error:
            self._centre = np.nan_to_num(stated, nan=np.nanmax(stated)), 0.0

    def centre_spread(self, major: Floats | float) -> Floats:
        """(2, S): the error of the place, for objects of these sizes."""
        floor, radii = self._centre
        return np.asarray(np.hypot(floor, radii * major))

    def log_density(
        self, centre: Floats, log_major: Floats, ellipticity: Floats, angle: Floats
    ) -> Floats:
        """Of a profile, up to a constant."""
        spread = self.centre_spread(np.exp(log_major))
        total = -(np.square(centre / spread) / 2 + np.log(spread)).sum(axis=0)
        total += self.log_major.log_density(log_major) + self.ellipticity.log_density(ellipticity)
        if np.isnan(self.ellipticity.mean):
            total += log_ellipticity_prior(ellipticity)
        return np.asarray(total + self.angle.log_density(nearest_angle(angle, self.angle.mean)))

    def profiles(self) -> tuple[dict[str, Floats], Floats]:
        """The parameters of equally likely `Plummer` profiles, and a quantile of λ for each.

        They follow the additive sequence of low discrepancy, frac(n √prime) (Richtmyer 1951).
        """
        steps = np.arange(t.PROFILES) + 0.5
        near, turn, flat, tilt, rich = np.outer(np.sqrt([2, 3, 5, 7, 13]), steps) % 1
        edge = ndtr(-t.PROFILE_SIGMAS)
        size = ndtri(edge + (1 - 2 * edge) * steps / t.PROFILES)
        major = np.exp(self.log_major.mean + self.log_major.spread * size)
        major = np.clip(major, c.MIN_RADIUS, c.MAX_RADIUS)
        apart = np.sqrt(-2 * np.log1p(-near * (1 - 2 * edge))) * self.centre_spread(major)
        x0, y0 = apart * [np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)]
        ellipticity = c.MAX_ELLIPTICITY * betaincinv(*c.ELLIPTICITIES, flat)
        if not np.isnan(self.ellipticity.mean):
            ellipticity = self.ellipticity.mean + self.ellipticity.spread * ndtri(flat)
        ellipticity = np.clip(ellipticity, 0, c.MAX_ELLIPTICITY)
        angle = np.nan_to_num(self.angle.mean + self.angle.spread * ndtri(tilt))
        if np.isnan(self.angle.mean):
            # So few profiles cannot cover every angle, and a circle is the best single guess.
            major, ellipticity = major * np.sqrt(1 - ellipticity), 0 * ellipticity
        shape = {"r_half": major, "ellipticity": ellipticity, "position_angle": angle}
        return {"x0": x0, "y0": y0} | shape, rich


def nearest_angle(angle: Floats | float, to: float) -> Floats:
    """The same position angle, within 90° of another."""
    return np.asarray(to + (angle - to + 90) % 180 - 90)
