"""The posterior of a measured target, by pairs of parameters."""

from collections.abc import Mapping

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.report import style

LABELS = {
    "ra": "offset east\n(arcmin)",
    "dec": "offset north\n(arcmin)",
    "pmra": "pmra\n(mas/yr)",
    "pmdec": "pmdec\n(mas/yr)",
    "r_half": "r_half\n(arcmin)",
    "ellipticity": "ellipticity\n",
    "position_angle": "angle\n(deg)",
    "distance": "distance\n(kpc)",
    "m_v": "$M_V$\n(mag)",
    "n_members": "members\n",
}
LEAST_DRAWS = 50
LEVELS = (0.68, 0.95)
"""The shares of the draws inside the contours."""


def draw_corner(samples: Mapping[str, Floats], ra: float, dec: float) -> style.Picture | None:
    """The parameters that vary, with the centre as offsets from a position. None for too few."""
    import corner  # It imports pyplot, which no other figure needs.

    columns = dict(samples)
    if "ra" in columns:
        columns["ra"] = ((columns["ra"] - ra + 180) % 360 - 180) * 60 * np.cos(np.radians(dec))
    if "dec" in columns:
        columns["dec"] = (columns["dec"] - dec) * 60
    ranges = {
        name: tuple(np.quantile(draws, (0.002, 0.998)))
        for name, draws in columns.items()
        if len(draws) >= LEAST_DRAWS and np.isfinite(draws).all()
    }
    names = [name for name, (low, high) in ranges.items() if high > low]
    if (count := len(names)) < 2:
        return None
    side = 1.2 + 0.95 * count
    with style.picture(side, side, arranged=False) as figure:
        corner.corner(
            np.column_stack([columns[name] for name in names]),
            fig=figure,
            range=[ranges[name] for name in names],
            labels=[LABELS.get(name, name.replace("$", r"\$")) for name in names],
            labelpad=0.3,
            color=style.BLUE,
            levels=LEVELS,
            smooth=0.8,
            quantiles=(0.16, 0.84),
            max_n_ticks=3,
            plot_datapoints=False,
            plot_density=False,
            fill_contours=True,
            contour_kwargs={"linewidths": 0.7},
            quiet=True,
        )
        near, far = 1.05 / side, 1 - 0.1 / side
        figure.subplots_adjust(left=near, bottom=near, right=far, top=far)
        for number, axes in enumerate(figure.axes):
            if number % count > number // count:
                axes.remove()
    return figure
