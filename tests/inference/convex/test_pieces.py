"""The sites, tight and Pólya-Gamma, and the mean-field update of the variances."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from countvi import Priors
from countvi.inference.convex.mean_field import MeanFieldPrior
from countvi.inference.convex.polya_gamma import _CURVATURE, BOUND
from countvi.linalg.structure import Sparsity
from countvi.options import likelihood_of
from tests.oracle import encoded, table

TIGHT, POISSON = (likelihood_of(family, "refined") for family in ("negbin", "poisson"))


def sites(rule, y, mean, variance, log_kappa):
    y, mean, variance = (np.array(x, float, ndmin=1) for x in (y, mean, variance))
    moments = mean[None, None], variance[None, None, None]
    with np.errstate(all="ignore"):
        return rule.sites(y, np.ones(len(y)), *moments, np.array([log_kappa], float), True)


def full_value(rule, y, mean, variance, log_kappa):
    constant = rule.saturated(np.array([y], float), np.array([log_kappa], float))[0, 0] if y else 0
    return sites(rule, y, mean, variance, log_kappa).value[0, 0, 0] + constant


@pytest.mark.parametrize("variance", [1e-6, 0.009, 0.09, 0.35, 0.9, 3.5, 20, 60])
@pytest.mark.parametrize(
    ("y", "mean", "kappa"), [(0, -3, 0.4), (3, 1, 7), (80, 4, 0.3), (1, 0, 500)]
)
def test_tight_sites_are_the_expected_log_likelihood(y, mean, kappa, variance):
    z = np.linspace(-9, 9, 4001)
    psi = mean + z * np.sqrt(variance) - np.log(kappa)
    constant = stats.nbinom.logpmf(y, kappa, 0.5) + (y + kappa) * np.log(2)
    each = constant + y * psi - (y + kappa) * np.logaddexp(0, psi)
    expected = integrate.trapezoid(stats.norm.pdf(z) * each, z)
    value = full_value(TIGHT, y, mean, variance, np.log(kappa))
    assert value == pytest.approx(expected, rel=3e-4 if variance > 10 else 2e-6)
    assert full_value(BOUND, y, mean, variance, np.log(kappa)) <= value + 1e-9


def test_poisson_sites_are_the_limit_of_tight_ones():
    assert full_value(POISSON, 4, 1, 0, 0) == pytest.approx(stats.poisson.logpmf(4, np.e))
    for y in (0, 4):
        limit = full_value(TIGHT, y, 1, 0.3, 30)
        assert full_value(POISSON, y, 1, 0.3, 0) == pytest.approx(limit, rel=1e-7)


@pytest.mark.parametrize("rule", [TIGHT, BOUND, POISSON], ids=["tight", "bound", "poisson"])
def test_derivatives_match_differences(rule):
    rng = np.random.default_rng(0)
    y, mean = rng.poisson(rng.gamma(0.5, 10, 60)), rng.normal(1, 1.5, 60)
    variance, h = rng.uniform(0.01, 0.9, 60), 1e-5
    site = sites(rule, y, mean, variance, 1.2)

    def slope(field, dm=0, dv=0, dk=0):
        up, down = (sites(rule, y, mean + s * dm, variance + s * dv, 1.2 + s * dk) for s in (h, -h))
        return (getattr(up, field) - getattr(down, field)) / (2 * h)

    assert_allclose(site.gradient[0], slope("value", dm=1)[0], rtol=1e-6, atol=1e-7)
    assert_allclose(site.precision[0, 0], -2 * slope("value", dv=1)[0], rtol=1e-6, atol=1e-7)
    curved = sites(_CURVATURE, y, mean, variance, 1.2) if rule is BOUND else site
    assert_allclose(curved.precision[0], -slope("gradient", dm=1), rtol=1e-4)
    if rule is not BOUND:
        assert_allclose(site.skew, slope("precision", dm=1)[0], rtol=1e-3, atol=1e-4)
    if rule is not POISSON:
        assert_allclose(site.value[1], slope("value", dk=1)[0], rtol=1e-6, atol=1e-7)
        # The tight bend takes the precision for the curvature, so it shares their difference.
        shared = (site.precision[0, 0] + slope("gradient", dm=1)[0]) * (rule is TIGHT)
        assert_allclose(site.value[2] + shared, slope("value", dk=1)[1], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kappa", [0.05, 3e9, 1e14])
def test_huge_counts_and_shapes_lose_no_accuracy(kappa):
    y, means = 1e10, np.log(1e10) + np.array([0, 2e-5])
    with localcontext(prec=60):
        k, n = Decimal(kappa), Decimal(y)
        first, second = (n * eta - (n + k) * (k + eta.exp()).ln() for eta in map(Decimal, means))
        rise = float(second - first)
    low, high = (full_value(TIGHT, y, mean, 0, np.log(kappa)) for mean in means)
    assert high - low == pytest.approx(rise, abs=1e-8)
    if kappa > 1:
        assert low == pytest.approx(-np.log(2 * np.pi * (y + y * y / kappa)) / 2, abs=1e-8)


def test_polya_gamma_takes_its_limit_at_zero_and_does_not_overflow():
    site = sites(BOUND, [3, 0], [0, -600], [0, 0], 0)
    assert_allclose(site.precision.ravel(), [1, 1 / 1200])
    assert np.isfinite(site.value).all()


@pytest.mark.parametrize("term", ["(1 | g)", "(1 + x + t | g)", "s(t)"])
def test_the_mean_field_update_stops_at_the_maximum_of_the_bound(term):
    layout = encoded(f"y ~ {term}", table())[0].layout
    prior = MeanFieldPrior(layout, Priors(s_sigma=0.7), Sparsity.nested(layout))
    mean, theta = np.random.default_rng(0).normal(size=prior.pattern.size), np.zeros(prior.size)
    for _ in range(100):
        theta = prior.update(theta, mean, np.zeros(prior.pattern.n_entries))
    jacobian, gradient = prior.derivatives(theta)
    assert_allclose(gradient, jacobian @ prior.squares(mean) / 2, atol=1e-8)
    ups, downs = (prior.evaluate(theta + h * np.eye(prior.size))[1] for h in (1e-6, -1e-6))
    assert_allclose(gradient, (ups - downs) / 2e-6, rtol=1e-5, atol=1e-6)
