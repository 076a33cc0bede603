"""What every term and every shape must do. Add a new one to `TERMS` or to `SHAPES`."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from gaiaphase import GaiaphaseError, InputError, Model, Term
from gaiaphase.model import constants as c
from gaiaphase.model.likelihood import marginalise
from gaiaphase.model.shapes import Plummer, Ridge, Slope, Step
from gaiaphase.model.terms import Motion, Parallax, Photometry, StreamMotion, inside_cut
from tests.detect.likelihood_support import background, fitted_background, with_columns


class WellMeasured(Term):
    """A term as a user would write it: members have a lower RUWE than the field's stars."""

    columns = ("ruwe",)

    def log_ratio(self, stars, usual_ruwe):
        return stats.norm.logpdf(stars["ruwe"], usual_ruwe, 0.08) - FIELD_RUWE.logpdf(stars["ruwe"])


FIELD_RUWE = stats.norm(1.05, 0.1)
WARM = {"pmra": -1.0, "pmdec": -2.0, "dispersion": 1.0}
ALONG = {"pmra_gradient": 0.3, "pmdec_gradient": -0.2, "x0": 0.1, "y0": 0, "position_angle": 30}
OLD = {"distance": 30.0, "metallicity": -1.9, "reddening": 0.07}
TERMS = [
    (Motion(), WARM),
    (StreamMotion(), WARM | ALONG),
    (Parallax(), {}),
    (Photometry(), OLD),
    (WellMeasured(), {"usual_ruwe": 1.0}),
]
ELLIPSE = {"x0": 0.7, "y0": -0.2, "r_half": 0.2, "ellipticity": 0.6, "position_angle": 60.0}
SHAPES = [
    (Plummer(), ELLIPSE),
    (Ridge(), {"x0": 0.2, "y0": 0.1, "position_angle": 25.0, "width": 0.1, "slope": 0.4}),
    (Slope(), {"position_angle": 200.0, "scale_length": 0.7}),
    (Step(), {"position_angle": 70.0, "edge": 0.3}),
]


def each(pairs, name):
    return pytest.mark.parametrize((name, "at"), pairs, ids=[type(a).__name__ for a, _ in pairs])


@pytest.fixture(scope="module")
def fitted():
    stars, rng = background(30_000), np.random.default_rng(0)
    ruwe = np.where(rng.random(len(stars)) < 0.3, np.nan, FIELD_RUWE.rvs(len(stars), rng))
    return fitted_background(with_columns(stars, ruwe=ruwe))


@each(TERMS, "term")
def test_a_terms_ratio_averages_one_over_the_fields_stars(fitted, term, at):
    """⟨u/b⟩ = ∫ u = 1, as far as the fitted background is the true one."""
    ratio = np.exp(term.for_field(fitted).evaluate(fitted.stars, at))
    assert ratio.mean() == pytest.approx(1, abs=0.12) and ratio.std() > 0.1


@each([pair for pair in TERMS if pair[1]], "term")
def test_a_term_takes_many_values_of_a_parameter_at_once(fitted, term, at):
    term, stars = term.for_field(fitted), fitted.stars.take(np.arange(0, 20_000, 500))
    for name, value in at.items():
        values = value + np.array([[0.0], [0.03]])
        singly = [term.evaluate(stars, at | {name: one}) for one in values.ravel()]
        assert term.evaluate(stars, at | {name: values}) == pytest.approx(np.array(singly))


@each([pair for pair in TERMS if pair[0].columns], "term")
def test_a_term_ignores_a_star_without_its_columns(fitted, term, at):
    logs = term.for_field(fitted).evaluate(fitted.stars, at)
    lacking = np.isnan([fitted.stars[name] for name in term.columns]).any(axis=0)
    assert lacking.any() and (logs[lacking] == 0).all() and (logs[~lacking] != 0).all()


@pytest.mark.parametrize("result", [lambda n: np.full(n, np.nan), lambda n: np.zeros(n + 1)])
def test_a_term_that_gives_nonsense_is_named(fitted, result):
    class Faulty(Term):
        def log_ratio(self, stars):
            return result(len(stars))

    with pytest.raises(GaiaphaseError, match=r"Faulty\.log_ratio: must give one number"):
        Faulty().evaluate(fitted.stars, {})


@pytest.mark.parametrize("mean", [(0.2, -0.9), (4.7, -4.4)])
def test_motions_follow_students_t_and_integrate_to_one_inside_the_cut(fitted, mean):
    axis = (np.arange(200) + 0.5) / 20 - 5
    motion, covariance = np.reshape(np.meshgrid(axis, axis), (2, -1)), [[0.3], [0.1], [0.2]]
    stars = fitted.stars.take(np.zeros(motion.shape[1], dtype=int))
    stars = replace(stars, motion=motion, covariance=np.repeat(covariance, len(stars), axis=1))
    logs = Motion().for_field(fitted).log_ratio(stars, *mean, error_scale=2, dispersion=0.3)
    density = np.exp(logs) * fitted.mixture.densities().motion[0]
    law = stats.multivariate_t(mean, [[0.69, 0.2], [0.2, 0.49]], df=c.FREEDOM).pdf(motion.T)
    assert np.ptp(np.log(density / law)) < 1e-9
    # The share inside the cut is that of a Gaussian with no correlation, which errs at a corner.
    assert density.sum() / 400 == pytest.approx(1, abs=0.12 if mean[0] > 4 else 1e-3)


def test_the_share_inside_the_cut_and_its_gradient_match_a_simulation():
    motion, covariance = np.array([[4.5], [-3.0]]), np.array([[0.64], [0], [2.25]])
    share, gradient = inside_cut(motion, covariance, 5.0)
    law = stats.multivariate_t(motion[:, 0], np.diag([0.64, 2.25]), df=c.FREEDOM, seed=0)
    assert share[0] == pytest.approx((np.abs(law.rvs(100_000)) < 5).all(axis=1).mean(), abs=0.02)
    for axis, step in enumerate(1e-5 * np.eye(2)[:, :, None]):
        slope = np.log(inside_cut(motion + step, covariance, 5.0)[0] / share) / 1e-5
        assert gradient[axis] == pytest.approx(slope, rel=1e-3)


@each(SHAPES, "shape")
def test_the_observed_part_of_a_shape_is_its_integral_over_the_field(fitted, shape, at):
    axis = (np.arange(600) + 0.5) / 300 - 1
    wanted = 4 * shape.density(*np.meshgrid(axis, axis), **at).mean()
    assert shape.observed(fitted.field.grid, **at).item() == pytest.approx(wanted, rel=0.015)


def test_a_plummer_ellipse_integrates_to_one_and_has_half_of_its_stars_within_r_half():
    def within(radius):
        def density(r, turn):  # The major axis points 60° east of north.
            along, across = 0.2 * r * np.cos(turn), 0.08 * r * np.sin(turn)
            x, y = along * 0.75**0.5 + across / 2, along / 2 - across * 0.75**0.5
            return Plummer().density(0.7 + x, y - 0.2, **ELLIPSE) * r * 0.2 * 0.08

        return integrate.dblquad(density, 0, 2 * np.pi, 0, radius)[0]

    assert [within(1), within(3), within(np.inf)] == pytest.approx([0.5, 0.9, 1])
    density = Plummer().density(*Plummer().points(2000, **ELLIPSE), **ELLIPSE)
    assert np.median(density) == pytest.approx(1 / (4 * np.pi * 0.2 * 0.08), rel=0.01)


def test_a_model_names_its_parameters_and_multiplies_its_terms(fitted):
    at = ELLIPSE | WARM | OLD | {"richness": 30.0}
    plain = Model(fitted)
    more = Model(fitted, terms=[*plain.terms, WellMeasured()])
    assert set(more.parameters) - set(plain.parameters) == {"usual_ruwe"}
    factor = np.exp(WellMeasured().evaluate(fitted.stars, {"usual_ruwe": 1.0}))
    assert more.odds(**at, usual_ruwe=1.0) == pytest.approx(plain.odds(**at) * factor)
    with pytest.raises(InputError, match="usual_ruwe: is no parameter of this model"):
        plain.odds(**at, usual_ruwe=1.0)
    with pytest.raises(InputError, match="usual_ruwe: is needed by WellMeasured"):
        more.odds(**at)


@pytest.mark.parametrize("error", [30, 1, 0.01])
def test_marginalising_gives_the_evidence_and_the_posterior_of_a_gaussian(error):
    def log_likelihood(mean, unused):
        return stats.norm.logpdf(150, mean, error)[:, 0]

    found = marginalise(log_likelihood, {"mean": stats.norm(0, 100), "unused": stats.uniform()})
    wanted = stats.norm.logpdf(150, 0, np.hypot(100, error))
    assert found.log_evidence == pytest.approx(wanted, abs=0.05)
    spread = (100**-2 + error**-2) ** -0.5
    middle = found.weights @ found.draws["mean"]
    assert middle == pytest.approx(150 * (spread / error) ** 2, abs=0.1 * spread)
    assert found.weights @ (found.draws["mean"] - middle) ** 2 == pytest.approx(spread**2, rel=0.15)
