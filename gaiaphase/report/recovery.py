"""The figures of `gaiaphase sensitivity` and `gaiaphase calibrate`."""

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.contour import QuadContourSet
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gaiaphase.analysis.selection_function import SelectionFunction
from gaiaphase.analysis.sensitivity import Sensitivity
from gaiaphase.analysis.sites import DENSITIES
from gaiaphase.arrays import Floats
from gaiaphase.mocks.census import survey_limit
from gaiaphase.report.style import BLUE, INK, ORANGE, Picture, picture, plain_log_ticks
from gaiaphase.settings import DetectionRules

DISTANCES = (22.6, 45.2, 90.5)
"""The middles of the paper's bins, in kpc."""
_DISPERSION = 5.0
_UNSAMPLED = "#e4e7eb"
_SURVEYS = (("des", ":"), ("ps1", "--"))


def plot_sensitivity(measured: Sensitivity) -> Picture:
    """The selection function over size and M_V, with its 50% contour and those of DES and PS1.

    The rows are the densities of |b| = 50° and 20°, or the nearest that the mocks sampled.
    """
    selection, fields = measured.selection, measured.fields
    densities = np.asarray(fields["density"])
    rows = np.unique(np.clip([DENSITIES[50], DENSITIES[20]], densities.min(), densities.max()))
    near, far = selection.ranges["distance"]
    columns = [d for d in DISTANCES if near <= d <= far] or [float(np.sqrt(near * far))]
    dispersion = float(np.clip(_DISPERSION, *selection.ranges["dispersion"]))
    with picture(max(3.0 * len(columns) + 1, 7), 2.9 * len(rows) + 1) as figure:
        grid = figure.subplots(len(rows), len(columns), sharex=True, sharey=True, squeeze=False)
        for density, panels in zip(rows, grid, strict=True):
            ebv = float(fields["ebv"][np.argmin(np.abs(np.log(densities / density)))])
            for distance, panel in zip(columns, panels, strict=True):
                shades = _panel(panel, selection, distance, density, dispersion, ebv)
            panels[0].set_ylabel("$M_V$")
        for panel in grid[-1]:
            panel.set_xlabel("half-light radius (pc)")
        figure.colorbar(shades, ax=grid, label="chance of recovery", ticks=[0, 0.5, 1], aspect=30)
        keys = [
            Line2D([], [], color=ORANGE, lw=2, label="50%, this search"),
            Line2D([], [], color=ORANGE, lw=0.6, label="its 68% interval"),
            *(Line2D([], [], color=INK, ls=s, label=f"50%, {n.upper()}") for n, s in _SURVEYS),
            Patch(color=_UNSAMPLED, label="not sampled"),
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
        figure.suptitle(
            f"{len(measured.mocks):,} mocks, {str(measured.settings.release).upper()}, "
            f"{measured.cut}; dispersion {dispersion:g} km/s"
        )
    return figure


def _panel(
    panel: Axes,
    selection: SelectionFunction,
    distance: float,
    density: float,
    dispersion: float,
    ebv: float,
) -> QuadContourSet:
    smallest, largest = selection.ranges["r_half"]
    sizes = np.geomspace(min(smallest, 10), max(largest, 1000), 130)
    magnitudes = np.linspace(-10, 1, 170)

    def chance(sigmas: float) -> Floats:
        dwarfs = magnitudes[:, None], sizes, distance, density
        return selection(*dwarfs, dispersion=dispersion, ebv=ebv, sigmas=sigmas)

    panel.set_facecolor(_UNSAMPLED)
    shades = panel.contourf(sizes, magnitudes, chance(0), np.linspace(0, 1, 11), cmap="Blues")
    for sigmas, width in ((0, 2.0), (-1, 0.6), (1, 0.6)):
        values = chance(sigmas)
        if (values < 0.5).any() and (values > 0.5).any():
            panel.contour(sizes, magnitudes, values, [0.5], colors=ORANGE, linewidths=width)
    panel.plot(sizes, survey_limit("des", sizes, distance), ":", color=INK)
    panel.plot(sizes, survey_limit("ps1", sizes, distance), "--", color=INK)
    panel.set(xscale="log", xlim=(sizes[0], sizes[-1]), ylim=(magnitudes[-1], magnitudes[0]))
    panel.set_title(f"{distance:.0f} kpc, {density:,.0f} stars a field")
    plain_log_ticks(panel.xaxis)
    return shades


def plot_calibration(fit: Table) -> Picture:
    """n at each density, the fitted line, and the paper's."""
    density, paper = np.asarray(fit["density"]), DetectionRules()
    ends = np.array([density.min() / 1.3, density.max() * 1.3])
    lines = (
        ("this fit", fit.meta["n_intercept"], fit.meta["n_slope"], BLUE, "-"),
        ("Darragh-Ford et al. 2021", paper.n_intercept, paper.n_slope, INK, "--"),
    )
    with picture(5.5, 3.6) as figure:
        panel = figure.subplots()
        label = f"{fit.meta['n_mocks']:,} mocks"
        panel.errorbar(density, fit["n"], fit["n_error"], fmt="o", color=BLUE, ms=4, label=label)
        for name, intercept, slope, colour, dashes in lines:
            label = f"{name}: {intercept:.2f} {'−' if slope < 0 else '+'} {abs(slope):.2f} log N"
            panel.plot(ends, intercept + slope * np.log10(ends), dashes, color=colour, label=label)
        panel.set(xscale="log", xlabel="N, stars in a field", ylabel="n = raw peak / sigma_p")
        panel.set_xlim(ends[0] / 1.5, ends[1] * 1.5)
        panel.set_ylim(0, 1.35 * panel.get_ylim()[1])
        plain_log_ticks(panel.xaxis)
        panel.legend(loc="upper left")
    return figure
