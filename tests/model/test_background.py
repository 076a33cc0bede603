"""The background in motion, parallax, flags, colour and magnitude."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from gaiaphase.model import constants as c
from gaiaphase.model.kernels.components import DWARF, FIRST_GAUSSIAN
from gaiaphase.model.mixture import FieldMixture
from gaiaphase.stellar.extinction import extinction
from gaiaphase.tables.stars import floats
from tests.detect.likelihood_support import background, fitted_background, spoilt, with_columns


def hats(values, nodes):
    """(nodes, values): the weights of linear interpolation."""
    return np.array([np.interp(values, nodes, each) for each in np.eye(len(nodes))])


def weights_at(stars, mixture, magnitudes):
    """(components, stars): w, from the nodes in magnitude and colour and from the tilt."""
    parts, missing = mixture.components, np.isnan(stars.colour)
    colours = np.unique(np.quantile(stars.colour[~missing], c.COLOUR_NODES))
    columns = np.vstack([hats(np.nan_to_num(stars.colour), colours) * ~missing, missing])
    nodes = (hats(stars.magnitude, magnitudes)[:, None] * columns).reshape(-1, len(stars))
    weights = parts.weights[: len(nodes)].T @ nodes * np.exp(parts.tilt.T @ stars.position)
    return (weights / weights.sum(axis=0))[: parts.size]


def motion_densities(stars, parts, max_pm):
    """(components, stars): M of the quasars, of the tail, and of each Gaussian inside the cut."""
    shapes = stars.covariance[[[0, 1], [1, 2]]].transpose(2, 0, 1)
    roots = np.linalg.cholesky(shapes)
    whitened = np.linalg.solve(roots, stars.motion.T[:, :, None])[:, :, 0]
    at_rest = stats.multivariate_t([0, 0], df=c.FREEDOM).pdf(whitened) / np.linalg.det(roots)
    rows = [at_rest, np.full(len(stars), 1 / (2 * max_pm) ** 2)]
    for u, v, uu, uv, vv in parts.moments.T[FIRST_GAUSSIAN : parts.size]:
        law = stats.multivariate_normal([u, v], [[uu, uv], [uv, vv]], seed=0)
        inside = law.cdf([1, 1], lower_limit=[-1, -1])
        rows.append(law.pdf(stars.motion.T / max_pm) / inside / max_pm**2)
    return np.array(rows)


def parallax_densities(stars, parts):
    """(lanes, stars): P of each component, times the chance of the star's flags."""
    limit = c.LIMITS[np.abs(stars.parallax_limit - c.LIMITS[:, None]).argmin(axis=0)]
    law = stats.norm(parts.parallax[:, None])
    flags = stats.bernoulli(parts.flag_rates[:, :, None]).pmf(stars.flags[:, None]).prod(axis=0)
    return law.pdf(stars.parallax.clip(*c.PARALLAX_RANGE)) / law.cdf(limit) * flags


@settings(max_examples=8)
@given(st.integers(0, 10_000), st.booleans())
def test_the_mixture_gives_the_densities_of_its_formula(seed, tilted):
    fitted, _ = spoilt(seed)
    stars, nodes = fitted.stars, fitted.field.magnitude_nodes
    mixture = FieldMixture.start(stars, fitted.weights, nodes, 5.0, tilted=tilted)
    mixture = mixture.fitted(fitted.weights, c.MOST_STEPS)
    parts, ours = mixture.components, mixture.densities()
    parallax = parallax_densities(stars, parts)
    rest = weights_at(stars, mixture, nodes) * parallax[: parts.size]
    joint = rest * motion_densities(stars, parts, 5.0)
    assert ours.motion == pytest.approx(joint.sum(axis=0) / rest.sum(axis=0), rel=0.02)
    ratio = (1 - c.OUTLIERS) * parallax[DWARF] / rest.sum(axis=0) + c.OUTLIERS
    assert ours.parallax_ratio == pytest.approx(ratio, rel=1e-3)
    shares = mixture.responsibilities(np.arange(len(stars)))[:, : parts.size]
    assert shares == pytest.approx((joint / joint.sum(axis=0)).T, abs=0.01)


def test_the_mixture_learns_a_law_of_motions_that_the_cut_truncates():
    rng, stars = np.random.default_rng(0), background(20_000)
    laws = stats.norm([[-4], [-2]], [[2.5], [1.5]]), stats.norm([[1], [2]], 0.8)
    first, second = (law.rvs((2, len(stars)), random_state=rng) for law in laws)
    pmra, pmdec = np.where(rng.random(len(stars)) < 0.8, first, second)
    fitted = fitted_background(with_columns(stars, pmra=pmra, pmdec=pmdec))
    shares = np.array([0.8, 0.2])
    inside = shares @ [(law.cdf(5) - law.cdf(-5)).prod() for law in laws]
    truth = shares @ [law.pdf(fitted.stars.motion).prod(axis=0) for law in laws] / inside
    error = np.log(fitted.mixture.fitted(fitted.weights, 60).densities().motion / truth)
    # The mean is the Kullback-Leibler divergence of the fit from the truth.
    assert abs(error.mean()) < 0.02 and error.std() < 0.2


def test_every_template_is_a_density_so_that_its_ratio_averages_one():
    templates = fitted_background(background(30_000)).templates
    by_template = templates.ratio[templates.cells].mean(axis=0)
    # A star's own share in the estimate keeps the ratio down where the field has few stars.
    assert by_template.max() < 1.1 and np.median(by_template) > 0.85


@pytest.mark.parametrize("ebv", [None, 0.0, 0.02, 0.3])
def test_no_reddening_that_is_tried_is_negative(ebv):
    stars = background()
    _, redder = extinction(floats(stars, "bp_rp"), ebv or 0)
    stars = with_columns(stars, bp_rp=floats(stars, "bp_rp") + redder - 0.1 * (ebv is None))
    stars = stars if ebv is None else with_columns(stars, ebv=ebv)
    reddenings = fitted_background(stars).field.diagram.reddenings
    assert 0 <= reddenings.min() < redder.mean() + 0.03 < reddenings.max()
