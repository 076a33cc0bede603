"""The kernels of `measure`, held to `Model`."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

from gaiaphase.detect.likelihood.figures import uncertainties
from gaiaphase.measurement import tuning as t
from gaiaphase.measurement.posterior import Point, Posterior
from gaiaphase.measurement.products import log_factors
from gaiaphase.measurement.sampling import _start
from gaiaphase.model import constants as c
from gaiaphase.model.likelihood import Model
from gaiaphase.model.shapes import Plummer
from gaiaphase.model.terms import DEFAULT_TERMS, Motion, Parallax, Term
from gaiaphase.stellar.population import kiloparsecs
from gaiaphase.tables.stars import floats
from tests.detect.likelihood_support import DWARF, background
from tests.measurement.support import IMAGED, flat_stars, hypothesis_of
from tests.measurement.velocities import Velocity, with_velocities

TILTED = replace(IMAGED, r_half=5, ellipticity=0.5, position_angle=30)


class Truncated(Plummer):
    def profile(self, square):
        return super().profile(square) * (square < c.EXTENT**2)

    def observed(self, grid, **parameters):
        return super().observed(grid, **parameters) * c.EXTENT**2 / (1 + c.EXTENT**2)


class PartlyExponential(Plummer):
    def __init__(self, share):
        self.share = share

    def profile(self, square):
        exponential = 1.678**2 / 2 * np.exp(-1.678 * np.sqrt(square))
        return (1 - self.share) * super().profile(square) + self.share * exponential


class MixedTemplates(Term):
    def __init__(self, shares):
        self.shares = shares

    def log_ratio(self, stars):
        templates = self.background.templates
        return np.log(templates.ratio[templates.cells[stars.index]] @ self.shares)


def sky(members, has_gap):
    stars = with_velocities(background(), flat_stars()[:members], share=0.5)
    return stars.filter(floats(stars, "dec") < DWARF.dec + (0.06 if has_gap else 90))


@pytest.mark.parametrize(("members", "has_gap"), [(6, False), (75, True)])
def test_the_summands_of_the_evidence_are_the_models_likelihood(members, has_gap, monkeypatch):
    """With 75 members the kernel's products overflow, and are folded into logarithms."""
    monkeypatch.setattr(t, "MIN_RATIO", 1e-4)
    evidence = hypothesis_of(TILTED, sky(members, has_gap)).evidence
    trials, summands = evidence.trials, evidence.log_summands(evidence.richness)
    got = summands - np.log(trials.prior / t.PROFILES)[:, None]
    profiles = {name: values[:, None] for name, values in evidence.profiles.items()}
    for trial in np.argsort(-summands.max(axis=1))[[0, 1, 20, 100]]:
        part = trials.starts.searchsorted(trial, side="right") - 1
        terms = Motion(), Parallax(), MixedTemplates(trials.mix[:, part])
        motion = dict(zip(("pmra", "pmdec"), trials.motion[:, trial], strict=True))
        wanted = Model(evidence.background, Truncated(), terms).log_likelihood(
            evidence.richness[:, None], **profiles, **motion, dispersion=trials.blur[part] ** 0.5
        )
        assert got[trial] == pytest.approx(wanted, abs=0.2, rel=0.002)


@pytest.mark.parametrize("members", [6, 75])
def test_a_blank_place_with_the_targets_own_stars_has_its_bayes_factor(members):
    hypothesis = hypothesis_of(TILTED, sky(members, has_gap=False))
    evidence, field = hypothesis.evidence, hypothesis.background.field
    own, count = evidence.pool[: evidence.inside], evidence.inside
    density = field.grid.at_stars(hypothesis.background.density)[own]
    places = np.tile(np.vstack([field.stars.position[:, own], 1 / density]), 2)
    sets = np.tile(np.arange(count), 2), places, np.array([0, count, count, 2 * count])
    model = evidence.packed(evidence.richness), (c.EXTENT**2, t.MIN_ODDS), evidence.trials.prior
    got = log_factors(
        evidence.rows, *sets, *model, expected := evidence.richness * evidence.fraction
    )
    empty = logsumexp(-expected) - np.log(t.PROFILES)
    assert got == pytest.approx([hypothesis.log_bayes, empty, hypothesis.log_bayes], abs=1e-3)


@pytest.mark.parametrize("terms", [(), (Velocity(),)], ids=["default", "velocity"])
@pytest.mark.parametrize("has_gap", [False, True])
def test_the_posteriors_likelihood_and_odds_are_the_models(terms, has_gap):
    hypothesis, rng = hypothesis_of(TILTED, sky(75, has_gap), terms=terms), np.random.default_rng(0)
    fit = hypothesis.test(rng).fit
    posterior = Posterior(fit, errors := uncertainties(fit), hypothesis.priors, terms)
    walkers = _start(posterior, errors, rng)[:8]
    log_likelihood, fraction, odds = posterior.likelihood(walkers, keep=True)
    assert posterior.is_free and (fraction.mean() < 0.93) == has_gap
    assert c.FREEDOM % 2 == 0, "the kernels take whole powers"

    at, named = Point.of(walkers), posterior.parameters(walkers)
    named["distance"] = kiloparsecs(at.modulus - at.shift)
    for number, share in enumerate(at.exponential):
        model = Model(fit.fitted, PartlyExponential(share), (*DEFAULT_TERMS, *terms))
        own = {name: values[number] for name, values in named.items()}
        wanted = model.odds(**own)
        assert odds[number] == pytest.approx(wanted[posterior.stars], rel=0.01, abs=1e-3)
        assert np.delete(wanted, posterior.stars).max() < 0.1
        assert log_likelihood[number] == pytest.approx(model.log_likelihood(**own), abs=1)
