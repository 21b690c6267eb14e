"""The default prior of κ must suit each family at any size of the counts."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import countvi

X = np.linspace(-1, 1, 300)


def assert_near_maximum(fit, log_likelihood, start):
    best = optimize.minimize(lambda t: -log_likelihood(*t).sum(), start, method="Nelder-Mead").x
    assert fit.converged
    assert np.abs((fit.params[:2] - best[:2]) / fit.bse[:2]).max() < 0.3
    assert np.log(fit.predict(which="kappa")).mean() == pytest.approx(best[2], abs=0.1)


@pytest.mark.parametrize("level", [8.0, 17.0])
@pytest.mark.parametrize("options", [{}, {"dispersion": "~ 1"}, {"truncated": True}])
def test_nb1_follows_a_variance_that_is_many_times_the_mean(level, options):
    def counts(a, b, log_kappa):
        return stats.nbinom(np.exp(a + b * X + log_kappa), special.expit(log_kappa))

    truth = level, 0.5, 1 - level
    y = np.maximum(counts(*truth).rvs(random_state=0), 1)
    fit = countvi.glmm("y ~ x", {"y": y, "x": X}, family="negbin1", **options)
    assert_near_maximum(fit, lambda *t: counts(*t).logpmf(y), truth)


@pytest.mark.parametrize("options", [{}, {"dispersion": "~ 1"}])
def test_rare_events_in_many_trials_are_not_made_to_look_overdispersed(options):
    def counts(a, b, log_kappa):
        kappa = np.exp(log_kappa)
        return stats.betabinom(10**6, *(kappa * special.expit([a + b * X, -a - b * X])))

    truth = -11.5, 0.5, 13.0
    y = counts(*truth).rvs(random_state=0)
    fit = countvi.glmm("y ~ x", {"y": y, "x": X}, family="betabinomial", trials=10**6, **options)
    assert_near_maximum(fit, lambda *t: counts(*t).logpmf(y), truth)
