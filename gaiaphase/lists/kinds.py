"""What a clump that is no debris most likely is: a dwarf, a star cluster or a distant galaxy."""

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools, Floats
from gaiaphase.lists.observed import DISTANCE_ERROR, SIGMAS, Observed, figure
from gaiaphase.sky.crossmatch import Points, best, pairs
from gaiaphase.tables.stars import floats, take

DWARF, CLUSTER, EITHER = "dwarf", "cluster", "dwarf or cluster"
INTERCEPT, SLOPE = 0.93, -0.113
"""Tuned by logistic regression on the Local Volume Database's confirmed dwarfs and the Milky Way's
globular clusters: the line between them is log₁₀(r_half / pc) = INTERCEPT + SLOPE M_V."""
OVERLAP = 0.1
"""Tuned: the two classes mix within so many dex of that line."""
FRAME = 0.03
"""Tuned: mas/yr, the systematic error of a mean motion in Gaia."""
FARTHEST, VAGUE = 265.0, 0.3
"""Tuned: a fit beyond so many kpc is at the end of the likelihood's range, and one with so large a
relative error has found no old population."""
COMPACT = 1.5
"""Tuned: arcminutes of half-light radius, the size of a galaxy's bright knots taken together."""
BEYOND, NEIGHBOUR, MAX_MARGIN = 450.0, 2.0, 1.0
"""Tuned: a galaxy past so many kpc is no satellite. It claims clumps at rest out to so many of its
radii, but at most so many degrees past the first."""
DEBRIS_BRIGHTNESS = 28.0
"""Tuned: mag/arcsec² in V. Streams and the Clouds' outskirts are fainter, many dwarfs brighter."""


def physical_size(rows: pa.Table) -> Floats:
    """The half-light radius in pc."""
    return 1000 * figure(rows, "distance") * np.radians(figure(rows, "r_half") / 60)


def too_bright_for_debris(rows: pa.Table) -> Bools:
    """By the mean surface brightness within the half-light radius r, in pc:

    μ_V = M_V + 21.57 + 2.5 log₁₀(2π r²)
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        area = 2.5 * np.log10(2 * np.pi * physical_size(rows) ** 2)
    return np.asarray(figure(rows, "m_v") + 21.57 + area < DEBRIS_BRIGHTNESS)


def by_size(rows: pa.Table) -> list[str]:
    """Dwarf or cluster, by the height h above the line between them, and its error:

    h = log₁₀ r − INTERCEPT − SLOPE M_V
    σ² = OVERLAP² + (σ_θ / θ ln 10)² + (σ_d / d ln 10)² + (SLOPE σ_M)²
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        height = np.log10(physical_size(rows)) - INTERCEPT - SLOPE * figure(rows, "m_v")
        shares = [figure(rows, f"{n}_error") / figure(rows, n) for n in ("r_half", "distance")]
    terms = [*np.nan_to_num(shares, nan=DISTANCE_ERROR, posinf=9) / np.log(10)]
    terms.append(SLOPE * np.nan_to_num(figure(rows, "m_v_error")))
    error = np.sqrt(OVERLAP**2 + np.square(terms).sum(axis=0))
    return list(np.select([height > error, height < -error], [DWARF, CLUSTER], EITHER).tolist())


def extragalactic(rows: pa.Table, objects: pa.Table) -> tuple[Bools, list[str | None]]:
    """Which candidates lie beyond the Milky Way, and the catalogued galaxy beside each of those.

    They are at rest within the errors, and are beside such a galaxy, or at the far end of the
    fitted distances, or compact with no old population. Rest alone is not enough, for most
    satellites past 150 kpc seem to be at rest too.
    """
    seen = Observed.of(rows)
    speed = np.hypot(seen.points.pmra, seen.points.pmdec)
    at_rest = speed < SIGMAS * np.hypot(seen.motion_error, FRAME)
    is_far = (objects["kind"].to_numpy() == "galaxy") | (floats(objects, "distance") > BEYOND)
    galaxies = objects.filter(is_far)
    centres, radius = Points.of(galaxies), floats(galaxies, "radius")
    own, other = pairs(seen.points, centres, np.minimum(NEIGHBOUR * radius, radius + MAX_MARGIN))
    own, other = own[at_rest[own]], other[at_rest[own]]
    host = best(len(seen), own, other, seen.points[own].separation(centres[other]) / radius[other])
    unfitted = seen.distance_error > VAGUE  # With no photometry, none was looked for.
    alone = (seen.distance > FARTHEST) | (unfitted & (figure(rows, "r_half") < COMPACT))
    return at_rest & ((host >= 0) | alone), take(galaxies, host)["name"].to_pylist()
