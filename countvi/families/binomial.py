"""Successes out of trials, on the logit link."""

import numpy as np
from scipy.special import expit, log_expit

from countvi.arrays import Array
from countvi.families.family import CompiledFamily, Sites, held_mean
from countvi.families.logistic import logistic_moments, softplus
from countvi.families.negative_binomial import beta_below, linear_deviances
from countvi.families.poisson import log_density_at_mean
from countvi.families.summation import flattened, power_sums
from countvi.numerics.compiler import inlined, kernel
from countvi.numerics.elementary import expm1, log

# Within this many counts of either end, the beta-binomial's probabilities are added up.
_NEAR_AN_END = 50
_SCORES = np.linspace(-6.3, 6.3, 19)[:, None]


class Binomial(CompiledFamily):
    """Two Poisson counts, of successes and of failures, given their sum."""

    name, title, variance_formula = "binomial", "Binomial", "n p (1 - p)"
    link = "logit"
    has_trials = is_log_concave = True
    wider = "betabinomial"

    def derivatives(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        out = np.zeros((3, 1, len(y)))
        _deviances(y, eta[None], trials, out)
        return out[:, 0]

    def expectations(
        self, y: Array, mean: Array, variance: Array, log_kappa: Array, trials: Array
    ) -> Sites:
        out = np.zeros((6, *mean.shape))
        _deviances(y, mean, trials, out)
        _sites(y, mean, trials, logistic_moments(mean, variance), out)
        return Sites(out[:3], out[3:4], out[None, 4:5], out[5:])

    def variance(self, eta: Array, log_kappa: Array, trials: Array) -> Array:
        return trials * expit(eta) * expit(-eta)

    def survival(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        return (y < trials) * beta_below(y + 1, np.maximum(trials - y, 1), expit(eta), expit(-eta))

    def sample(
        self, eta: Array, log_kappa: Array, trials: Array, rng: np.random.Generator
    ) -> Array:
        return np.asarray(rng.binomial(np.asarray(trials, np.int64), expit(eta)), float)

    def recurrence(self, eta: Array, log_kappa: Array, trials: Array) -> tuple[Array, ...]:
        odds = held_mean(eta)
        return trials * log_expit(-eta), -odds, trials * odds


class BetaBinomial(CompiledFamily):
    """Two NB1 counts given their sum. κ is the α + β of the Beta that p comes from."""

    name, title = "betabinomial", "Beta-binomial"
    cost = 3.0
    variance_formula = "n p (1 - p) (n + kappa)/(1 + kappa)"
    link = "logit"
    has_trials = has_kappa = True
    least_eta, limit = -20.0, Binomial()

    def derivatives(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        n = len(y)
        counts, shares = np.empty((3, 3 * n)), np.empty((2, n))
        _as_three_counts(y, eta, log_kappa, trials, counts, shares)
        terms, out = np.empty((3, 3 * n)), np.empty((3, n))
        linear_deviances(counts[0], counts[1], counts[2], terms)
        _given_sum(y, trials, terms, shares, out)
        return out

    def rough_dispersion(self, mean: Array, log_kappa: Array, trials: Array) -> Array:
        return 1 + np.maximum(trials - 1, 0) / (1 + np.exp(log_kappa))

    def variance(self, eta: Array, log_kappa: Array, trials: Array) -> Array:
        binomial = self.limit.variance(eta, log_kappa, trials)
        return binomial * self.rough_dispersion(eta, log_kappa, trials)

    def survival(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        shape, (y, eta, log_kappa, trials) = flattened(y, eta, log_kappa, trials)
        flip, failures = 2 * y >= trials, trials - y - 1
        last = np.where(flip, failures, y)
        far = last > _NEAR_AN_END
        given = np.where(flip, -eta, eta), log_kappa, trials
        near = power_sums(self.log_density, np.where(far, -1, last), *given)[0]
        out, chance = np.where(flip, near, 1 - near), _shapes(eta[far], log_kappa[far])
        out[far] = _beta_exceeds(*chance, y[far] + 1, failures[far] + 1)
        return np.clip(out, 0, 1).reshape(shape)

    def sample(
        self, eta: Array, log_kappa: Array, trials: Array, rng: np.random.Generator
    ) -> Array:
        chance = rng.beta(*_shapes(eta, log_kappa))
        return np.asarray(rng.binomial(np.asarray(trials, np.int64), chance), float)


def _shapes(eta: Array, log_kappa: Array) -> tuple[Array, Array]:
    return held_mean(log_kappa + log_expit(eta)), held_mean(log_kappa + log_expit(-eta))


def _beta_exceeds(a: Array, b: Array, c: Array, d: Array) -> Array:
    """P(Beta(a, b) > Beta(c, d)), by the trapezoid rule over the logit of the narrower one."""
    swap = 1 / a + 1 / b < 1 / c + 1 / d
    a, b, c, d = np.where(swap, [c, d, a, b], [a, b, c, d])
    away, smaller = _SCORES * np.sqrt(1 / c + 1 / d), np.minimum(c, d)
    signed = np.where(c > d, -away, away)
    weights = np.exp(smaller * signed - (c + d) * np.log1p(smaller / (c + d) * np.expm1(signed)))
    below = (weights * beta_below(a, b, c * np.exp(away), d)).sum(0) / weights.sum(0)
    return np.where(swap, below, 1 - below)


@inlined
def _peak(y: float, trials: float) -> float:
    """The binomial's log density at p = y / trials."""
    return log_density_at_mean(y) + (log_density_at_mean(trials - y) - log_density_at_mean(trials))


@inlined
def _half_deviance(y: float, trials: float, log_share: float, share: float) -> float:
    distance = log_share + log(trials / y)
    return y * (expm1(distance) - distance) if y > 0 else trials * share


@kernel
def _deviances(y: Array, eta: Array, trials: Array, out: Array) -> None:
    for b in range(len(eta)):
        for i in range(len(y)):
            failures = trials[i] - y[i]
            minus_log_q, minus_log_p, p, q = softplus(eta[b, i])
            deviance = _half_deviance(y[i], trials[i], -minus_log_p, p)
            deviance += _half_deviance(failures, trials[i], -minus_log_q, q)
            out[0, b, i] = _peak(y[i], trials[i]) - deviance
            out[1, b, i] = y[i] * q - failures * p


@kernel
def _sites(y: Array, mean: Array, trials: Array, moments: Array, out: Array) -> None:
    for b in range(len(mean)):
        for i in range(len(y)):
            n, above, tail = trials[i], mean[b, i] > 0, trials[i] * moments[1, b, i]
            out[0, b, i] -= n * moments[0, b, i]
            out[1, b, i], out[3, b, i] = 0.0, y[i] - n + tail if above else y[i] - tail
            out[4, b, i] = n * moments[2, b, i]
            out[5, b, i] = (-n if above else n) * moments[3, b, i]


@kernel
def _as_three_counts(
    y: Array, eta: Array, log_kappa: Array, trials: Array, counts: Array, shares: Array
) -> None:
    """The count, η and log κ of NB1 variables: the successes, the failures, then the trials."""
    n = len(y)
    for i in range(n):
        minus_log_q, minus_log_p, shares[0, i], shares[1, i] = softplus(eta[i])
        counts[1, i], counts[1, n + i] = -minus_log_p, -minus_log_q
        counts[1, 2 * n + i] = log(max(trials[i], 1.0))
    for i in range(n):
        log_trials = counts[1, 2 * n + i]
        counts[0, i], counts[0, n + i], counts[0, 2 * n + i] = y[i], trials[i] - y[i], trials[i]
        counts[1, i] += log_trials
        counts[1, n + i] += log_trials
        counts[2, i] = counts[2, n + i] = counts[2, 2 * n + i] = log_kappa[i] - log_trials


@kernel
def _given_sum(y: Array, trials: Array, terms: Array, shares: Array, out: Array) -> None:
    n = len(y)
    for i in range(n):
        out[0, i] = _peak(y[i], trials[i])
    for i in range(n):
        seen = trials[i] > 0
        out[0, i] += seen * (terms[0, i] + (terms[0, n + i] - terms[0, 2 * n + i]))
        out[1, i] = seen * (shares[1, i] * terms[1, i] - shares[0, i] * terms[1, n + i])
        out[2, i] = seen * (terms[2, i] + (terms[2, n + i] - terms[2, 2 * n + i]))
