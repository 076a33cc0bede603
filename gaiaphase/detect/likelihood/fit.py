"""The fast form of the default `Model`: fitting clumps, and evaluating u/b for their stars.

u/b = profile × ratio        ratio = u(μ) × `Background.odds` × the template's ratio
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gaiaphase.arrays import Floats, Ints
from gaiaphase.compiled import record
from gaiaphase.detect.likelihood.clump import Clump
from gaiaphase.detect.likelihood.kernels import clumps as kernels
from gaiaphase.detect.likelihood.kernels.stars import motion_densities, moving_with
from gaiaphase.model import constants as c
from gaiaphase.model import priors
from gaiaphase.model.background import Background, PreparedField
from gaiaphase.model.shapes import unit_plummer
from gaiaphase.sky.tiling import HALF_WIDTH_DEG
from gaiaphase.stellar.motion import KM_S
from gaiaphase.stellar.population import kiloparsecs

_CLUMP = np.dtype(list(Clump.__annotations__.items()), align=True)
_SUMMARY = np.dtype(list(kernels.Summary.__annotations__.items()), align=True)
"""Records with the fields of those named tuples, which the kernels use by name."""


def improve(
    background: Background, clumps: Sequence[Clump], steps: int, *, choose: bool = True
) -> list[Clump]:
    """Choose each clump's template if asked, take some steps uphill, and set its ts.

    Each step is one of Newton's method for λ, and one of expectation-maximisation (Dempster
    et al. 1977) for the rest. A Plummer profile is Student's t with two degrees of freedom, so a
    star has the weight p q in position, with q = 1 / (1 + r²), just as it has p w in motion (Lange,
    Little & Taylor 1989). With offsets (x, y):

        Δ centre = Σ p q (x, y) / Σ p q
        Δ ln a   = (Σ p (2 − 4 q) − ln(a / a₀) / s²) / (⁴⁄₃ Σ p + 1 / s²)
        e₊, e×   = Σ p q (x² − y², 2 x y) / (a² Σ p (1 − q)) × (1 − (`ROUND_BELOW` / Σ p²)²)
        Δ motion = (Σ p w C⁻¹)⁻¹ Σ p ∂ ln u / ∂μ

    a₀ and s are those of the prior. The unobserved part of the profile is filled in with its
    expected stars, so that an edge or a gap does not move the centre or shrink the radius.
    """
    rows, summary = np.array(clumps, _CLUMP), np.empty(len(clumps), _SUMMARY)
    kernels.climb(_surroundings(background), rows, summary, steps, choose, record(c))
    rows["ts"] = 2 * (summary["log_likelihood"] + log_volume(background.field, rows, summary))
    return list(map(Clump._make, rows.tolist()))


def improved(background: Background, clump: Clump, steps: int = c.STEPS) -> Clump:
    """The same for one clump, whose template may be of another set of templates."""
    return improve(background, [clump._replace(template=0)], steps)[0]


def log_volume(field: PreparedField, clumps: NDArray[Any], summary: NDArray[Any]) -> Floats:
    """ln V: Laplace's approximation of the integral over the parameters (Kass & Raftery 1995).

        V = prior × σ²(centre) × σ(ln a) × σ(ln λ) × √|C(motion)| / `REFERENCE_VOLUME`

    The errors follow from Σ p² and Σ p² C⁻¹, which count the certain members. V marks down the
    kinds of clump that chance has the most ways to make, such as a few bright stars in a knot.
    """
    stars, radius, fraction = summary["certain"], clumps["radius"], summary["fraction"]
    on_sky = c.PLUMMER_INFORMATION * stars + 1
    in_motion = (summary["uu"] + 1) * (summary["vv"] + 1) - summary["uv"] ** 2
    return np.asarray(
        np.log(radius**2 / on_sky)
        - 0.5 * np.log(in_motion * on_sky * (stars + 1))
        + priors.log_radius_prior(field, radius)
        + priors.log_richness_prior(clumps["richness"] * fraction)
        + clumps["template_volume"]
        - c.REFERENCE_VOLUME
    )


class Disc(NamedTuple):
    """The stars that a clump is fitted to: those around it that have a similar motion."""

    stars: Ints
    radius: float
    fraction: float
    """f: the share of the clump that lies in the covered part of the disc."""
    odds: Floats
    """Each star's odds of membership."""

    @classmethod
    def of(cls, background: Background, clump: Clump) -> Self:
        field, row = _surroundings(background), np.array([clump], _CLUMP)
        blocks = kernels.gather(field, row, 0, record(c))
        unit, fraction = kernels.unit_odds(field, blocks, row, record(c))
        odds = clump.richness * unit[: len(blocks.stars)].astype(np.float64)
        return cls(blocks.stars, blocks.reach, fraction, odds)


def membership(background: Background, clump: Clump) -> Floats:
    """The probability that each star of the field belongs to a clump."""
    disc, probability = Disc.of(background, clump), np.zeros(len(background.odds))
    probability[disc.stars] = disc.odds / (1 + disc.odds)
    return probability


def template_posterior(background: Background, clump: Clump) -> Floats:
    """The log posterior of each of the background's templates.

    ln P(t) = ln prior(t) + ln p(μ | distance of t) + Σᵢ ln(1 + oddsᵢ(t)) + constant
    """
    field, row = _surroundings(background), np.array([clump._replace(template=0)], _CLUMP)
    blocks = kernels.gather(field, row, 0, record(c))
    return np.asarray(kernels.template_chances(field, blocks, row, 0, record(c))[1])


def comoving(background: Background, motion: Floats, variance: float) -> Ints:
    """The stars of the whole field that may share a (2, 1) motion."""
    stars, margin = background.stars, variance + c.MOTION_MARGIN
    return moving_with(stars.motion, stars.covariance, motion, margin, c.MOTION_CHI2)


def motion_ratio(background: Background, chosen: Ints, motion: Floats, variance: float) -> Floats:
    """u(μ) × `Background.odds` of some stars, for one motion or for one each."""
    stars, about = background.stars, (float(variance), float(background.field.max_pm), record(c))
    density = motion_densities(stars.motion, stars.covariance, chosen, motion, *about)
    return density * background.odds[chosen]


def stars_like(background: Background, clump: Clump) -> tuple[Ints, Floats]:
    """The stars of the whole field that move with a clump, and their ratio under its template."""
    stars = comoving(background, clump.motion, clump.variance)
    ratio = motion_ratio(background, stars, clump.motion, clump.variance)
    return stars, ratio * background.templates.of(stars, clump.template)


def normalised(background: Background, motion: Floats, variance: float) -> Background:
    """The background for objects of one motion, corrected by the field's stars of that motion.

    Each template's ratio is divided by the `Diagram.surplus` of those stars, and then by

        Z = Σᵢ (1 − pᵢ) ratioᵢ / area

    Both are 1 if the background is right. An uneven field has enough stars to measure them, and
    needs to, because an error of a tenth outweighs a faint dwarf there. Z is kept from falling
    below 1, since the sum falls short where the field has no star at all.
    """
    field, templates = background.field, background.templates
    if not field.is_uneven:
        return background
    stars, weights = comoving(background, motion, variance), background.weights
    moving = motion_ratio(background, stars, motion, variance) * background.unexplained[stars]
    moving /= field.grid.area()
    surplus = field.diagram.surplus(stars, moving * weights.sum(), weights)
    ratio = templates.ratio / surplus.astype(np.float32)[:, None]
    sums = np.bincount(templates.cells[stars], moving, len(ratio)).astype(np.float32)
    ratio /= np.maximum(sums @ ratio, 1)
    return replace(background, templates=replace(templates, ratio=ratio))


def best_amplitudes(
    odds: Floats, totals: Sequence[float], start: Sequence[float], most: Floats | float = np.inf
) -> tuple[Floats, float]:
    """The amplitudes of a few fixed components that maximise ln L, and that maximum.

        ln L = Σᵢ ln(1 + Σₖ aₖ oddsₖᵢ) − Σₖ aₖ totalₖ        0 ≤ aₖ ≤ most

    ln L is concave, so this is Newton's method, with any step that overshoots halved.
    """

    def log_likelihood(amplitudes: Floats) -> float:
        return float(np.log1p(amplitudes @ odds).sum() - amplitudes @ totals)

    best = np.clip(start, 0, most)
    value, gain = log_likelihood(best), np.inf
    while gain > c.TOLERANCE:
        shares = odds / (1 + best @ odds)
        slope = shares.sum(axis=1) - totals
        free = np.flatnonzero(np.where(slope > 0, best < most, best > 0))
        step, information = np.zeros(len(best)), shares[free] @ shares[free].T
        information += np.diag(1e-6 * information.diagonal() + 1e-12)
        step[free] = np.linalg.solve(information, slope[free])
        gain = 0.0
        for length in 0.5 ** np.arange(40):
            tried = np.clip(best + length * step, 0, most)
            if (higher := log_likelihood(tried)) >= value:
                best, value, gain = tried, higher, higher - value
                break
    return best, value


def least_reach(background: Background) -> float:
    """The least radius of the disc in which a clump is fitted."""
    return min(c.MIN_REACH, _radius_holding(background, c.REACH_STARS))


def _radius_holding(background: Background, stars: float) -> float:
    return float(np.sqrt(stars * background.field.grid.area() / (np.pi * len(background.odds))))


def _surroundings(background: Background) -> kernels.Surroundings:
    field, stars, templates = background.field, background.stars, background.templates
    nearness = 1 / kiloparsecs(templates.modulus)
    return kernels.Surroundings(
        position=stars.position,
        motion=stars.motion,
        covariance=stars.covariance,
        odds=background.odds,
        cells=templates.cells,
        ratio=templates.ratio,
        template_prior=templates.prior,
        nearness=nearness,
        km_s=KM_S,
        mask=field.grid.bordered,
        frame=field.grid.frame,
        reflex=field.reflex,
        max_pm=float(field.max_pm),
        usual_radius=field.scale.usual_radius,
        least_reach=least_reach(background),
        ample_reach=_radius_holding(background, c.CROWDED_STARS) if field.is_crowded else np.inf,
        half_width=HALF_WIDTH_DEG,
        few_points=unit_plummer(c.FEW_POINTS),
        many_points=unit_plummer(c.MANY_POINTS),
    )
