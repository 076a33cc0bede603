"""Maximising the likelihood of many clumps at once, and the statistic that ranks them."""

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.compiled import record
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood import priors
from gaiaphase.detect.likelihood.background import Background, PreparedField
from gaiaphase.detect.likelihood.loops.clump_loops import climb
from gaiaphase.detect.likelihood.signal import Clumps


def improve(
    background: Background, clumps: Clumps, steps: int, *, choose: bool = True, uniform: bool = True
) -> Clumps:
    """Choose each clump's template, if asked; take some steps uphill; and set its ts.

    A `uniform` part takes the outskirts of a clump that is still too small, so it comes in late.

    A step is one of `amplitudes`, and one of expectation-maximisation (Dempster et al. 1977).
    A Plummer profile is Student's t with two degrees of freedom, so a star has the weight p q in
    position, as it has p w in motion (Lange, Little & Taylor 1989). With offsets (x, y):

        Δ centre = k Σ p q (x, y) / Σ p q
        Δ ln a   = (Σ p (2 − 4 q) − ln(a / a₀) / s²) / (⁴⁄₃ Σ p / k + 1 / s²)
        e₊, e×   = Σ p q (x² − y², 2 x y) / (a² Σ p (1 − q)) × (1 − (`ROUND_BELOW` / Σ p²)²)
        Δ motion = k (Σ p w C⁻¹)⁻¹ Σ p gradient

    a₀ and s are the prior's. k = √(Σ p / Σ p²) lengthens the step where memberships are uncertain.
    The unobserved part of the profile is filled in with its expected stars, so that an edge or a
    gap does not move the centre or shrink the radius.
    """
    parameters = clumps.parameters()
    sums = climb(background.surroundings, parameters, steps, choose, uniform, record(c)).T
    clumps = Clumps.from_parameters(parameters)
    clumps.ts[:] = 2 * (sums[0] + log_volume(background.field, clumps, sums[1:5], sums[5]))
    return clumps


def amplitudes(
    sums: Floats, first: Floats, second: Floats, total_a: Floats | float, total_b: Floats | float
) -> tuple[Floats, Floats]:
    """One step of Newton's method for the amplitudes of two components; neither becomes negative.

        ln L = Σᵢ ln(1 + first × Aᵢ + second × Bᵢ) − first × ∫A − second × ∫B

    With aᵢ = Aᵢ / (1 + first × Aᵢ + second × Bᵢ), and bᵢ alike, `sums` has the rows Σa, Σb, Σa²,
    Σab and Σb². The gradient is Σa − ∫A and Σb − ∫B, and the last three are minus the Hessian.
    """
    a, b, aa, ab, bb = sums
    aa, bb, slope_a, slope_b = aa + 1e-12, bb + 1e-12, a - total_a, b - total_b
    change = (aa * slope_b - ab * slope_a) / (aa * bb - c.NEWTON_DAMPING * ab * ab)
    change = np.maximum(change, -second)
    own = (slope_a - ab * change) / aa
    # From above, Newton's method overshoots. A fall is held to what a Poisson mean would do.
    own = np.where(own < 0, own * first / (first - own), own)
    return np.maximum(first + own, c.MIN_RICHNESS), second + change


def log_volume(field: PreparedField, clumps: Clumps, certain: Floats, fraction: Floats) -> Floats:
    """ln V: Laplace's approximation of the integral over the parameters (Kass & Raftery 1995).

        V = prior × σ²(centre) × σ(ln a) × σ(ln λ) × √|C(motion)| / `REFERENCE_VOLUME`

    The errors follow from Σ p² and Σ p² C⁻¹, the `certain` members. V marks down the kinds of clump
    for which chance has the most tries, such as a few bright stars in a knot.
    """
    stars, uu, uv, vv = certain
    information = c.PLUMMER_INFORMATION * stars + 1
    return np.asarray(
        np.log(clumps.radius**2 / information)
        - 0.5 * np.log(((uu + 1) * (vv + 1) - uv * uv) * information * (stars + 1))
        + priors.log_radius_prior(field, clumps.radius)
        + priors.log_richness_prior(clumps.richness * fraction)
        + priors.log_fraction_prior(fraction)
        + clumps.template_volume
        - c.REFERENCE_VOLUME
    )
