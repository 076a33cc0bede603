"""A field's stars as the fit takes them: in a fixed order, in the field's axes, with no gaps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.columns import used_columns
from gaiaphase.sky.projection import unit_vectors
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.stellar.extinction import extinction
from gaiaphase.stellar.survey import colour_error, survey

MOTION_FLOOR = 0.05
"""Added to each star's errors, in mas/yr: Gaia's local systematics and a dwarf's own dispersion."""
PARALLAX_FLOOR = 0.04
"""Added to each star's error, in mas: the zero point, and a dwarf's own parallax."""
GUESSED_ERRORS = 1.1
"""Motion errors that are guessed from parallax errors are widened by this."""

_LADDER = np.linspace(13, 21.5, 86)
_LARGEST_ERROR = 1e3

Column = Callable[[str], Floats]


@dataclass(frozen=True)
class Stars:
    """Arrays whose last axis runs over the stars, which are sorted by x."""

    order: Ints
    """Where each star stands in the field."""
    position: Floats
    """(2, N): x and y, in degrees."""
    motion: Floats
    """(2, N): along x and y, in mas/yr."""
    covariance: Floats
    """(3, N): of the motion; xx, xy and yy."""
    parallax: Floats
    """(2, N): the parallax and the highest that would have been kept, both over the error."""
    magnitude: Floats
    """G, or where there is none the G that the parallax error suggests."""
    colour: Floats
    """BP-RP, less the reddening if that is given; NaN if missing or spoilt."""
    flags: Bools
    """(2, N): whether Gaia lists the source as extragalactic, and whether it is badly measured."""
    reddening: Floats | None
    """E(B-V), if given."""
    has_errors: bool
    has_g: bool
    has_colour: bool
    """Whether most of the stars have motion errors, G and colour of their own."""

    def __len__(self) -> int:
        return len(self.order)

    @property
    def columns(self) -> str:
        """The name under which a calibration lists fields with these columns."""
        extras = {"+errors": self.has_errors, "+g": self.has_g, "+colour": self.has_colour}
        return "astrometry" + "".join(name for name, present in extras.items() if present)


def prepare(field: Field) -> Stars:
    """The stars of a field that is not empty."""
    used = {"ra", "dec", "parallax", "parallax_error"}
    used.update(used_columns(field.columns, field.settings))
    order = np.argsort(field.points[:, 0])
    if not np.diff(field.points[order, 0]).all():
        order = np.lexsort([*map(field.column, sorted(used)), *field.points.T[::-1]])

    def column(name: str) -> Floats:
        if name not in used:
            return np.full(len(order), np.nan)
        values = field.column(name, order)
        return np.where(np.isfinite(values), values, np.nan)

    gaia = survey(field.settings.release or "dr3")
    factors = gaia.error_factors(unit_vectors(field.ra, field.dec))
    error = _usable(column("parallax_error"))
    error[np.isnan(error)] = _median(error, 0.3)

    g = column("phot_g_mean_mag")
    guess = np.interp(error / factors[0], gaia.parallax_error(_LADDER), _LADDER)
    magnitude = np.clip(np.where(np.isnan(g), guess + _median(g - guess, 0), g), 0, 25)

    errors = _usable(np.array([column("pmra_error"), column("pmdec_error")]))
    has_errors = _mostly(errors[0] + errors[1])
    for own, factor in zip(errors, factors[1:], strict=True):
        ratio = GUESSED_ERRORS * _median(own / error, factor / factors[0])
        np.copyto(own, ratio * error, where=np.isnan(own))
    correlation = np.clip(np.nan_to_num(column("pmra_pmdec_corr")), -0.95, 0.95)
    variances = errors**2 + MOTION_FLOOR**2
    covariance = np.array([variances[0], correlation * errors[0] * errors[1], variances[1]])

    points = field.points[order].T
    angle = axis_turn(column("ra"), column("dec"), field.ra, field.dec)
    parallax = column("parallax")
    limit = np.minimum(field.settings.cuts.parallax_sigma * error, _earlier_cut(parallax))

    colour, has_colour = np.clip(column("bp_rp"), -5, 10), _mostly(column("bp_rp"))
    blended = _blended(column("phot_bp_rp_excess_factor"), colour, magnitude)
    colour[blended] = np.nan
    reddening, ebv = None, column("ebv")
    if _mostly(ebv):
        reddening = np.clip(np.where(np.isnan(ebv), _median(ebv, 0), ebv), 0, 3)
        colour -= extinction(0.9, reddening)[1]
    return Stars(
        order=order,
        position=np.ascontiguousarray(points[:2]) * HALF_WIDTH_DEG,
        motion=turned(points[2:] * field.settings.cuts.max_pm, angle),
        covariance=turned_covariance(covariance, angle),
        parallax=np.array([parallax, limit]) / np.hypot(error, PARALLAX_FLOOR),
        magnitude=magnitude,
        colour=colour,
        flags=_flags(column, error, blended),
        reddening=reddening,
        has_errors=has_errors,
        has_g=_mostly(g),
        has_colour=has_colour,
    )


def axis_turn(ra: Floats, dec: Floats, centre_ra: float, centre_dec: float) -> Floats:
    """The angle, in radians, from the field's x axis to the local east, towards y."""
    half = np.radians(ra - centre_ra) / 2
    along = np.sin(np.radians(dec + centre_dec) / 2) / np.cos(np.radians(dec - centre_dec) / 2)
    return np.asarray(2 * np.arctan2(np.sin(half) * along, np.cos(half)))


def turned(vectors: Floats, angle: Floats) -> Floats:
    """Vectors of shape (2, ...), rotated."""
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([cos * vectors[0] - sin * vectors[1], sin * vectors[0] + cos * vectors[1]])


def turned_covariance(covariance: Floats, angle: Floats) -> Floats:
    """Covariances of shape (3, ...), rotated."""
    xx, xy, yy = covariance
    stretch, shear = turned(np.array([(xx - yy) / 2, xy]), 2 * angle)
    return np.array([(xx + yy) / 2 + stretch, shear, (xx + yy) / 2 - stretch])


def _earlier_cut(parallax: Floats) -> float:
    """Many tables were cut at a fixed parallax, which leaves their upper tail the shorter one."""
    low, middle, high = np.quantile(parallax, [0, 0.5, 1])
    return float(high) if high - middle < 0.75 * (middle - low) else np.inf


def _flags(column: Column, error: Floats, blended: Bools) -> Bools:
    extragalactic = (column("in_qso_candidates") > 0) | (column("in_galaxy_candidates") > 0)
    noisy = column("astrometric_excess_noise") > np.maximum(5 * error, 1)
    return np.array([extragalactic, blended | noisy | (column("ruwe") > 1.4)])


def _blended(excess: Floats, colour: Floats, magnitude: Floats) -> Bools:
    """Sources with more light in BP and RP than G allows: galaxies, and stars with neighbours.

    The first two terms are the usual limit for clean photometry; the third spares faint stars.
    """
    return np.asarray(excess > 1.3 + 0.06 * colour**2 + 2 * colour_error(magnitude))


def _usable(errors: Floats) -> Floats:
    return np.where(errors > 0, np.minimum(errors, _LARGEST_ERROR), np.nan)


def _mostly(values: Floats) -> bool:
    return bool(2 * np.count_nonzero(np.isnan(values)) < len(values))


def _median(values: Floats, otherwise: float) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else float(otherwise)
