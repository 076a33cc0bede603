"""The paper's pictures of one field: the search stage by stage, and each wavelet scale alone."""

import numpy as np
import pywt
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from gaiaphase.arrays import Floats
from gaiaphase.detect.field import Field
from gaiaphase.detect.methods import search_fields
from gaiaphase.detect.paper.background import fit_background
from gaiaphase.errors import InputError
from gaiaphase.limits import Degrees
from gaiaphase.pipeline.inputs import Inputs, open_input
from gaiaphase.pipeline.loading import field_at
from gaiaphase.pipeline.plan import Target, make_area
from gaiaphase.references.downloads import ReferenceFolder
from gaiaphase.report import style
from gaiaphase.settings import Filter, Settings, SettingsLike
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.wavelet.fast import fast_filter
from gaiaphase.wavelet.operators import gaussian, searched_range
from gaiaphase.wavelet.regions import whole_cubes

_Views = tuple[Floats, Floats]
"""A cube seen on the sky and in motion, each (bins, bins)."""


def plot_stages(
    inputs: Inputs,
    *,
    ra: "Degrees | None" = None,
    dec: "Degrees | None" = None,
    target: "Target | None" = None,
    settings: SettingsLike = None,
    reference: ReferenceFolder = None,
) -> style.Picture:
    """The paper's search of one field: its stars, `sigma_w`, the regions and the members.

    The arguments are those of `search`, and the result is a Matplotlib figure. The paper's method
    is shown whatever `settings` name.
    """
    field = _field(inputs, ra, dec, target, settings, reference)
    rules = field.settings.detection
    background = fit_background(field.cells(), field.coverage, field.settings)
    scores = [background.score(view) for view in peaks(field, field.settings.filter)]
    regions = [np.where(view >= rules.region_threshold, view, np.nan) for view in scores]
    top = max(np.nanmax(scores[0]), rules.peak_threshold)
    found = search_fields([field])[0]
    with style.picture(12, 5.4) as figure:
        grid = figure.subplots(2, 4)
        _show(grid[:, 0], field, _smoothed(field), f"{len(field):,} stars, smoothed")
        _show(grid[:, 1], field, (scores[0], scores[1]), "Filtered", top)
        title = f"Regions: sigma_w ≥ {rules.region_threshold:g}"
        image = _show(grid[:, 2], field, (regions[0], regions[1]), title, top)
        label = "sigma_w, highest along the other two axes"
        figure.colorbar(image, ax=grid[:, 2], label=label, aspect=40, shrink=0.9)
        for axes, points in zip(grid[:, 3], _planes(field), strict=True):
            axes.scatter(*points, 2, "#d5dae0", lw=0)
            for rank, detection in reversed(list(enumerate(found))):
                colour = style.ORANGE if rank else style.BLUE
                label = (
                    f"best: sigma_w {detection.figures['sigma_w']:.1f}" if not rank else "others"
                )
                shown = label if rank < 2 else None
                axes.scatter(*points[:, detection.members], 7, colour, lw=0, label=shown)
        _frame(grid[:, 3], field, f"Members of {len(found)} detection{'s' * (len(found) != 1)}")
        if found:
            grid[0, 3].legend(loc="upper left", handletextpad=0.1, reverse=True)
    return figure


def plot_scales(
    inputs: Inputs,
    *,
    ra: "Degrees | None" = None,
    dec: "Degrees | None" = None,
    target: "Target | None" = None,
    settings: SettingsLike = None,
    reference: ReferenceFolder = None,
) -> style.Picture:
    """One field with each of the filter's scales amplified alone, and the wavelet itself.

    The arguments are those of `search`, and the result is a Matplotlib figure.
    """
    field = _field(inputs, ra, dec, target, settings, reference)
    whole = field.settings.filter
    with style.picture(3 * (len(whole.scales) + 1), 7.6) as figure:
        layout = figure.add_gridspec(3, len(whole.scales) + 1, height_ratios=(3, 3, 1))
        for column, scale in enumerate((None, *whole.scales)):
            pair = [figure.add_subplot(layout[row, column]) for row in (0, 1)]
            if scale is None:
                _show(pair, field, _smoothed(field), f"{len(field):,} stars, smoothed")
                continue
            alone = whole.model_copy(update={"scales": (scale,)})
            _show(pair, field, peaks(field, alone), f"Scale {scale} × {whole.factor:g}")
            axes = figure.add_subplot(layout[2, column], yticks=[], xlabel="bins")
            for name in whole.wavelets:
                *_, shape, x = pywt.Wavelet(name).wavefun(level=6)
                middle = np.average(x, weights=shape**2)
                axes.plot((x - middle) * 2 ** (scale + 1), shape, lw=1, label=name)
            axes.set_xlim(-whole.bins / 2, whole.bins / 2)
            axes.legend(loc="upper right", handlelength=1)
    return figure


def peaks(field: Field, settings: Filter) -> _Views:
    """The highest value of the filtered cube along the other two axes; NaN where not searched."""
    fast = fast_filter(settings)
    views = np.full((2, settings.bins, settings.bins), np.nan)
    cube = whole_cubes(1, *searched_range(settings.bins))
    for _, tiles, voxels in fast.evaluate(fast.prepare([field.cells()]), cube):
        for low, high, padded in zip(tiles.low, tiles.high, voxels, strict=True):
            values, span = padded[tuple(map(slice, high - low))], tuple(map(slice, low, high))
            views[0][span[:2]] = np.fmax(views[0][span[:2]], values.max(axis=(2, 3)))
            views[1][span[2:]] = np.fmax(views[1][span[2:]], values.max(axis=(0, 1)))
    return views[0], views[1]


def _field(
    inputs: Inputs,
    ra: "Degrees | None",
    dec: "Degrees | None",
    target: "Target | None",
    settings: SettingsLike,
    reference: ReferenceFolder,
) -> Field:
    area = make_area(ra, dec, target, None, reference=reference)
    if area.ra is None or area.dec is None:
        raise InputError("give the field's centre: either a target, or ra and dec")
    loaded = Settings.load(settings).updated({"method": "paper"})
    source = open_input(inputs, loaded)
    field = field_at(source, area.ra, area.dec)
    if field.is_empty:
        raise InputError(
            f"{source.names[0]}: has too few stars to search at RA {area.ra:g}°, Dec {area.dec:g}°"
        )
    return field


def _smoothed(field: Field) -> _Views:
    bins, smooth = field.settings.filter.bins, gaussian(field.settings.filter)
    cells, counts = field.cells(), np.zeros((2, bins, bins))
    np.add.at(counts[0], (cells[:, 0], cells[:, 1]), 1)
    np.add.at(counts[1], (cells[:, 2], cells[:, 3]), 1)
    return smooth @ counts[0] @ smooth.T, smooth @ counts[1] @ smooth.T


def _planes(field: Field) -> _Views:
    points = field.points.T
    return points[:2] * HALF_WIDTH_DEG, points[2:] * field.settings.cuts.max_pm


def _show(
    pair: list[Axes], field: Field, views: _Views, title: str, top: float | None = None
) -> AxesImage:
    limits = (HALF_WIDTH_DEG, field.settings.cuts.max_pm)
    for axes, view, limit in zip(pair, views, limits, strict=True):
        extent = (-limit, limit, -limit, limit)
        image = axes.imshow(view.T, "viridis", origin="lower", extent=extent, vmin=0, vmax=top)
    _frame(pair, field, title)
    return image


def _frame(pair: list[Axes], field: Field, title: str) -> None:
    edge, limit = HALF_WIDTH_DEG, field.settings.cuts.max_pm
    pair[0].set(xlim=(edge, -edge), ylim=(-edge, edge), xlabel=style.EAST, title=title, aspect=1)
    pair[1].set(xlim=(-limit, limit), ylim=(-limit, limit), xlabel=style.PMRA, aspect=1)
    pair[0].set_ylabel(style.NORTH)
    pair[1].set_ylabel(style.PMDEC)
