"""The priors of a target, from what is given of it, in the units of a field centred on it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.outcome import Expected
from gaiaphase.model import constants as c
from gaiaphase.model import priors
from gaiaphase.stellar.population import distance_modulus

Normal = tuple[float, float]
"""A mean, NaN if nothing is given, and a standard deviation."""


@dataclass(frozen=True)
class Beliefs:
    """Independent priors. That on the motion is the search's."""

    arcmin: float
    """One, in the field's units."""
    centre_error: Floats
    """(2, 1): the part that does not grow with the size."""
    centre_radii: float
    centre_freedom: float
    log_major: Normal
    has_size: bool
    ellipticity: Normal
    angle: Normal
    modulus: Normal

    @classmethod
    def of(cls, given: Expected, zoom: float) -> Self:
        arcmin = 1 / (60 * zoom)
        radii, floor = t.ROUGH_CENTRE_ERROR if given.rough else t.CENTRE_ERROR
        errors, freedom = np.array([given.ra_error, given.dec_error]) / zoom, t.GIVEN_FREEDOM
        if np.isnan(errors).all():
            errors, freedom = np.full(2, floor * arcmin), t.CENTRE_FREEDOM
        else:
            errors, radii = np.fmax(np.nan_to_num(errors, nan=np.nanmax(errors)), 1e-7), 0.0
        size = t.ROUGH_SIZE_ERROR if given.rough else t.SIZE_ERROR
        relative = given.distance_error / given.distance * 5 / np.log(10)
        stated = given.r_half_error / given.r_half, given.ellipticity_error
        spreads = np.array([*stated, given.position_angle_error, relative])
        defaults = size, t.ELLIPTICITY_ERROR, t.ANGLE_ERROR, t.MODULUS_ERROR
        spreads = np.maximum(np.where(np.isnan(spreads), defaults, spreads), t.MIN_ERRORS)
        has_size = bool(given.r_half > 0)
        means = [np.log(given.r_half * arcmin) if has_size else np.log(t.SIZE * zoom * arcmin)]
        means += [given.ellipticity, given.position_angle, distance_modulus(given.distance)]
        spreads[0] = spreads[0] if has_size else t.SIZE_SPREAD
        major, *rest = ((float(m), float(s)) for m, s in zip(means, spreads, strict=True))
        return cls(arcmin, errors[:, None], radii, freedom, major, has_size, *rest)

    def centre_spread(self, major: Floats) -> Floats:
        """(2, S): the error of the place, for objects of these sizes."""
        return np.asarray(np.hypot(self.centre_error, self.centre_radii * major))

    def log_prior(
        self, centre: Floats, log_major: Floats, ellipticity: Floats, angle: Floats
    ) -> Floats:
        """Of a profile, up to a constant. The centre's is Student's t; the others are normal."""
        spread, freedom = self.centre_spread(np.exp(log_major)), self.centre_freedom
        total = -(freedom / 2 + 1) * np.log1p(np.square(centre / spread).sum(axis=0) / freedom)
        total += _log_normal(log_major, self.log_major) - np.log(spread[0] * spread[1])
        if np.isnan(self.ellipticity[0]):
            total += priors.log_ellipticity_prior(ellipticity)
        else:
            total += _log_normal(ellipticity, self.ellipticity)
        if not np.isnan(mean := self.angle[0]):
            total += _log_normal(mean + (angle - mean + 90) % 180 - 90, self.angle)
        return np.asarray(total)

    def log_distance_prior(self, modulus: Floats) -> Floats:
        """Flat in the modulus, unless a distance is given."""
        return 0 * modulus if np.isnan(self.modulus[0]) else _log_normal(modulus, self.modulus)

    def shapes(self) -> tuple[list[Clump], Floats]:
        """`SHAPES` equally likely profiles, and for each a quantile of the richness.

        They follow the additive sequence of low discrepancy, frac(n √prime) (Richtmyer 1951).
        """
        steps = np.arange(t.SHAPES) + 0.5
        near, turn, flat, tilt, rich = np.outer(np.sqrt([2, 3, 5, 7, 13]), steps) % 1
        edge = ndtr(-t.SHAPE_SIGMAS)
        size = ndtri(edge + (1 - 2 * edge) * steps / t.SHAPES)
        major = np.exp(self.log_major[0] + self.log_major[1] * size)
        major = np.clip(major, c.MIN_RADIUS, c.MAX_RADIUS)
        apart = np.sqrt(-2 * np.log1p(-near * (1 - 2 * edge))) * self.centre_spread(major)
        centre = apart * [np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)]
        ellipticity = c.MAX_ELLIPTICITY * betaincinv(*c.ELLIPTICITIES, flat)
        if not np.isnan(self.ellipticity[0]):
            ellipticity = self.ellipticity[0] + self.ellipticity[1] * ndtri(flat)
        ellipticity, angle = np.clip(ellipticity, 0, c.MAX_ELLIPTICITY), 180 * tilt
        if np.isnan(self.angle[0]):
            # So few profiles cannot try every angle, and a circle is the best single guess.
            major, ellipticity = major * np.sqrt(1 - ellipticity), 0 * ellipticity
        else:
            angle = self.angle[0] + self.angle[1] * ndtri(tilt)
        ratio, twice = 1 - ellipticity, 2 * np.radians(angle)
        shear = (1 / ratio - ratio) / 2 * np.array([-np.cos(twice), np.sin(twice)])
        return [
            Clump(x, y, radius, 0.0, 0.0, plus=plus, cross=cross)
            for x, y, radius, plus, cross in zip(
                *centre, major * np.sqrt(ratio), *shear, strict=True
            )
        ], rich

    def tension(self, samples: dict[str, Floats]) -> bool:
        """Whether samples of `log_major`, `ellipticity` or `modulus` lie far from their priors."""
        given = {"ellipticity": self.ellipticity, "modulus": self.modulus}
        given |= {"log_major": self.log_major} if self.has_size else {}
        return any(
            abs(samples[name].mean() - mean) > t.TENSION * np.hypot(spread, samples[name].std())
            for name, (mean, spread) in given.items()
            if name in samples
        )


def _log_normal(values: Floats, normal: Normal) -> Floats:
    return np.asarray(-0.5 * ((values - normal[0]) / normal[1]) ** 2)
