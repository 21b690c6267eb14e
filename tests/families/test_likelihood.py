import itertools

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit

from countvi.families import FAMILIES
from countvi.families.likelihood import Likelihood
from tests.families.cases import EVERY_LIKELIHOOD, label

every_likelihood = pytest.mark.parametrize("likelihood", EVERY_LIKELIHOOD, ids=label)
LOG_KAPPA = np.array([0.4, -0.6])


def rows(likelihood, variance):
    rng, parts = np.random.default_rng(0), len(likelihood.parts)
    y = np.array([0.0, 0, 1, 5]) + likelihood.truncated
    root = rng.normal(size=(parts, parts + 3, 2, 4))
    covariance = np.einsum("ikbn,jkbn->ijbn", root, root) * variance / (parts + 3)
    return y, np.full(4, 9.0), rng.normal(0, 0.7, (parts, 2, 4)), covariance


def transcribed(likelihood, y, trials, predictors, log_kappa):
    """Without `saturated`, as the sites are."""
    shape = predictors[-1] if likelihood.dispersion else log_kappa[:, None]
    own, zero = (likelihood.family.log_density(x, predictors[0], shape, trials) for x in (y, 0 * y))
    if likelihood.truncated or likelihood.zeros == "hurdle":
        own = np.where(y > 0, own - np.log(-np.expm1(zero)), -np.inf)
    if likelihood.zeros:
        own = own + np.log(expit(-predictors[1]))
        own = np.where(y > 0, own, np.logaddexp(own, np.log(expit(predictors[1]))))
    return own - [likelihood.saturated(y, np.full(len(y), at))[0] for at in log_kappa]


@every_likelihood
def test_derivatives_match_a_transcription(likelihood):
    y, trials, mean, _ = rows(likelihood, 1)
    value, gradient = likelihood.derivatives(y, trials, mean, LOG_KAPPA)
    np.testing.assert_allclose(value, transcribed(likelihood, y, trials, mean, LOG_KAPPA))
    for part, step in enumerate(1e-5 * np.eye(len(mean))[:, :, None, None]):
        up, down = (transcribed(likelihood, y, trials, mean + s, LOG_KAPPA) for s in (step, -step))
        np.testing.assert_allclose(gradient[part], (up - down) / 2e-5, atol=1e-5)


def by_brute_force(likelihood, y, trials, mean, covariance, count):
    parts, (z, w) = len(mean), hermegauss(count)
    grid = np.array(list(itertools.product(range(count), repeat=parts)))
    factor = np.linalg.cholesky(covariance.transpose(2, 3, 0, 1))
    points = mean[:, None] + np.einsum("bnij,gj->igbn", factor, z[grid])
    flat = points.reshape(parts, -1, len(y))
    values = likelihood.derivatives(y, trials, flat, np.tile(LOG_KAPPA, len(grid)))[0]
    return np.tensordot((w / w.sum())[grid].prod(1), values.reshape(points.shape[1:]), 1)


@every_likelihood
@pytest.mark.parametrize("variance", [3e-4, 0.03, 0.3])
def test_sites_match_brute_force(likelihood, variance):
    y, trials, mean, covariance = rows(likelihood, variance)
    sites = likelihood.sites(y, trials, mean, covariance, LOG_KAPPA)
    exact = by_brute_force(likelihood, y, trials, mean, covariance, 12)
    # With a large ν, the chance of a zero falls off a cliff at μ = 1.
    tolerance = variance * (1e-2 if label(likelihood) == "compois-zi-dispersion" else 2e-3)
    np.testing.assert_allclose(sites.value[0], exact, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize(
    ("options", "variance"),
    [
        *itertools.product([{"zeros": "zi"}, {"truncated": True}], [3, 12, 50]),
        *itertools.product([{"dispersion": True}], [3, 8]),
    ],
)
def test_wide_sites_match_brute_force(options, variance):
    likelihood = Likelihood(FAMILIES["negbin"], **options)
    y, trials, mean, covariance = rows(likelihood, variance)
    sites = likelihood.sites(y, trials, mean, covariance, LOG_KAPPA)
    exact = by_brute_force(likelihood, y, trials, mean, covariance, 200)
    np.testing.assert_allclose(sites.value[0], exact, rtol=3e-3)


@every_likelihood
@pytest.mark.parametrize("variance", [3e-4, 0.1, 0.6])
def test_sites_are_the_derivatives_of_their_own_value(likelihood, variance):
    y, trials, mean, covariance = rows(likelihood, variance)
    sites, parts, h = (
        likelihood.sites(y, trials, mean, covariance, LOG_KAPPA, True),
        len(mean),
        1e-6,
    )

    def slope(in_mean=0, in_covariance=0, in_kappa=0):
        up, down = (
            likelihood.sites(
                y,
                trials,
                mean + s * in_mean,
                covariance + s * in_covariance,
                LOG_KAPPA + s * in_kappa,
            )
            for s in (h, -h)
        )
        return (up.value - down.value) / (2 * h), (up.precision - down.precision) / (2 * h)

    def check(found, expected, tolerance=1e-4):
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)

    units = np.eye(parts)[:, :, None, None]
    for i in range(parts):
        value, precision = slope(in_mean=units[i])
        check(sites.gradient[i], value[0])
        if variance == 0.1 and likelihood.family.name != "geometric":
            check(sites.skew[i], precision[i, i], 0.05)
        for j in range(i + 1):
            both = units[i][:, None] * units[j] + units[j][:, None] * units[i]
            check(sites.precision[i, j], -slope(in_covariance=both)[0][0])
            check(sites.precision[i, j], sites.precision[j, i])
    check(sites.value[1:], slope(in_kappa=1)[0][:2])


@every_likelihood
def test_sites_of_no_variance_and_of_vast_variance_are_finite(likelihood):
    y, trials, mean, covariance = rows(likelihood, 1)
    point = likelihood.sites(y, trials, mean, 0 * covariance, LOG_KAPPA)
    value, gradient = likelihood.derivatives(y, trials, mean, LOG_KAPPA)
    np.testing.assert_allclose(point.value[0], value, atol=1e-7)
    np.testing.assert_allclose(point.gradient, gradient, atol=1e-6)
    vast = likelihood.sites(y, trials, 20 * mean, 100 * covariance, LOG_KAPPA)
    assert all(np.isfinite(x).all() for x in (vast.value, vast.gradient, vast.precision, vast.skew))


def test_a_site_does_not_depend_on_the_rows_beside_it():
    likelihood = Likelihood(FAMILIES["negbin1"], "zi", dispersion=True)
    few = rows(likelihood, 0.2)
    one, many = (likelihood.sites(*(np.tile(x, n) for x in few), LOG_KAPPA) for n in (1, 1500))
    np.testing.assert_allclose(many.precision, np.tile(one.precision, 1500), rtol=1e-9)


@every_likelihood
def test_first_sites_have_positive_weights_and_follow_the_counts(likelihood):
    y, trials, mean, _ = rows(likelihood, 1)
    sites = likelihood.first_sites(y, trials, 0 * mean[:, :1], 0.5)
    assert (np.einsum("iibn->ibn", sites.precision) > 0).all()
    response = sites.gradient[0, 0] / sites.precision[0, 0, 0]
    assert response[1] < response[2] < response[3] < 3


@every_likelihood
@pytest.mark.parametrize("eta", [-12.0, -1.0, 1.5])
def test_the_distribution_agrees_with_its_own_probabilities(likelihood, eta):
    has_trials, parts = likelihood.family.has_trials, len(likelihood.parts)
    y, trials = np.arange(10.0 if has_trials else 400), np.array([9.0 if has_trials else 1])
    at, log_kappa = np.array([[eta], [-0.5], [0.7]])[:parts], np.array(-0.3)
    pmf = np.exp(likelihood.log_likelihood(y, trials + 0 * y, at + 0 * y, log_kappa))
    mean, given = pmf @ y, (trials, at, log_kappa)
    np.testing.assert_allclose(pmf.sum(), 1, rtol=1e-7)
    np.testing.assert_allclose(likelihood.expected_count(*given), mean, rtol=1e-6)
    np.testing.assert_allclose(likelihood.quantity("mean", *given), mean / trials, rtol=1e-6)
    np.testing.assert_allclose(likelihood.variance(*given), pmf @ (y - mean) ** 2, 1e-5, 1e-8)
    np.testing.assert_allclose(likelihood.cdf(y[:10], *given), pmf.cumsum()[:10], atol=1e-7)
    drawn = likelihood.sample(trials, at.repeat(8000, 1), log_kappa, np.random.default_rng(0))
    np.testing.assert_allclose((drawn[:, None] <= y[:30]).mean(0), pmf.cumsum()[:30], atol=0.02)


def test_quantities():
    likelihood, at = Likelihood(FAMILIES["negbin"], "zi", dispersion=True), np.log([[6], [2], [5]])
    found = {w: likelihood.quantity(w, np.ones(1), at, np.array(0)) for w in likelihood.quantities}
    expected = {"mean": 2, "linear": np.log(6), "conditional": 6, "zero": 2 / 3, "kappa": 5}
    assert {which: value.item() for which, value in found.items()} == pytest.approx(expected)
    assert Likelihood(FAMILIES["poisson"]).quantities == ("mean", "linear", "conditional")
