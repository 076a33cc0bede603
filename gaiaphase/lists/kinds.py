"""Whether a candidate that is not debris is a dwarf, a star cluster or a distant galaxy."""

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools
from gaiaphase.lists.observed import MAX_DISTANCE_ERROR, SIGMAS, Observed, figure
from gaiaphase.model.constants import MODULI
from gaiaphase.sky.crossmatch import Points, best, pairs
from gaiaphase.stellar.population import kiloparsecs
from gaiaphase.stellar.size import physical_size
from gaiaphase.tables.stars import floats, take

DWARF, CLUSTER, EITHER = "dwarf", "cluster", "dwarf or cluster"
INTERCEPT, SLOPE = 0.93, -0.113
"""Tuned by logistic regression on the Local Volume Database's confirmed dwarfs and the Milky Way's
globular clusters: the line between them is log₁₀(r_half / pc) = INTERCEPT + SLOPE M_V."""
FARTHEST = float(kiloparsecs(MODULI[-2:].mean()))
"""Derived: halfway between the last two distances that the search tries, in kpc. A fit beyond this
has run into the end of the range, and a catalogued object beyond it counts as a distant galaxy."""
VAGUE, COMPACT = 0.3, 1.5
"""Tuned by judgement, on no benchmark: a candidate looks like the bright knots of a galaxy if the
relative error of its distance is above the first, so that no old population fits it, and its
half-light radius is below the second, in arcminutes."""
NEIGHBOUR = 2.0
"""Tuned on the suite's random dwarfs: a catalogued galaxy claims candidates at rest out to this
many times its radius."""
DEBRIS_BRIGHTNESS = 28.0
"""Tuned on the rehearsal: streams and the outskirts of the Clouds are fainter than this, in
mag/arcsec² in V, and many dwarfs are brighter."""


def too_bright_for_debris(rows: pa.Table) -> Bools:
    """Whether the mean surface brightness within the half-light radius r, in pc, suggests a dwarf:

    μ_V = M_V + 21.57 + 2.5 log₁₀(2π r²)
    """
    size = physical_size(figure(rows, "r_half"), figure(rows, "distance"))
    with np.errstate(divide="ignore", invalid="ignore"):
        area = 2.5 * np.log10(2 * np.pi * size**2)
    return np.asarray(figure(rows, "m_v") + 21.57 + area < DEBRIS_BRIGHTNESS)


def by_size(rows: pa.Table) -> list[str]:
    """Dwarf or cluster, by the height h above the line between them, and its error:

    h = log₁₀ r − INTERCEPT − SLOPE M_V
    σ² = (σ_θ / θ ln 10)² + (σ_d / d ln 10)² + (SLOPE σ_M)²
    """
    size = physical_size(figure(rows, "r_half"), figure(rows, "distance"))
    with np.errstate(divide="ignore", invalid="ignore"):
        height = np.log10(size) - INTERCEPT - SLOPE * figure(rows, "m_v")
        relative = [figure(rows, f"{n}_error") / figure(rows, n) for n in ("r_half", "distance")]
    assumed = np.where(np.isnan(relative), MAX_DISTANCE_ERROR, relative)
    variance = np.square(assumed / np.log(10)).sum(axis=0)
    error = np.sqrt(variance + (SLOPE * np.nan_to_num(figure(rows, "m_v_error"))) ** 2)
    return list(np.select([height > error, height < -error], [DWARF, CLUSTER], EITHER).tolist())


def extragalactic(rows: pa.Table, objects: pa.Table) -> tuple[Bools, list[str | None]]:
    """Which candidates lie beyond the Milky Way, and the catalogued galaxy beside each of those.

    Such a candidate is at rest within its errors. That alone is not enough, because most satellites
    beyond 150 kpc seem to be at rest too. It must also lie beside a catalogued galaxy, or at the
    far end of the fitted distances, or be compact with no old population.
    """
    seen = Observed.of(rows)
    speed = np.hypot(seen.points.pmra, seen.points.pmdec)
    at_rest = speed < SIGMAS * seen.motion_error
    is_far = (objects["kind"].to_numpy() == "galaxy") | (floats(objects, "distance") > FARTHEST)
    galaxies = objects.filter(is_far)
    centres, radius = Points.of(galaxies), floats(galaxies, "radius")
    own, other = pairs(seen.points, centres, NEIGHBOUR * radius)
    own, other = own[at_rest[own]], other[at_rest[own]]
    host = best(len(seen), own, other, seen.points[own].separation(centres[other]) / radius[other])
    unfitted = seen.distance_error > VAGUE  # False if no distance was fitted at all.
    alone = (seen.distance > FARTHEST) | (unfitted & (figure(rows, "r_half") < COMPACT))
    return at_rest & ((host >= 0) | alone), take(galaxies, host)["name"].to_pylist()
