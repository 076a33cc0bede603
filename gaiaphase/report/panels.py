"""The four panels of an object: on the sky, in motion, in colour and magnitude, and by radius."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from gaiaphase.arrays import Bools, Floats
from gaiaphase.model import constants as c
from gaiaphase.report import style
from gaiaphase.report.isochrone_lines import Isochrone, draw_isochrones
from gaiaphase.report.profile import draw_profile
from gaiaphase.settings import Cuts
from gaiaphase.sky.projection import project, unit_vectors
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.tables.stars import floats

TITLES = ("Sky", "Proper motion", "Colour and magnitude", "Radial profile")
MAX_DOTS = 20_000
"""Field stars are thinned to this many in a panel."""
COLUMNS = (
    *("ra", "dec", "pmra", "pmdec", "bp_rp", "phot_g_mean_mag", "ebv"),
    *("probability", "rr_lyrae", "weight"),
)
"""What is read of the stars. A field star's `weight` is how many stars it stands for."""

StarColumns = Mapping[str, Floats]
"""Those of `COLUMNS`, with NaN for what is missing."""


class Outline(NamedTuple):
    """An ellipse, with the semi-axes `first` and `second`."""

    x: float
    y: float
    first: float
    second: float
    angle: float = 0.0
    """Of the first axis, in degrees from x towards y."""
    is_fitted: bool = False
    """Whether it is the fitted half-light ellipse, enlarged by `EXTENT`."""

    @classmethod
    def upright(cls, x: float, y: float, first: float | None, second: float | None) -> Self:
        """One along the axes. A semi-axis that is missing or zero becomes a small one."""
        width, height = np.fmax(np.array([first, second], dtype=float), 1e-3).tolist()
        return cls(x, y, width, height)

    @classmethod
    def fitted(cls, row: Mapping[str, float]) -> Self | None:
        """That of a candidate or target on the sky, if it has a size and a shape."""
        names = ("r_half", "ellipticity", "position_angle")
        r_half, ellipticity, angle = values = np.array([row.get(n) for n in names], dtype=float)
        if not np.isfinite(values).all():
            return None
        major = c.EXTENT * r_half / 60
        return cls(0, 0, major, major * (1 - ellipticity), 90 - angle, is_fitted=True)

    def holds(self, x: Floats, y: Floats) -> Bools:
        """Which points lie inside."""
        turned = (x - self.x + 1j * (y - self.y)) * np.exp(-1j * np.radians(self.angle))
        return np.asarray(np.hypot(turned.real / self.first, turned.imag / self.second) < 1)

    def draw(self, axes: Axes, factor: float = 1, line: str = "-") -> None:
        """Add it to a panel, enlarged by a factor."""
        size = 2 * factor * self.first, 2 * factor * self.second
        patch = Ellipse((self.x, self.y), *size, angle=self.angle)
        patch.set(fill=False, color=style.ORANGE, linestyle=line, zorder=5)
        axes.add_patch(patch)


@dataclass(frozen=True)
class Subject:
    """What the panels show of an object besides its stars."""

    ra: float
    dec: float
    scale: float
    """The width of its field, in degrees."""
    max_pm: float
    sky: Outline
    """In degrees east and north of `ra` and `dec`."""
    motion: Outline | None
    """None if nothing was detected."""
    isochrone: Isochrone
    second_motion: tuple[float, float] | None = None


def star_columns(stars: pa.Table) -> StarColumns:
    """What the panels read of a table."""
    present, blank = stars.column_names, np.full(len(stars), np.nan)
    return {name: floats(stars, name) if name in present else blank for name in COLUMNS}


def draw_panels(subject: Subject, members: StarColumns, field: StarColumns) -> style.Picture:
    """The four panels side by side, each in its own quarter. Either set of stars may be empty."""
    own, others = (_with_offsets(stars, subject.ra, subject.dec) for stars in (members, field))
    inside = subject.sky.holds(others["x"], others["y"])
    comoving = np.ones(len(inside), dtype=bool)
    if subject.motion:
        comoving = subject.motion.holds(others["pmra"], others["pmdec"])
    half_width = HALF_WIDTH_DEG * subject.scale / 2
    least = 0.03 if subject.sky.is_fitted else 0.15
    reach = float(np.clip(3 * max(subject.sky.first, subject.sky.second), least, half_width))
    if subject.sky.is_fitted and len(inside):
        covered = 1.05 * np.abs([others["x"], others["y"]]).max()
        reach = min(reach, max(covered, subject.sky.first / c.EXTENT))
    reach = max(reach, 1.05 * np.abs([own["x"], own["y"]]).max(initial=0))

    with style.picture(12, 3.8, arranged=False) as figure:
        # Fixed margins line the figures of a report up, and halve the time to draw one.
        margins = {"left": 0.063, "right": 0.986, "bottom": 0.275, "top": 0.875, "wspace": 77 / 173}
        sky, motion, colour, profile = figure.subplots(1, 4, gridspec_kw=margins)
        name = "field, in the motion ellipse" if subject.motion else "field"
        _dots(sky, "x", "y", own, others, comoving, name)
        subject.sky.draw(sky)
        if subject.sky.is_fitted:
            sky.plot([], c=style.ORANGE, lw=1, label=f"1 and {c.EXTENT:g} half-light radii")
            subject.sky.draw(sky, 1 / c.EXTENT, "--")
        sky.set(xlim=(reach, -reach), ylim=(-reach, reach), xlabel=style.EAST, ylabel=style.NORTH)
        sky.locator_params(nbins=5, steps=(1, 2, 5, 10))
        _motions(motion, subject, own, others, inside)
        _colours(colour, subject, own, others, inside)
        counted = np.nan_to_num(others["weight"], nan=1) * comoving
        name = "all in the motion ellipse" if subject.motion else "all stars"
        radii, places = np.hypot(own["x"], own["y"]), (others["x"], others["y"])
        draw_profile(profile, radii, *places, counted, min(reach, half_width), name)
        for axes, title in zip(figure.axes, TITLES, strict=True):
            axes.set_title(title)
            axes.set_box_aspect(1)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.19), labelspacing=0.2)
    return figure


def _with_offsets(columns: StarColumns, ra: float, dec: float) -> StarColumns:
    x, y = np.degrees(project(unit_vectors(columns["ra"], columns["dec"]), ra, dec))
    return {**columns, "x": x, "y": y}


def _dots(
    axes: Axes, x: str, y: str, own: StarColumns, others: StarColumns, near: Bools, label: str
) -> None:
    for chosen, colour, area, name in ((~near, "#dde1e6", 3, ""), (near, "#8b95a1", 6, label)):
        stars = np.flatnonzero(chosen)[:: 1 + max(chosen.sum() - 1, 0) // MAX_DOTS]
        if len(stars):
            axes.scatter(others[x][stars], others[y][stars], area, colour, lw=0, label=name)
    if count := len(own[x]):
        weight = 0.2 + 0.8 * np.nan_to_num(own["probability"], nan=1)
        size, name = np.clip(2000 / count, 3, 20) * weight, label and f"members ({count:,})"
        axes.scatter(own[x], own[y], size, style.BLUE, lw=0, label=name, zorder=4)
    if (variable := own["rr_lyrae"] == 1).any():
        place, name = (own[x][variable], own[y][variable]), label and "RR Lyrae"
        area = int(np.clip(1800 / variable.sum(), 20, 90))
        axes.scatter(*place, area, style.RED, marker="*", ec="white", lw=0.4, label=name, zorder=6)


def _motions(
    axes: Axes, subject: Subject, own: StarColumns, others: StarColumns, inside: Bools
) -> None:
    _dots(axes, "pmra", "pmdec", own, others, inside, "field, in the sky ellipse")
    if subject.motion:
        subject.motion.draw(axes)
    if subject.second_motion:
        place = subject.second_motion
        axes.scatter(*place, 70, style.PURPLE, marker="x", label="second clump", zorder=7)
    # Across a much wider cut than the usual one, a slow object would shrink to a dot.
    shown = np.abs([*own["pmra"], *own["pmdec"], *(subject.second_motion or ())])
    half = max(Cuts().max_pm, 1.5 * shown.max()) if len(shown) else np.inf
    limits = (-min(half, subject.max_pm), min(half, subject.max_pm))
    axes.set(xlim=limits, ylim=limits, xlabel=style.PMRA, ylabel=style.PMDEC)


def _colours(
    axes: Axes, subject: Subject, own: StarColumns, others: StarColumns, inside: Bools
) -> None:
    stars, kind = (own, "member") if len(own["x"]) else (others, "star")
    if not np.isfinite(stars["bp_rp"] + stars["phot_g_mean_mag"]).any():
        style.leave_blank(axes, f"No {kind} has both\nG and BP−RP")
        return
    _dots(axes, "bp_rp", "phot_g_mean_mag", own, others, inside, "")
    dust = stars["ebv"][np.isfinite(stars["ebv"])]
    draw_isochrones(axes, subject.isochrone, float(np.median(dust)) if len(dust) else 0)
    measured = np.isfinite(own["bp_rp"] + own["phot_g_mean_mag"])
    colour, magnitude = own["bp_rp"][measured], own["phot_g_mean_mag"][measured]
    axes.set(
        xlim=(colour.min(initial=-0.2) - 0.1, colour.max(initial=2.0) + 0.1),
        ylim=(magnitude.max(initial=21.1) + 0.2, magnitude.min(initial=15.0) - 0.5),
        xlabel="BP−RP (mag)",
        ylabel="G (mag)",
    )
