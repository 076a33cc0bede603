"""Background stars and quasars that pass the default cuts, with no structure on a field's scale."""

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Floats
from gaiaphase.detect.depth import WIDE_G_LIMIT, WIDE_STARS
from gaiaphase.limits import check_angle, check_count
from gaiaphase.mocks import galaxy
from gaiaphase.mocks.observe import draw_errors, measure, passes, star_table
from gaiaphase.releases import DEFAULT_RELEASE
from gaiaphase.settings import Cuts
from gaiaphase.sky.frames import GALACTIC_AXES, sky_axes
from gaiaphase.sky.projection import deproject
from gaiaphase.sky.tiling import HALF_WIDTH, half_width
from gaiaphase.stellar.extinction import extinction
from gaiaphase.stellar.survey import G_LIMIT, Survey, survey
from gaiaphase.tables.stars import floats

MAX_FIELD_STARS = 20_000_000
MAX_WIDE_DRAWN = 1_500_000

_QUASARS = 170.0  # in a field without dust
_QUASAR_SLOPE = 0.45  # dex per magnitude
_MAX_QUASAR_SHARE = 0.15
_CHUNK = 16_384  # stars drawn at once, few enough to stay in the processor's cache


def draw_field(
    ra: float,
    dec: float,
    n_stars: int,
    rng: np.random.Generator,
    *,
    release: str | None = DEFAULT_RELEASE,
) -> pa.Table:
    """Draw one field of disc stars, halo stars and quasars.

    Parameters
    ----------
    ra, dec
        The centre, in degrees. It sets the motions, magnitudes, colours and errors.
    n_stars
        The exact number of stars. All pass the default cuts.
    rng
        The source of random numbers.
    release
        The Gaia release whose errors and depth the stars get.

    Returns
    -------
    A star table that evenly fills the gnomonic square abs(x), abs(y) < 0.0175.
    """
    ra, dec = check_angle("ra", ra), check_angle("dec", dec)
    check_count("n_stars", n_stars, MAX_FIELD_STARS)
    # The margin keeps a star inside after the rounding of a projection there and back.
    x, y = rng.uniform(-1, 1, (2, n_stars)) * (HALF_WIDTH - 1e-12)
    return draw_background(*deproject(x, y, ra, dec), max(n_stars, 1), rng, release=release)


def draw_wide_field(
    ra: float, dec: float, scale: int, density: float, rng: np.random.Generator, release: str | None
) -> pa.Table:
    """The stars that a wide field keeps, where a 2° field holds `density`.

    Where that would take over `MAX_WIDE_DRAWN` stars, only a square in its middle is filled.
    """
    total = density * (scale / 2) ** 2
    share, tables = min(MAX_WIDE_DRAWN / total, 1), []
    for size in np.diff([*range(0, count := round(total * share), 8 * _CHUNK), count]):
        x, y = rng.uniform(-1, 1, (2, size)) * (half_width(scale) * np.sqrt(share) - 1e-12)
        stars = draw_background(
            *deproject(x, y, ra, dec), density, rng, release=release, afresh=True
        )
        tables.append(stars.filter(floats(stars, "phot_g_mean_mag") < WIDE_G_LIMIT))
    g = floats(stars := pa.concat_tables(tables), "phot_g_mean_mag")
    return stars.take(np.sort(np.argsort(g, kind="stable")[: round(WIDE_STARS * share)]))


def draw_background(
    ra: Floats,
    dec: Floats,
    density: float | Floats,
    rng: np.random.Generator,
    *,
    release: str | None,
    afresh: bool = False,
) -> pa.Table:
    """A star table with one source that passes the default cuts at each position.

    `density` is the number of sources in a field there, which sets the share of quasars.
    `afresh` is that of `galaxy.draw_stars`.
    """
    gaia, densities = survey(release), np.broadcast_to(density, ra.shape)
    chunks = (slice(start, start + _CHUNK) for start in range(0, max(len(ra), 1), _CHUNK))
    return pa.concat_tables(
        _draw(ra[at], dec[at], densities[at], gaia, rng, afresh) for at in chunks
    )


def _draw(
    ra: Floats, dec: Floats, density: Floats, gaia: Survey, rng: np.random.Generator, afresh: bool
) -> pa.Table:
    icrs = sky_axes(ra, dec)
    axes, factors = GALACTIC_AXES @ icrs, gaia.error_factors(icrs[2])
    toward = galaxy.sight_lines(axes[2])
    dimming, redder = extinction(0.6, galaxy.reddening(axes[2, 2]), galaxy.FLAT_LAW)
    share = _QUASARS * 10 ** (-_QUASAR_SLOPE * dimming) / density
    is_quasar = rng.random(len(ra)) < np.minimum(share, _MAX_QUASAR_SHARE)

    # Each position is drawn again until it passes, so the cuts leave no mark on the density.
    cuts, result = Cuts(), np.empty((9, len(ra)))
    for quasars in (False, True):
        waiting = np.flatnonzero(is_quasar == quasars)
        while len(waiting):
            # The last few positions get several tries in a round, which saves rounds.
            at = np.repeat(waiting, max(1, min(16, 1024 // len(waiting))))
            true = np.zeros((3, len(at)))
            if quasars:
                g = G_LIMIT - rng.exponential(1 / (_QUASAR_SLOPE * np.log(10)), len(at))
                bp_rp = rng.normal(0.6, 0.17, len(at)) + redder[at]
            else:
                drawn = galaxy.draw_stars(toward.take(at, 1), gaia, rng, afresh=afresh)
                component, distance, g, bp_rp = drawn
                true[0] = 1 / distance
                true[1:] = galaxy.draw_motions(component, distance, axes.take(at, 2), rng)
            seen = rng.random(len(at)) < gaia.completeness(g)
            errors = draw_errors(g, factors.take(at, 1), gaia, rng)
            measured = measure(true, errors, rng)
            good = np.flatnonzero(seen & passes(measured, errors, cuts))
            good = good[np.diff(at[good], prepend=-1) > 0]
            done = at[good]
            for row, values in zip(result, (*measured, *errors, g, bp_rp), strict=True):
                row[done] = values[good]
            waiting = np.delete(waiting, np.searchsorted(waiting, done))
    spread = rng.normal(0, 0.05, len(ra))  # of colour at one magnitude, from age and metals
    return star_table(ra, dec, result[:3], result[3:7], result[7], result[8] + spread, rng)
