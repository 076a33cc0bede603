"""The background in motion μ, parallax and flags: a mixture whose weights vary with colour and G.

    b(μ, ϖ, F | G, colour) = Σₖ wₖ(G, colour) Mₖ(μ) Pₖ(ϖ) Πⱼ qₖⱼ^Fⱼ (1 − qₖⱼ)^(1 − Fⱼ)

    Mₖ    quasars at rest, a flat tail, or a Gaussian that is normalised inside the cut
    Pₖ    φ(ϖ − mₖ) / Φ(limit − mₖ), with the parallax ϖ and the star's limit in units of its error
    qₖⱼ   the rate of flag j
    wₖ    linear between the nodes of a coarse colour-magnitude grid

Across a wide or crowded field the disc gives way to the halo, so there wₖ has a factor
exp(tₖ · position), the *tilt*, and the weights are normalised again at each star.

The fit is by expectation-maximisation (Dempster, Laird & Rubin 1977).
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gaiaphase.arrays import Floats, Ints, Singles, quantiles
from gaiaphase.compiled import record
from gaiaphase.compiled.lanes import WIDTH
from gaiaphase.model import constants as c
from gaiaphase.model.gaussians import student_t
from gaiaphase.model.kernels import components as kernels
from gaiaphase.model.kernels.components import DWARF, FIRST_GAUSSIAN, Components, Sample
from gaiaphase.model.stars import Stars


class Densities(NamedTuple):
    """What the mixture says of each star."""

    motion: Floats
    """b(μ | ϖ, flags, G, colour), per (mas/yr)²."""
    parallax_ratio: Floats
    """The density of its parallax and flags in a dwarf, over that in the field."""


@dataclass(frozen=True)
class FieldMixture:
    """The mixture, and the stars that it is for. Motions are in units of the cut."""

    max_pm: float
    sample: Sample
    components: Components
    table: Singles
    """Their log densities, as coefficients. A first guess has none."""

    @classmethod
    def start(
        cls, stars: Stars, weights: Floats, magnitudes: Floats, max_pm: float, *, tilted: bool
    ) -> Self:
        """A first guess: equally likely components, with the Gaussians on a spiral.

        Half of the variance of the motions is within the Gaussians, and half is between them.
        Those far from the mean are likely to be nearby stars, and so start with a parallax.
        """
        count = int(min(max(np.log2(weights.sum() / c.STARS_PER_GAUSSIAN + 1), 1), c.MAX_GAUSSIANS))
        share, size = (weights + 1e-9) / (weights + 1e-9).sum(), FIRST_GAUSSIAN + count
        middle = stars.motion @ share / max_pm
        variance = np.maximum(np.square(stars.motion) @ share / max_pm**2 - middle**2, 0)
        turn, radius = (
            np.pi * (3 - np.sqrt(5)) * np.arange(count),
            np.sqrt(2 * np.arange(count) / count),
        )
        moments, parallax = np.zeros((5, WIDTH)), np.zeros(WIDTH)
        offsets = np.sqrt(variance)[:, None] * radius * [np.cos(turn), np.sin(turn)]
        moments[:2, FIRST_GAUSSIAN:size] = middle[:, None] + offsets
        moments[2::2, FIRST_GAUSSIAN:size] = variance[:, None] / 2
        parallax[FIRST_GAUSSIAN:size] = radius / 2

        flagged = np.count_nonzero(stars.flags, axis=1) / len(stars)
        rates = np.outer(flagged.clip(1e-4, 0.99), np.ones(WIDTH))
        rates[:, DWARF] = np.maximum(flagged * c.MEMBER_FLAG_RATES, 1e-5)

        # Each magnitude has a node for each colour, and one more for the stars that have none.
        known = stars.colour[~np.isnan(stars.colour)]
        colours = np.unique(quantiles(known, c.COLOUR_NODES)) if len(known) else np.zeros(1)
        nodes = len(magnitudes) * (row := len(colours) + 1)
        shares, tilt = (np.zeros((rows, WIDTH), dtype=np.float32) for rows in (nodes + row + 1, 2))
        shares[:nodes, :size] = 1 / size
        at_rest = student_t(stars.covariance, stars.motion) * max_pm**2
        measured = stars.position, stars.motion, at_rest, stars.parallax, stars.parallax_limit
        others = stars.magnitude, stars.colour, stars.flags
        sample = kernels.sample_of(*measured, *others, magnitudes, colours, max_pm, record(c))
        components = Components(size, moments, parallax, rates, shares, tilt, tilted)
        return cls(max_pm, sample, components, tilt[:0])

    def fitted(self, weights: Floats, steps: int) -> Self:
        """The mixture after some steps on the weighted stars, or on a sample of many.

        With responsibilities rᵢₖ, nₖ = Σᵢ rᵢₖ and some pseudo-counts, a step is:

            wₖ ∝ Σᵢ rᵢₖ (the star's share in the node)
            mean, covariance += (moments of the stars) − (moments of the Gaussian inside the cut)
            mₖ += Σᵢ rᵢₖ (ϖᵢ − mₖ + φ(limitᵢ − mₖ) / Φ(limitᵢ − mₖ)) / nₖ
            qₖⱼ = Σᵢ rᵢₖ Fᵢⱼ / nₖ
            tₖ += Σᵢ (rᵢₖ − wᵢₖ) positionᵢ / Σᵢ wᵢₖ positionᵢ²

        The second and third allow for the stars that the cuts hide (Lee & Scott 2012).
        """
        stride = int(weights.sum()) // c.MIXTURE_SAMPLE + 1
        moved = Components._make(map(copy, self.components))
        table = kernels.fit_components(self.sample, weights, stride, steps, moved, record(c))
        return replace(self, components=moved, table=table)

    def densities(self) -> Densities:
        """A dwarf is a component with m = 0 and lower q, but for a few stars like the field's."""
        motion, ratio = kernels.densities(self.sample, self.components, self.table, c.OUTLIERS)
        return Densities(motion / self.max_pm**2, ratio)

    def responsibilities(self, chosen: Ints) -> Singles:
        """(chosen, `WIDTH`): the chance that each of these stars belongs to each component."""
        return kernels.responsibilities(self.sample, self.components, self.table, chosen)
