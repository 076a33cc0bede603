"""A mock stellar stream, and the stars that Gaia would list for it."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from gaiaphase.errors import InputError
from gaiaphase.limits import check_range
from gaiaphase.mocks.dwarf import LIMITS, MAX_STARS, Dwarf, draw_dwarf
from gaiaphase.releases import DEFAULT_RELEASE
from gaiaphase.sky.frames import great_circle, sky_axes, turned
from gaiaphase.sky.projection import angles, unit_vectors
from gaiaphase.tables.stars import by_name, floats

STREAM_LIMITS = {
    **{name: LIMITS[name] for name in ("ra", "dec")},
    "linear_density": (0, 100_000, ""),
    "width": (0.001, 10, "deg"),
    "length": (0.01, 360, "deg"),
    **{name: LIMITS[name] for name in ("distance", "position_angle", "pmra", "pmdec")},
    **dict.fromkeys(("pmra_gradient", "pmdec_gradient"), (-10, 10, "mas / (deg yr)")),
    "dispersion": LIMITS["dispersion"],
}
"""The lowest value, highest value and unit of each parameter."""


@dataclass(frozen=True)
class Stream:
    """An even ridge of old stars along a great circle. Quantities are converted to the units below.

    Attributes
    ----------
    ra, dec
        Its middle, in degrees.
    linear_density
        Stars for each degree of its length: those that Gaia lists, with the default parallax cut.
    width, length
        The Gaussian σ across it, and its whole length, in degrees.
    distance
        From the Sun, in kpc.
    position_angle
        Its direction at the middle, in degrees from north through east.
    pmra, pmdec
        The motion at the middle, in mas/yr. Its parts along and across the stream hold elsewhere.
    pmra_gradient, pmdec_gradient
        What is added to that for each degree in that direction.
    dispersion
        Of the velocities along each axis, in km/s.
    """

    ra: float
    dec: float
    linear_density: float
    width: float
    length: float
    distance: float
    position_angle: float = 0.0
    pmra: float = 0.0
    pmdec: float = 0.0
    pmra_gradient: float = 0.0
    pmdec_gradient: float = 0.0
    dispersion: float = 5.0

    def __post_init__(self) -> None:
        for name, limits in STREAM_LIMITS.items():
            object.__setattr__(self, name, check_range(name, getattr(self, name), *limits))
        if self.linear_density * self.length > MAX_STARS:
            raise InputError(f"linear_density: at most {MAX_STARS:,} stars can be drawn in all")


def draw_stream(
    stream: Stream,
    rng: np.random.Generator,
    *,
    release: str | None = DEFAULT_RELEASE,
    ebv: float = 0.0,
    passbands: str | None = None,
) -> pa.Table:
    """Draw the stars of a stream, as a star table whose motions are uncut.

    The options are those of `draw_dwarf`. The errors are those at the stream's middle.
    """
    at_rest = Dwarf(stream.ra, stream.dec, 0, 0.1, stream.distance, stream.dispersion)
    count = int(rng.poisson(stream.linear_density * stream.length))
    stars = draw_dwarf(
        at_rest, rng, release=release, n_observed=count, ebv=ebv, passbands=passbands
    )
    along, across = (
        rng.uniform(-1, 1, count) * stream.length / 2,
        rng.normal(0, stream.width, count),
    )

    frame = great_circle(stream.ra, stream.dec, stream.position_angle)
    ra, dec = angles(unit_vectors(along, across) @ frame)
    pmra = stream.pmra + stream.pmra_gradient * along
    pmdec = stream.pmdec + stream.pmdec_gradient * along
    in_frame = turned(np.array([pmra, pmdec]), np.radians(stream.position_angle - 90))
    velocity = frame.T @ np.einsum("an,acn->cn", in_frame, sky_axes(along, across)[:2])
    pmra, pmdec = np.einsum("cn,acn->an", velocity, sky_axes(ra, dec)[:2])
    moved = {"pmra": floats(stars, "pmra") + pmra, "pmdec": floats(stars, "pmdec") + pmdec}
    return pa.table(by_name(stars) | {"ra": ra, "dec": dec} | moved, stars.schema)
