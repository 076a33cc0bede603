"""The bands of a field that are listed as segments of streams, and their figures."""

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.detection import Detection
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.background import PreparedField
from gaiaphase.detect.likelihood.search import Searched
from gaiaphase.detect.likelihood.streams import Segment
from gaiaphase.sky.frames import axis_turn, turned
from gaiaphase.sky.projection import deproject


def listed_segments(searched: Searched) -> list[Detection]:
    """Those that are significant, thin, cold, even, and in a field that is alike on both sides.

    The others are slopes of the field.
    """
    thin = (s for s in searched.bands if s.ts > c.STREAM_TS and s.band.width < c.MAX_STREAM_WIDTH)
    cold = (s for s in thin if s.band.variance < c.MAX_STREAM_DISPERSION**2)
    return [found for segment in cold if (found := _describe(searched, segment))]


def _is_rim(prepared: PreparedField, segment: Segment, middle: float, length: float) -> bool:
    """Whether the field is far denser on one side of a band, as at the rim of dust or of a Cloud.

    Each flank is cut into pieces with n other stars on the area a. The median passes over a dwarf
    or a cluster that lies beside a true stream, and the last term allows for chance:

        |median ln[(n₁/a₁) / (n₂/a₂)]| > ln `MAX_FLANK_RATIO` + √(1/Σn₁ + 1/Σn₂)
    """
    grid, band = prepared.grid, segment.band
    s, d = band.frame(np.array(np.meshgrid(*grid.centres, indexing="ij")).reshape(2, -1))
    others = grid.histogram(None) - grid.histogram(segment.probability, segment.stars)
    along = middle + length * np.linspace(-1 / 2, 1 / 2, c.FLANK_PIECES + 1)
    across = band.width * (c.STREAM_SIDE * np.array([-1, -1, 1, 1]) + [-1, 1, -1, 1])
    counts, areas = (
        np.histogram2d(d, s, (across, along), weights=each.ravel())[0][::2]
        for each in (others * grid.covered, grid.covered)
    )
    if not (both := areas.all(axis=0)).any():
        return False
    one, other = np.log((counts[:, both] + 1) / areas[:, both])
    noise = np.sqrt((1 / (counts[:, both].sum(axis=1) + 1)).sum())
    return bool(abs(np.median(one - other)) > np.log(c.MAX_FLANK_RATIO) + noise)


def _is_lumpy(along: Floats, p: Floats) -> bool:
    """Whether a band's stars are in a few knots: dwarfs that are too small for its field to fit."""
    _, piece = np.unique(np.floor(c.STREAM_PIECES * along), return_inverse=True)
    fullest = np.sort(np.bincount(piece, p))[-c.STREAM_PIECES // 5 :]
    return bool(fullest.sum() > c.MAX_IN_FIFTH * p.sum())


def _describe(searched: Searched, segment: Segment) -> Detection | None:
    field, stars = searched.field, searched.prepared.stars
    band, p = segment.band, segment.probability
    s, _ = band.frame(stars.position[:, segment.stars])
    middle = np.average(s, weights=p)
    length = np.sqrt(12 * np.average((s - middle) ** 2, weights=p))
    across = band.place(
        np.full(3, middle), band.width * np.array([0, -c.STREAM_SIDE, c.STREAM_SIDE])
    )
    members = np.flatnonzero(p >= field.settings.likelihood.min_probability)
    fastest = min(searched.prepared.max_pm, searched.prepared.even_pm)
    if (
        not searched.prepared.grid.covers(*across).all()
        or length < max(c.BAND_RATIO * band.width, c.MIN_STREAM_LENGTH)
        or _is_lumpy((s[members] - middle) / length, p[members])
        or len(members) < field.settings.detection.min_stars
        or np.abs(motion := band.motion + band.gradient * middle).max() > fastest
        or _is_rim(searched.prepared, segment, middle, length)
    ):
        return None
    x, y = np.radians(across[:, 0] * field.zoom)
    ra, dec = deproject(x, y, field.ra, field.dec)
    back = -axis_turn(ra, dec, field.ra, field.dec)
    turns, angle = divmod(90 - np.degrees(band.angle + back), 180)
    gradient = turned(band.gradient.ravel(), back) / field.zoom * (-1) ** int(turns)
    figures = {
        **dict(zip(("pmra", "pmdec"), turned(motion.ravel(), back), strict=True)),
        **dict(zip(("pmra_gradient", "pmdec_gradient"), gradient, strict=True)),
        "ra": float(ra),
        "dec": float(dec),
        "position_angle": angle,
        "width": band.width * field.zoom,
        "length": length * field.zoom,
        "distance": segment.distance,
        "n_members": p.sum(),
        "n_stars": len(members),
        "ts": segment.ts,
        "scale": field.scale,
    }
    order = np.argsort(rows := stars.order[segment.stars[members]])
    return Detection(rows[order], figures, p[members][order])
