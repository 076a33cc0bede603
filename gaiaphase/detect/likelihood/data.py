"""A field's stars as the fit takes them: in a fixed order, in the field's axes, with no gaps."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from gaiaphase.arrays import Bools, Floats, Ints, median
from gaiaphase.detect.field import Field
from gaiaphase.detect.gaussians import diagonal
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.loops.ratio_loops import into_field_axes
from gaiaphase.settings import OptionalColumn, Settings
from gaiaphase.sky.projection import unit_vectors
from gaiaphase.sky.tiling import HALF_WIDTH_DEG, half_width
from gaiaphase.stellar.extinction import extinction
from gaiaphase.stellar.survey import colour_error, survey

EXTRAGALACTIC, BADLY_MEASURED = 0, 1
"""The rows of `Stars.flags`."""

_NEEDS = {"pmra_error": {"pmdec_error"}, "pmdec_error": {"pmra_error"}, "ebv": {"bp_rp"}}
_NEEDS |= {"pmra_pmdec_corr": {"pmra_error", "pmdec_error"}, "phot_bp_rp_excess_factor": {"bp_rp"}}
"""Columns that are of no use without others."""


def used_columns(available: Iterable[str], settings: Settings) -> list[str]:
    """The optional columns that a search with these settings uses, of those that the input has."""
    if settings.method != "likelihood":
        return []
    have = set(available) - set(settings.likelihood.ignore)
    return [name for name in get_args(OptionalColumn) if have >= {name, *_NEEDS.get(name, ())}]


@dataclass(frozen=True)
class Stars:
    """Arrays whose last axis runs over the stars, which are sorted by x."""

    order: Ints
    """Where each star stands in the field."""
    position: Floats
    """(2, N): x and y, from −1 to 1 across the field: degrees, in a 2° one."""
    motion: Floats
    """(2, N): along x and y, in mas/yr."""
    covariance: Floats
    """(3, N): of the motion."""
    parallax: Floats
    parallax_limit: Floats
    """The parallax, and the highest that the cuts would have kept, both over the error."""
    magnitude: Floats
    """G, or where there is none the G that the parallax error suggests."""
    colour: Floats
    """BP-RP, less the reddening if that is given; NaN if missing or blended."""
    dereddened: Floats
    """What was taken from the colour."""
    flags: Bools
    ebv: float | None
    """The median E(B-V), if the stars have one."""
    has_errors: bool
    has_g: bool
    has_colour: bool
    """Whether most of the stars have motion errors, G and colour of their own."""

    def __len__(self) -> int:
        return len(self.order)

    def chosen(self, index: Ints) -> "Stars":
        """Some of them."""
        arrays = {
            k: v.take(index, axis=-1) for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **arrays)  # type: ignore[arg-type]

    @property
    def columns(self) -> str:
        """The name under which a calibration lists fields with these columns."""
        extras = {"+errors": self.has_errors, "+g": self.has_g, "+colour": self.has_colour}
        return "astrometry" + "".join(name for name, present in extras.items() if present)

    def chi_square_from(self, motion: Floats) -> Floats:
        """Each star's χ² from a (2, 1) motion, leaving out the correlation."""
        return np.asarray(((self.motion - motion) ** 2 / diagonal(self.covariance)).sum(axis=0))


def prepare(field: Field) -> Stars:
    """The stars of a field that is not empty.

    What is missing follows from the parallax error σ, by the release's model of errors: G by
    inverting σ(G), and the motion errors in proportion to σ. Stars that have both set the scale.
    """
    used = {"ra", "dec", "parallax", "parallax_error", *used_columns(field.columns, field.settings)}
    order, cuts = np.argsort(field.points[:, 0]), field.settings.cuts
    if not np.diff(field.points[order, 0]).all():
        order = np.lexsort([*map(field.column, sorted(used)), *field.points.T[::-1]])

    def column(name: str) -> Floats:
        if name not in used:
            return np.broadcast_to(np.nan, len(order))
        values = field.column(name, order)
        values[np.isinf(values)] = np.nan
        return values

    gaia = survey(field.settings.release)
    parallax_factor, *motion_factors = gaia.error_factors(unit_vectors(field.ra, field.dec))
    parallax, error = column("parallax"), _usable(column("parallax_error"))
    if (missing := np.isnan(error)).any():
        error[missing] = _median(error, c.USUAL_PARALLAX_ERROR)
    limit = np.minimum(cuts.parallax_sigma * error, _earlier_cut(parallax))

    if np.isnan(magnitude := (g := column("phot_g_mean_mag"))).any():
        guess = gaia.magnitude_at(error / parallax_factor)
        magnitude = np.where(np.isnan(g), guess + _median(g - guess, 0), g)
    magnitude = np.clip(magnitude, *c.MAGNITUDE_RANGE)

    covariance, has_errors = _covariance(column, error, np.divide(motion_factors, parallax_factor))

    # A galaxy, or a star with a neighbour, has more light in BP and RP than G allows.
    colour, (base, slope) = np.clip(column("bp_rp"), *c.COLOUR_RANGE), c.MAX_EXCESS
    if (blended := ~np.isnan(excess := column("phot_bp_rp_excess_factor"))).any():
        blended = excess > base + slope * colour**2 + c.EXCESS_ERRORS * colour_error(magnitude)
    colour[blended] = np.nan
    redder = np.zeros(len(order))
    if has_ebv := _mostly(ebv := column("ebv")):
        ebv = np.clip(np.where(np.isnan(ebv), _median(ebv, 0), ebv), 0, c.MAX_EBV)
        dimming, redder = extinction(c.GIANT_COLOUR, ebv)
        colour -= redder
        if field.zoom > 1:
            magnitude -= dimming - median(dimming)
    extragalactic = (column("in_qso_candidates") > 0) | (column("in_galaxy_candidates") > 0)
    noisy = column("astrometric_excess_noise") > np.maximum(c.NOISE_ERRORS * error, c.NOISE_FLOOR)

    position, motion = (
        field.points.T[rows].take(order, axis=1) for rows in (slice(2), slice(2, 4))
    )
    motion *= cuts.max_pm
    into_field_axes(position * half_width(field.scale), float(field.dec), motion, covariance)
    position *= HALF_WIDTH_DEG
    error = np.sqrt(error**2 + c.PARALLAX_FLOOR**2)
    return Stars(
        order=order,
        position=position,
        motion=motion,
        covariance=covariance,
        parallax=parallax / error,
        parallax_limit=limit / error,
        magnitude=magnitude,
        colour=colour,
        dereddened=redder,
        flags=np.array([extragalactic, blended | noisy | (column("ruwe") > c.MAX_RUWE)]),
        ebv=median(ebv) if has_ebv else None,
        has_errors=has_errors,
        has_g=_mostly(g),
        has_colour=_mostly(column("bp_rp")),
    )


def _covariance(
    column: Callable[[str], Floats], error: Floats, factors: Floats
) -> tuple[Floats, bool]:
    """Along east and north, and whether most stars have errors of their own."""
    east, north = _usable(column("pmra_error")), _usable(column("pmdec_error"))
    has_errors = _mostly(east + north)
    for own, factor in zip((east, north), factors, strict=True):
        if (missing := np.isnan(own)).any():
            ratio = c.GUESSED_ERRORS * _median(own / error, factor)
            np.copyto(own, ratio * error, where=missing)
    east, north = np.maximum([east, north], np.maximum(east, north) / c.MAX_ERROR_RATIO)
    correlation = np.clip(column("pmra_pmdec_corr"), -c.MAX_CORRELATION, c.MAX_CORRELATION)
    shared = np.where(np.isnan(correlation), 0, correlation * east * north)
    floor = c.MOTION_FLOOR**2
    return np.array([east**2 + floor, shared, north**2 + floor]), has_errors


def _earlier_cut(parallax: Floats) -> float:
    """Many tables were cut at a fixed parallax, which leaves their upper tail the shorter one."""
    low, middle, high = parallax.min(), median(parallax), parallax.max()
    return float(high) if high - middle < c.SHORT_TAIL * (middle - low) else np.inf


def _usable(errors: Floats) -> Floats:
    return np.where(errors > 0, np.minimum(errors, c.MAX_ERROR), np.nan)


def _mostly(values: Floats) -> bool:
    return bool(2 * np.count_nonzero(np.isnan(values)) < len(values))


def _median(values: Floats, otherwise: float) -> float:
    known = values[~np.isnan(values)]
    return median(known) if len(known) else float(otherwise)
