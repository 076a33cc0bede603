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
from typing import Self

import numpy as np
from numpy.polynomial.polynomial import polyval

from gaiaphase.arrays import Floats, Ints, Singles, quantiles
from gaiaphase.compiled import record
from gaiaphase.compiled.lanes import WIDTH
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.data import EXTRAGALACTIC, Stars
from gaiaphase.detect.likelihood.loops import mixture_loops as loops
from gaiaphase.detect.likelihood.loops.mixture_loops import DWARF, QUASARS, Components, Sample


@dataclass(frozen=True)
class FieldMixture:
    """The mixture, and the stars that it is for. Motions are in units of the cut."""

    max_pm: float
    magnitudes: Floats
    colours: Floats
    """Of the nodes. Each magnitude has a further node, for stars with no colour."""
    sample: Sample
    components: Components
    table: Singles
    """Their log densities, as coefficients. A start has none."""

    @classmethod
    def start(cls, stars: Stars, weights: Floats, max_pm: float, *, tilted: bool) -> Self:
        """A first guess: Gaussians on a spiral round the mean motion."""
        count = int(min(max(np.log2(weights.sum() / c.STARS_PER_GAUSSIAN + 1), 1), c.MAX_GAUSSIANS))
        share, steps, size = (weights + 1e-9) / (weights + 1e-9).sum(), np.arange(count), count + 2
        middle = stars.motion @ share / max_pm
        variance = np.maximum(np.square(stars.motion) @ share / max_pm**2 - middle**2, 0)
        turn, radius = c.START_TURN * steps, c.START_RADIUS * np.sqrt(steps / count)
        moments, parallax = np.zeros((5, WIDTH)), np.zeros(WIDTH)
        offsets = np.sqrt(variance)[:, None] * radius * [np.cos(turn), np.sin(turn)]
        moments[:2, 2:size] = middle[:, None] + offsets
        moments[2::2, 2:size] = np.outer(variance, polyval(radius, c.START_VARIANCE))
        (quasars, tail, rest), (near, nearer) = c.START_WEIGHTS, c.START_PARALLAX
        parallax[1], parallax[2:size] = near, nearer * radius

        flagged = np.count_nonzero(stars.flags, axis=1) / len(stars)
        rates, (factor, most) = (
            np.outer(flagged.clip(1e-4, 0.99), np.ones(WIDTH)),
            c.START_QUASAR_FLAGS,
        )
        rates[EXTRAGALACTIC, QUASARS] = min(factor * rates[EXTRAGALACTIC, QUASARS], most)
        rates[:, DWARF] = np.maximum(flagged * c.MEMBER_FLAG_RATES, 1e-5)

        known = stars.colour[~np.isnan(stars.colour)]
        magnitudes = np.unique(quantiles(stars.magnitude, c.MAGNITUDE_NODES))
        colours = np.unique(quantiles(known, c.COLOUR_NODES)) if len(known) else np.zeros(1)
        nodes = len(magnitudes) * (row := len(colours) + 1)
        shares, tilt = (np.zeros((rows, WIDTH), dtype=np.float32) for rows in (nodes + row + 1, 2))
        shares[:nodes, :size] = [quasars, tail, *[rest / count] * count]
        measured = stars.position, stars.motion, stars.covariance, stars.parallax
        others = stars.parallax_limit, stars.magnitude, stars.colour, stars.flags
        sample = loops.sample_of(*measured, *others, magnitudes, colours, max_pm, record(c))
        components = Components(size, moments, parallax, rates, shares, tilt, tilted)
        return cls(max_pm, magnitudes, colours, sample, components, tilt[:0])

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
        stride = (
            max(int(weights.sum()), len(weights) // c.MAX_SAMPLE_FACTOR) // c.MIXTURE_SAMPLE + 1
        )
        moved = Components._make(map(copy, self.components))
        table = loops.fit_components(self.sample, weights, stride, steps, moved, record(c))
        return replace(self, components=moved, table=table)

    def odds(self) -> Floats:
        """For each star, a dwarf's density in parallax and flags over b, per (mas/yr)².

        A dwarf's stars are a component with m = 0 and lower q, but for a few like the field's.
        """
        odds = loops.dwarf_odds(self.sample, self.components, self.table, c.ASTROMETRIC_OUTLIERS)
        odds *= self.max_pm**2
        return odds

    def responsibilities(self, chosen: Ints) -> Singles:
        """(chosen, `WIDTH`): the chance that each of these stars belongs to each component."""
        return loops.responsibilities(self.sample, self.components, self.table, chosen)
