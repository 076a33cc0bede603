"""The surface density of stars by distance from an object."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.path import Path
from scipy.spatial import ConvexHull, QhullError

from gaiaphase.arrays import Floats
from gaiaphase.report import style

RINGS = 9
LEAST_COVERED = 0.25
"""A ring of which the input covers less than this is left out."""


def ring_areas(edges: Floats, x: Floats, y: Floats) -> Floats:
    """The area of each ring inside the outline of the stars; NaN if that is too little."""
    try:
        corners = np.column_stack([x, y])
        outline = Path(corners[ConvexHull(corners).vertices])
    except (QhullError, ValueError):
        return np.full(len(edges) - 1, np.nan)
    # A sunflower of points in each ring, each of which stands for the same area.
    share = (np.arange(500) + 0.5) / 500
    radius = np.sqrt(edges[:-1, None] ** 2 + np.diff(edges**2)[:, None] * share)
    points = (radius * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(500))).ravel()
    inside = outline.contains_points(np.column_stack([points.real, points.imag]))
    covered = inside.reshape(radius.shape).mean(axis=1)
    return np.where(covered >= LEAST_COVERED, covered * np.pi * np.diff(edges**2), np.nan)


def draw_profile(
    axes: Axes, members: Floats, x: Floats, y: Floats, counted: Floats, reach: float, label: str
) -> None:
    """Stars per square arcminute, of the members and of all stars that move like them.

    Parameters
    ----------
    members : (M,)
        The members' distances from the centre, in degrees like `x`, `y` and `reach`.
    x, y, counted : (N,)
        All stars of the field, or none if it could not be read, and how many stars each counts
        for in the points that have this `label`.
    """
    if not len(members) + len(x):
        style.leave_blank(axes, "No stars are drawn")
        return
    typical = np.median(members) if len(members) else reach
    first = float(np.clip(typical / 2, reach / 60, reach / 8))
    edges = 60 * np.concatenate([[0], np.geomspace(first, reach, RINGS)])
    areas = ring_areas(edges, 60 * x, 60 * y) if len(x) else np.pi * np.diff(edges**2)
    own = np.histogram(60 * members, edges)[0] / areas
    shown = np.concatenate([[edges[1] / 2], edges[1:]])
    if len(members):
        steps = np.nan_to_num(own)
        axes.stairs(steps, shown, color=style.BLUE, fill=True, alpha=0.3, label="members")
    levels = own[own > 0]
    if len(x):
        radii = 60 * np.hypot(x, y)
        counts, variance = (np.histogram(radii, edges, weights=counted**n)[0] for n in (1, 2))
        density, middles = counts / areas, np.sqrt(shown[:-1] * shown[1:])
        seen = density > 0
        axes.errorbar(
            middles[seen],
            density[seen],
            (np.sqrt(variance) / areas)[seen],
            fmt="o",
            color=style.INK,
            ms=3.5,
            lw=0.8,
            label=label,
        )
        levels = np.concatenate([levels, density[seen]])
    low, high = (levels.min(), levels.max()) if len(levels) else (0.01, 1.0)
    axes.set(
        xlim=shown[[0, -1]], ylim=(max(low / 3, high / 3000), high * 3), xscale="log", yscale="log"
    )
    axes.set(xlabel="radius (arcmin)", ylabel="stars / arcmin²")
    style.plain_log_ticks(axes.xaxis, axes.yaxis)
