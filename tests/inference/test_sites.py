from decimal import Decimal, getcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from countvi.inference import sites

RULES = [sites.tight, sites.polya_gamma, sites.poisson]


def full_value(rule, y, mean, variance, log_kappa):
    y, mean, variance, log_kappa = (np.array([x], float) for x in (y, mean, variance, log_kappa))
    constant = sites.saturated(y, None if rule is sites.poisson else log_kappa)[0] if y[0] else 0
    return rule(y, mean, variance, log_kappa).value[0] + constant


@pytest.mark.parametrize("variance", [1e-6, 0.009, 0.09, 0.35, 0.9, 3.5, 20, 60])
@pytest.mark.parametrize(
    ("y", "mean", "kappa"), [(0, -3, 0.4), (3, 1, 7), (80, 4, 0.3), (1, 0, 500)]
)
def test_tight_sites_are_the_expected_log_likelihood(y, mean, kappa, variance):
    def integrand(z):
        eta = mean + z * np.sqrt(variance)
        return stats.norm.pdf(z) * stats.nbinom.logpmf(y, kappa, kappa / (kappa + np.exp(eta)))

    reach = min(9, 28 / np.sqrt(variance))
    if reach < 9:  # scipy's pmf loses all accuracy out there, so use its formula

        def integrand(z):  # fmt: skip
            psi = mean + z * np.sqrt(variance) - np.log(kappa)
            constant = stats.nbinom.logpmf(y, kappa, 0.5) + (y + kappa) * np.log(2)
            return stats.norm.pdf(z) * (constant + y * psi - (y + kappa) * np.logaddexp(0, psi))

    expected = integrate.quad(integrand, -9, 9, limit=200)[0]
    value = full_value(sites.tight, y, mean, variance, np.log(kappa))
    assert value == pytest.approx(expected, rel=3e-4 if variance > 10 else 2e-6)
    assert full_value(sites.polya_gamma, y, mean, variance, np.log(kappa)) <= value + 1e-9


def test_poisson_sites_are_the_limit_of_tight_ones():
    assert full_value(sites.poisson, 4, 1, 0, 0) == pytest.approx(stats.poisson.logpmf(4, np.e))
    for y in (0, 4):
        limit = full_value(sites.tight, y, 1, 0.3, 30)
        assert full_value(sites.poisson, y, 1, 0.3, 0) == pytest.approx(limit, rel=1e-7)


@pytest.mark.parametrize("rule", RULES)
def test_derivatives_match_differences(rule):
    rng = np.random.default_rng(0)
    y, mean = rng.poisson(rng.gamma(0.5, 10, 60)).astype(float), rng.normal(1, 1.5, 60)
    variance, log_kappa, h = rng.uniform(0.01, 0.9, 60), np.array([1.2]), 1e-5
    site = rule(y, mean, variance, log_kappa)

    def slope(field, dm=0, dv=0, dk=0):
        up, down = (rule(y, mean + s * dm, variance + s * dv, log_kappa + s * dk) for s in (h, -h))
        return (getattr(up, field) - getattr(down, field)) / (2 * h)

    assert_allclose(site.gradient, slope("value", dm=1), rtol=1e-6, atol=1e-7)
    assert_allclose(site.precision, -2 * slope("value", dv=1), rtol=1e-6, atol=1e-7)
    assert_allclose(site.curvature, -slope("gradient", dm=1), rtol=1e-4)
    if rule is not sites.polya_gamma:
        assert_allclose(site.skew, slope("precision", dm=1), rtol=1e-3, atol=1e-4)
    if rule is not sites.poisson:
        assert_allclose(site.kappa_slope, slope("value", dk=1), rtol=1e-6, atol=1e-7)
        assert_allclose(site.kappa_bend, slope("kappa_slope", dk=1), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kappa", [0.05, 3e9, 1e14])
def test_huge_counts_and_shapes_lose_no_accuracy(kappa):
    getcontext().prec = 60
    y, means = 1e10, np.log(1e10) + np.array([0, 2e-5])

    def kernel(eta):
        k, n, eta = Decimal(kappa), Decimal(y), Decimal(eta)
        return n * eta - (n + k) * (k + eta.exp()).ln()

    low, high = (full_value(sites.tight, y, mean, 0, np.log(kappa)) for mean in means)
    assert high - low == pytest.approx(float(kernel(means[1]) - kernel(means[0])), abs=1e-8)
    if kappa > 1:
        assert low == pytest.approx(-np.log(2 * np.pi * (y + y * y / kappa)) / 2, abs=1e-8)


def test_polya_gamma_takes_its_limit_at_zero_and_does_not_overflow():
    site = sites.polya_gamma(np.array([3.0, 0]), np.array([0.0, -600]), np.zeros(2), np.zeros(1))
    assert_allclose(site.precision, [1, 1 / 1200])
    assert np.isfinite(site.value).all()
