from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from countvi.posterior.marginals import NormalMixture
from countvi.inference.variances import Variances
from countvi.model.layout import Covariance, GroupEffects, Layout, Part
from tests.inference.designs import covariance


def lone(covariance, s_sigma, mean_field=False, levels=0):
    factor = GroupEffects("g", levels, (covariance,))
    return Variances(
        Layout((), (), np.eye(1), np.zeros(1), 1.0, (Part("", 1),), (), (factor,)),
        s_sigma,
        mean_field,
    )


def test_a_scalar_has_the_half_cauchy_prior_in_reported_units():
    variances = lone(Covariance(("x|g",), (), np.array([[0.1]])), s_sigma=3.0)
    theta = np.linspace(-3, 6, 7)
    sd = 0.1 * np.exp(theta)
    assert_allclose(
        variances.evaluate(theta[:, None])[1], stats.halfcauchy.logpdf(sd, scale=3) + np.log(sd)
    )


@pytest.mark.parametrize("d", [2, 3])
def test_a_matrix_has_the_huang_wand_prior(d):
    """Its sds are half-t with 2 degrees of freedom, and its correlations uniform."""
    rng = np.random.default_rng(d)
    basis = np.eye(d) * 1.2 + np.triu(np.full((d, d), 0.3), 1)
    variances = lone(replace(covariance(d, rng), basis=basis), s_sigma=1.5)
    proposal = stats.multivariate_t(np.zeros(variances.size), 1.2 * np.eye(variances.size), df=4)
    theta = proposal.rvs(200_000, random_state=rng).clip(-12, 12)
    weights = np.exp(variances.evaluate(theta)[1] - proposal.logpdf(theta))
    assert weights.mean() == pytest.approx(1, abs=0.03)
    sd, corr = variances.reported(variances.covariances(theta))
    assert_allclose(weights @ (sd < 1.5) / weights.sum(), 2 * stats.t.cdf(1, 2) - 1, atol=0.015)
    assert_allclose(weights @ (corr < 0.5) / weights.sum(), 0.75, atol=0.015)


@pytest.mark.parametrize("d", [1, 2, 4])
def test_derivatives_and_inverses(d):
    rng = np.random.default_rng(d)
    variances = lone(covariance(d, rng), 2.0, levels=9)
    theta, steps = rng.normal(0, 0.6, variances.size), 1e-6 * np.eye(variances.size)
    ups, downs = variances.evaluate(theta + steps), variances.evaluate(theta - steps)
    for exact, up, down in zip(variances.derivatives(theta), ups, downs, strict=True):
        assert_allclose(exact, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)
    component, entries = variances.components[0], variances.covariances(theta)
    assert_allclose(variances.from_covariances(entries), theta)
    product = component.matrix(entries) @ component.matrix(variances.evaluate(theta)[0])
    assert_allclose(product, np.eye(d), atol=1e-10)


@pytest.mark.parametrize("d", [1, 3])
def test_the_mean_field_update_stops_at_the_maximum_of_the_bound(d):
    rng = np.random.default_rng(d)
    variances = lone(covariance(d, rng), 0.7, mean_field=True, levels=9)
    effects, theta = rng.normal(size=(d, 9)), np.zeros(variances.size)
    moments = (effects @ effects.T)[variances.components[0].indices]
    for _ in range(200):
        theta = variances.mean_field_step(theta, moments)
    jacobian, gradient = variances.derivatives(theta)
    assert_allclose(gradient, jacobian @ (moments * variances.multiplicity) / 2, atol=1e-8)


def test_mixture_quantiles_invert_the_distribution_function():
    rng = np.random.default_rng(0)
    means, variances = rng.normal(0, 5, (6, 300)), np.exp(rng.normal(0, 3, (6, 300)))
    mixture = NormalMixture(rng.dirichlet(np.ones(6)), means, variances)
    for level in (0.001, 0.025, 0.5, 0.975):
        reached = mixture.weights @ stats.norm.cdf(
            mixture.quantile(level), means, np.sqrt(variances)
        )
        assert_allclose(reached, level, rtol=1e-7)


def test_a_skewed_mixture_is_a_shifted_log_normal():
    mixture = NormalMixture(np.ones(1), np.array([[2.0]]), np.array([[4.0]]), np.array([4.8]))
    shape = stats.lognorm(0.6 / 3)
    for level in (0.001, 0.025, 0.5, 0.975):
        end = mixture.quantile(level)
        assert_allclose(end, 2 + 2 * (shape.ppf(level) - shape.mean()) / shape.std())
        assert_allclose([mixture.cdf(end), 1 - (-mixture).cdf(-end)], level)
