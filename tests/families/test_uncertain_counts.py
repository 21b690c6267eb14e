from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from countvi.families import FAMILIES
from countvi.families.likelihood import Likelihood
from countvi.families.uncertain_counts import CountMixture
from tests.families.cases import label, reference

SCORES = np.linspace(-6, 6, 1501)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()
LIKELIHOODS = [Likelihood(f, truncated=cut) for f in FAMILIES.values() for cut in (False, True)]


def single(likelihood, eta, sd, log_kappa, trials=1, weight=1):
    columns = np.array(np.broadcast_arrays(weight, eta, sd, log_kappa, trials), float)
    return CountMixture(likelihood, len(eta), np.arange(len(eta)), *columns)


@pytest.mark.parametrize("likelihood", LIKELIHOODS, ids=label)
@pytest.mark.parametrize("log_kappa", [-3.0, 0.0, 3.0])
def test_probabilities_match_brute_force_integration(likelihood, log_kappa):
    family, trials = likelihood.family, 400 if likelihood.family.has_trials else 1
    eta, sd, side = np.array(list(product([-4.6, 1.4, 5.7], [0.01, 0.4, 2.5], [-1.5, 0, 1.5]))).T
    y = np.floor(trials * family.inverse_link(eta + side * (sd + 0.3)))
    points = (eta + sd * SCORES[:, None])[None]
    expected = WEIGHTS @ likelihood.cdf(y, np.array(trials), points, np.array(log_kappa))
    assert_allclose(single(likelihood, eta, sd, log_kappa, trials).cdf(y), expected, atol=5e-4)


@pytest.mark.parametrize("name", ["poisson", "negbin", "negbin1", "binomial"])
@pytest.mark.parametrize("log_kappa", [-3.0, 1.1, 6.0])
def test_quantiles_of_a_known_mean_are_scipys(name, log_kappa):
    family, eta, levels = FAMILIES[name], np.linspace(-7, 11.5, 40), [0.975, 0.001, 0.05]
    trials = 700 if family.has_trials else 1
    expected = reference(family, eta, log_kappa, trials).ppf(np.array(levels)[:, None])
    found = single(Likelihood(family), eta, 0, log_kappa, trials).quantiles(levels)
    assert_array_equal(found, expected)


@pytest.mark.parametrize("likelihood", LIKELIHOODS, ids=label)
def test_a_quantile_is_the_least_count_that_reaches_its_level(likelihood):
    eta, sd, weight = np.array(list(product([-9, -1, 2, 4, 8], [0, 0.2, 2], [1e-9, 0.6, 1]))).T
    mixture = single(likelihood, eta, sd, 0.5, 60 if likelihood.family.has_trials else 1, weight)
    for level, count in zip([0.05, 0.9], mixture.quantiles([0.05, 0.9]), strict=True):
        assert (mixture.cdf(count) > level - 3e-4).all()
        assert (mixture.cdf(count - 1) < level + 3e-4).all()


def test_quantiles_of_huge_counts_follow_their_limits():
    def quantile(name, sd):
        return single(Likelihood(FAMILIES[name]), np.log([1e10]), sd, np.log(2)).quantiles([0.95])

    score = stats.norm.ppf(0.95)
    assert_allclose(quantile("poisson", 0) - 1e10, score * 1e5, rtol=1e-3)
    assert_allclose(quantile("compois", 0) - 1e10, score * 1e5 / np.sqrt(2), rtol=1e-3)
    assert_allclose(quantile("poisson", 0.2), 1e10 * np.exp(0.2 * score), 1e-6)
    assert_allclose(quantile("negbin", 0), stats.gamma(2).ppf(0.95) * 1e10 / 2, 1e-6)


def test_the_search_ends_for_counts_that_floats_cannot_tell_apart():
    eta = np.linspace(40, 400, 200)
    found = single(Likelihood(FAMILIES["poisson"], truncated=True), eta, 5, 0).quantiles([0.975])
    assert_allclose(np.log(found[0]), eta + 5 * stats.norm.ppf(0.975), atol=0.01)
