"""A field's stars as the model takes them: in a fixed order, in the field's axes, with no gaps."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import get_args

import numpy as np

from gaiaphase.arrays import Floats, Ints, median
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.kernels.stars import into_field_axes
from gaiaphase.model import constants as c
from gaiaphase.model.background import PreparedField
from gaiaphase.model.scales import scale_of
from gaiaphase.model.stars import Stars
from gaiaphase.settings import OptionalColumn, Settings
from gaiaphase.sky.frames import axis_turn
from gaiaphase.sky.projection import deproject, unit_vectors
from gaiaphase.sky.tiling import HALF_WIDTH_DEG, half_width
from gaiaphase.stellar.survey import survey

_NEEDS = {"pmra_error": {"pmdec_error"}, "pmdec_error": {"pmra_error"}, "ebv": {"bp_rp"}}
_NEEDS |= {"pmra_pmdec_corr": {"pmra_error", "pmdec_error"}, "phot_bp_rp_excess_factor": {"bp_rp"}}
"""Columns that are of no use without others."""


def used_columns(available: Iterable[str], settings: Settings) -> list[str]:
    """The optional columns that a search with these settings uses, of those that the input has."""
    if settings.method != "likelihood":
        return []
    have = set(available) - set(settings.likelihood.ignore)
    return [name for name in get_args(OptionalColumn) if have >= {name, *_NEEDS.get(name, ())}]


def motion_cuts(settings: Settings) -> list[float]:
    """The cuts on motion under which a field is searched in turn, from the narrowest.

    The resolution of the background follows the cut. So stars that are faster than any dwarf get
    searches of their own, and the search for a slow dwarf is the same whatever `max_pm` is.
    """
    cuts, max_pm = [c.SLOW], settings.cuts.max_pm
    while cuts[-1] < max_pm:
        cuts.append(c.CUT_FACTOR * cuts[-1])
    return [min(each, max_pm) for each in cuts]


def prepare(field: Field, max_pm: float | None = None) -> PreparedField | None:
    """A field with its stars inside a cut on motion, or None if too few of them are.

    The cut is a square that turns with east and north. Across a wide field, its corners would then
    hold stars in some parts and none in others. So such a field keeps the largest square in its own
    axes that lies inside the cut everywhere: max_pm / (cos θ + sin θ), for turns of up to θ ≤ 45°.
    """
    scale, max_pm = scale_of(field.scale), max_pm or field.settings.cuts.max_pm
    slow = np.abs(field.points.T[2:]).max(axis=0) * field.settings.cuts.max_pm <= max_pm * (
        1 + 1e-9
    )
    if np.count_nonzero(slow) < field.settings.detection.min_stars:
        return None
    stars = stars_of(field, np.flatnonzero(slow))
    if scale.is_wide:
        x, y = half_width(field.scale) * np.array([[1, 1], [1, -1]])
        turns = np.abs(axis_turn(*deproject(x, y, field.ra, field.dec), field.ra, field.dec))
        most = min(turns.max(), np.pi / 4)
        max_pm /= np.cos(most) + np.sin(most)
        kept = np.flatnonzero(np.abs(stars.motion).max(axis=0) < max_pm)
        if len(kept) < field.settings.detection.min_stars:
            return None
        stars = replace(stars.take(kept), index=np.arange(len(kept)))
    return PreparedField(stars, field.ra, field.dec, scale, max_pm, survey(field.settings.release))


def stars_of(field: Field, chosen: Ints) -> Stars:
    """Some of a field's stars, sorted by x. Their `rows` are their places in the field.

    What is missing follows from the parallax error σ, by the release's model of errors: G by
    inverting σ(G), and the motion errors in proportion to σ. Stars that have both set the scale.
    """
    used = {"ra", "dec", "parallax", "parallax_error", *used_columns(field.columns, field.settings)}
    order, cuts = chosen[np.argsort(field.points[chosen, 0])], field.settings.cuts
    if not np.diff(field.points[order, 0]).all():
        keys = [field.column(name, chosen) for name in sorted(used)]
        order = chosen[np.lexsort([*keys, *field.points[chosen].T[::-1]])]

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

    colour, blended = np.clip(column("bp_rp"), *c.COLOUR_RANGE), np.zeros(len(order), dtype=bool)
    if "phot_bp_rp_excess_factor" in used:
        blended = gaia.is_blended(column("phot_bp_rp_excess_factor"), colour, magnitude)
    colour[blended] = np.nan
    redder = np.zeros(len(order))
    if has_ebv := _mostly(ebv := column("ebv")):
        ebv = np.clip(np.where(np.isnan(ebv), _median(ebv, 0), ebv), 0, c.MAX_EBV)
        dimming, redder = gaia.extinction(c.GIANT_COLOUR, ebv)
        colour -= redder
        if scale_of(field.scale).is_wide:
            magnitude -= dimming - median(dimming)
    extragalactic = (column("in_qso_candidates") > 0) | (column("in_galaxy_candidates") > 0)
    noisy = column("astrometric_excess_noise") > np.maximum(c.NOISE_ERRORS * error, c.MAX_NOISE)

    position, motion = (
        field.points.T[rows].take(order, axis=1) for rows in (slice(2), slice(2, 4))
    )
    motion *= cuts.max_pm
    into_field_axes(position * half_width(field.scale), float(field.dec), motion, covariance)
    position *= HALF_WIDTH_DEG
    error = np.sqrt(error**2 + c.PARALLAX_FLOOR**2)
    return Stars(
        column=field.column,
        rows=order,
        index=np.arange(len(order)),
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
            np.copyto(own, _median(own / error, factor) * error, where=missing)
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
