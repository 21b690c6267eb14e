from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from countvi.results import counts
from countvi.results.predictive import Predictive

SCORES = np.linspace(-6, 6, 2001)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()


def distribution(mean, kappa):
    return stats.poisson(mean) if np.isinf(kappa) else stats.nbinom(kappa, kappa / (kappa + mean))


def single(mean, sd, kappa):
    ones = np.ones(len(mean))
    return Predictive(len(mean), np.arange(len(mean)), ones, np.log(mean), sd * ones, kappa * ones)


@pytest.mark.parametrize("kappa", [0.05, 1, 20, np.inf])
def test_probabilities_match_brute_force_integration(kappa):
    for mean, sd, side in product([0.01, 4, 300], [0.01, 0.4, 1, 2.5], [-1.5, 0, 1.5]):
        y = np.floor(mean * np.exp(side * (sd + 0.3)))
        found = counts.cdf(*np.array([[y], [np.log(mean)], [sd], [kappa]]))
        expected = WEIGHTS @ distribution(mean * np.exp(sd * SCORES), kappa).cdf(y)
        assert_allclose(found, expected, atol=3e-4)


@pytest.mark.parametrize("kappa", [0.05, 3, 500, np.inf])
@pytest.mark.parametrize("level", [0.001, 0.05, 0.975])
def test_quantiles_of_a_known_mean_are_scipys(kappa, level):
    means = np.geomspace(1e-3, 1e5, 40)
    expected = distribution(means, kappa).ppf(level)
    assert_array_equal(single(means, 0, kappa).quantile(level), expected)


def test_quantiles_of_huge_counts_follow_their_limits():
    mean, score = np.array([1e10]), stats.norm.ppf(0.95)
    assert_allclose(single(mean, 0, np.inf).quantile(0.95) - mean, score * 1e5, rtol=1e-3)
    assert_allclose(single(mean, 0.2, np.inf).quantile(0.95), mean * np.exp(0.2 * score), 1e-6)
    assert_allclose(single(mean, 0, 2).quantile(0.95), stats.gamma(2).ppf(0.95) * mean / 2, 1e-6)


@pytest.mark.parametrize("kappa", [0.05, 7, 1e5, np.inf])
def test_log_likelihood_is_scipys(kappa):
    y, mean = np.array([0, 0, 1, 9, 9, 4000.0]), np.array([1e-4, 50, 3, 1e-3, 8, 5000])
    found = counts.log_likelihood(y, np.log(mean)[None], np.array([kappa]))
    assert_allclose(found[0], distribution(mean, kappa).logpmf(y), rtol=1e-6)


def test_log_likelihood_keeps_its_digits_for_huge_counts():
    y, kappa = np.array([1e12 + 1e6]), np.array([1e12])
    found = counts.log_likelihood(y, np.log([[1e12]]), kappa)
    assert_allclose(found[0], stats.norm(1e12, np.sqrt(2e12)).logpdf(y), atol=1e-4)


def test_samples_have_the_stated_variance_and_survive_any_mean():
    eta = np.tile([np.log(20), 50, 5000], (40_000, 1))
    drawn = counts.sample(eta, np.full(40_000, 4.0), np.random.default_rng(0))
    assert_allclose([drawn[:, 0].mean(), drawn[:, 0].var()], [20, 20 + 400 / 4], rtol=0.03)
    assert_allclose(drawn[:, 1].mean(), np.exp(50), rtol=0.02)
    assert np.isfinite(drawn).all()
