import itertools

import numpy as np
import pytest

from countvi.errors import DataError
from countvi.families import FAMILIES, family_named
from tests.families.cases import EVERY_FAMILY, Geometric, label, reference

every_family = pytest.mark.parametrize("family", EVERY_FAMILY, ids=label)
compiled = pytest.mark.parametrize("family", FAMILIES.values(), ids=label)
SETTINGS = list(itertools.product([-6.0, -0.4, 0.0, 1.3, 3.1, 5.5], [-6.0, -2.0, -0.3, 0.9, 3.0]))


@every_family
def test_the_density_is_the_named_one(family):
    for eta, log_kappa in SETTINGS:
        known = reference(family, eta, log_kappa, 40)
        y = np.unique([0, 1, 2, *known.ppf([0.001, 0.5, 0.999])])
        y = y[known.pmf(y) > 1e-200]
        found = family.log_density(y, eta, log_kappa, 40)
        np.testing.assert_allclose(found, known.logpmf(y), rtol=1e-7, atol=1e-7)


@compiled
def test_derivatives_match_differences(family):
    grid = np.array([(y, *at, 40) for y in (0, 1, 7, 40) for at in SETTINGS]).T.copy()
    y, eta, log_kappa, trials = grid
    found = family.derivatives(*grid)
    found[::2] += family.saturated(y, log_kappa)
    for row, (a, b) in enumerate(1e-6 * np.eye(2), 1):
        up, down = (family.log_density(y, eta + s * a, log_kappa + s * b, trials) for s in (1, -1))
        np.testing.assert_allclose(found[row], (up - down) / 2e-6, rtol=1e-4, atol=1e-4)


@compiled
def test_extremes_give_finite_log_probabilities(family):
    etas = [-800, -90, -20, 0, 1e-9, np.log(3), 14, 27.6, 60, 300]
    grid = itertools.product([0, 1, 3, 1e6, 1e12], etas, [-100, -25, -8, 0, 4, 12, 40, 100], [1e12])
    y, eta, log_kappa, trials = np.array(list(grid)).T.copy()
    assert np.isfinite(family.derivatives(y, eta, log_kappa, trials)).all()
    assert family.log_density(y, eta, log_kappa, trials).max() < 1e-9


@pytest.mark.parametrize(
    ("name", "log_kappa", "variance"),
    [
        ("poisson", 0, 1e12),
        ("negbin", np.log(1e12), 2e12),
        ("negbin1", np.log(0.5), 3e12),
        ("compois", np.log(4), 0.25e12),
        ("binomial", 0, 0.5e12),
        ("betabinomial", np.log(2e12), 1e12),
    ],
)
def test_huge_counts_are_normal(name, log_kappa, variance):
    family, z = family_named(name), np.array([-2, 0, 1])
    y = np.rint(1e12 + z * np.sqrt(variance))
    found = family.log_density(y, 0 if family.has_trials else np.log(1e12), log_kappa, 2e12)
    np.testing.assert_allclose(found, -(z**2 + np.log(2 * np.pi * variance)) / 2, atol=1e-5)


def test_spellings():
    names = [family_named(name).name for name in ("nb", "nb2", "nbinom2", "nb1", "nbinom1")]
    assert names == ["negbin"] * 3 + ["negbin1"] * 2
    with pytest.raises(ValueError, match="'compois'"):
        family_named("gamma")


@every_family
def test_moments_and_probabilities_are_the_named_ones(family):
    for (eta, log_kappa), trials in itertools.product(SETTINGS, [3, 900][: 1 + family.has_trials]):
        known = reference(family, eta, log_kappa, trials)
        given = np.array([[eta], [log_kappa], [trials if family.has_trials else 1]])
        np.testing.assert_allclose(family.mean(*given), known.mean(), rtol=1e-7)
        np.testing.assert_allclose(family.variance(*given), known.var(), rtol=1e-6)
        y = np.unique([-1, 0, 1, 3, 4, *known.ppf([0.001, 0.3, 0.5, 0.8, 0.999])])
        np.testing.assert_allclose(family.cdf(y, *given), known.cdf(y), atol=2e-5)


@compiled
def test_samples_survive_any_mean(family):
    eta, trials = np.tile([-5000, 50, 5000], (4000, 1)), np.array(1 + 6 * family.has_trials)
    drawn = family.sample(eta, np.log([4.0]), trials, np.random.default_rng(0))
    assert np.isfinite(drawn).all() and not drawn[:, 0].any()
    np.testing.assert_allclose(drawn[:, 1].mean(), 7 if family.has_trials else np.exp(50), 0.03)


def test_a_density_that_does_not_add_up_is_refused():
    class Half(Geometric):
        def log_density(self, *arguments):
            return super().log_density(*arguments) - np.log(2)

    with pytest.raises(DataError, match="don't add up to 1"):
        Half().mean(*np.ones((3, 1)))
