"""The Negative Binomial families, with variance μ + μ²/κ or μ + μ/κ."""

import numpy as np
from scipy.special import betainc, betaincc, ndtr

from countvi.arrays import Array
from countvi.families.family import CompiledFamily, Sites, held_mean
from countvi.families.logistic import logistic_moments
from countvi.families.poisson import Poisson, log_density_at_mean, over_gamma_noise, poisson_counts
from countvi.numerics.compiler import inlined, kernel
from countvi.numerics.elementary import exp, expm1, log, log1p, stirling_error

_LARGEST_EXPONENT = 600.0
_WIDEST_LOG_SIZE = 300.0  # past it, the log density goes on as a straight line in η
# Where both shapes are past this, a Beta is Normal on the logit scale, and betainc is slow.
_NEARLY_NORMAL = 1e7


class _GammaPoisson(CompiledFamily):
    """A Poisson count whose rate is Gamma, with the shape that `size` gives."""

    has_kappa = True
    narrower, limit, kappa_labels = "compois", Poisson(), ("kappa", "alpha = 1/kappa")

    def size(self, eta: Array, log_kappa: Array) -> Array:
        raise NotImplementedError

    def variance(self, eta: Array, log_kappa: Array, trials: Array) -> Array:
        mean = self.inverse_link(eta)
        with np.errstate(over="ignore"):
            return mean * self.rough_dispersion(mean, log_kappa, trials)

    def survival(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        size = self.size(eta, log_kappa)
        return beta_below(y + 1, size, held_mean(eta), size)

    def sample(
        self, eta: Array, log_kappa: Array, trials: Array, rng: np.random.Generator
    ) -> Array:
        size = self.size(eta, log_kappa)
        noise = rng.standard_gamma(size, np.broadcast(eta, log_kappa).shape) / size
        return poisson_counts(held_mean(eta) * noise, rng)

    def recurrence(self, eta: Array, log_kappa: Array, trials: Array) -> tuple[Array, ...]:
        mean, size = held_mean(eta), self.size(eta, log_kappa)
        share = mean / (mean + size)
        return -size * np.log1p(mean / size), share, size * share


class NegativeBinomial(_GammaPoisson):
    """With ψ = η - log κ, its log density is y ψ - (y + κ) softplus(ψ) and terms free of η."""

    name, title, variance_formula = "negbin", "Negative Binomial", "mu + mu^2/kappa"
    is_log_concave = True

    def derivatives(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        out = np.empty((3, len(y)))
        _deviances(y, eta, log_kappa, out)
        return out

    def saturated(self, y: Array, log_kappa: Array) -> Array:
        out = np.empty((2, len(y)))
        _saturated(y, log_kappa, out)
        return out

    def expectations(
        self, y: Array, mean: Array, variance: Array, log_kappa: Array, trials: Array
    ) -> Sites:
        moments = self.softplus_moments(mean - log_kappa[:, None], variance)
        out = np.empty((6, *mean.shape))
        _sites(y, mean, log_kappa, moments, out)
        return Sites(out[:3], out[3:4], out[None, 4:5], out[5:])

    def softplus_moments(self, psi: Array, variance: Array) -> Array:
        return logistic_moments(psi, variance)

    def size(self, eta: Array, log_kappa: Array) -> Array:
        return np.exp(log_kappa)

    def survival_over_noise(self, y: Array, mean: Array, sd: Array, log_kappa: Array) -> Array:
        found = over_gamma_noise(y, mean, sd, np.exp(np.maximum(log_kappa, 0)))
        return np.where(log_kappa >= 0, found, np.nan)  # below 1, its tail outruns the grid


class LinearNegativeBinomial(_GammaPoisson):
    """NB1: the Negative Binomial whose size is μκ."""

    name, title, variance_formula = "negbin1", "Negative Binomial (NB1)", "mu + mu/kappa"
    cost = 3.0

    def derivatives(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        out = np.empty((3, len(y)))
        linear_deviances(y, eta, log_kappa, out)
        return out

    def saturated(self, y: Array, log_kappa: Array) -> Array:
        return Poisson().saturated(y, log_kappa)

    def rough_dispersion(self, mean: Array, log_kappa: Array, trials: Array) -> Array:
        return 1 + np.exp(-log_kappa)

    def kappa_span(self, mean_count: float, mean_trials: float) -> tuple[float, float]:
        return 1 / max(1.0, mean_count), 1.0

    def size(self, eta: Array, log_kappa: Array) -> Array:
        return held_mean(eta) * np.exp(log_kappa)


def beta_below(a: Array, b: Array, part: Array, rest: Array) -> Array:
    """P(Beta(a, b) < part / (part + rest)), from whichever share keeps its digits."""
    a, b, part, rest = np.broadcast_arrays(a, b, part, rest)
    out, normal = np.empty(a.shape), np.minimum(a, b) > _NEARLY_NORMAL
    at = ~normal & (part <= 1e3 * rest)
    out[at] = betainc(a[at], b[at], part[at] / (part[at] + rest[at]))
    at = ~normal & ~at
    out[at] = betaincc(b[at], a[at], rest[at] / (part[at] + rest[at]))
    a, b, part, rest = a[normal], b[normal], part[normal], rest[normal]
    with np.errstate(divide="ignore"):
        gap = np.log(part / (a - 0.5)) - np.log(rest / (b - 0.5))
    out[normal] = ndtr(gap / np.sqrt(1 / a + 1 / b))
    return out


@inlined
def _terms(
    y: float, eta: float, log_kappa: float, kappa: float, excess: float, tail: float
) -> tuple[float, float, float]:
    """Minus half the deviance, and its derivatives in η and in log κ.

    E softplus(ψ) is softplus(Eψ) + `excess`, and `tail` is its slope at -|Eψ|. Working on that
    side, and expanding about the smaller of y and κ, leaves no difference of two large numbers.
    """
    total, swap = y + kappa, y > kappa
    distance = eta - log(y if y > 0 else 1.0)
    signed, smaller = (-distance if swap else distance), (kappa if swap else y)
    beyond = signed - _LARGEST_EXPONENT if signed > _LARGEST_EXPONENT else 0.0
    growth = smaller * expm1(signed - beyond) if y > 0 else exp(signed - beyond)
    log_ratio = log1p(growth / total) + beyond + excess
    gradient = total * tail - kappa if eta > log_kappa else y - total * tail
    slope = -kappa * (log_ratio + (distance if swap else 0.0)) - gradient
    return smaller * signed - total * log_ratio, gradient, slope


@kernel
def _deviances(y: Array, eta: Array, log_kappa: Array, out: Array) -> None:
    for i in range(len(y)):
        tail = 1 / (1 + exp(abs(eta[i] - log_kappa[i])))
        terms = _terms(y[i], eta[i], log_kappa[i], exp(log_kappa[i]), 0.0, tail)
        out[0, i], out[1, i], out[2, i] = terms


@inlined
def _peak(y: float, kappa: float) -> tuple[float, float]:
    """The log density at mean y, less the Poisson's, and its derivative in log κ."""
    after, after_slope = stirling_error(y + kappa)
    before, before_slope = stirling_error(kappa)
    value = (after - before) - log1p(y / kappa) / 2
    slope = kappa * (after_slope - before_slope) + y / (2 * (y + kappa))
    return (value if y > 0 else 0.0), (slope if y > 0 else 0.0)


@kernel
def _saturated(y: Array, log_kappa: Array, out: Array) -> None:
    for i in range(len(y)):
        value, out[1, i] = _peak(y[i], exp(log_kappa[i]))
        out[0, i] = log_density_at_mean(y[i]) + value


@kernel
def linear_deviances(y: Array, eta: Array, log_kappa: Array, out: Array) -> None:
    for i in range(len(y)):
        whole = eta[i] + log_kappa[i]
        log_size = min(max(whole, -_WIDEST_LOG_SIZE), _WIDEST_LOG_SIZE)
        size, tail, beyond = exp(log_size), 1 / (1 + exp(abs(log_kappa[i]))), whole - log_size
        value, gradient, slope = _terms(y[i], eta[i] - beyond, log_size, size, 0.0, tail)
        peak, peak_slope = _peak(y[i], size)
        gradient += slope + peak_slope
        out[0, i] = value + peak + gradient * beyond
        out[1, i], out[2, i] = gradient, slope + peak_slope


@kernel
def _sites(y: Array, mean: Array, log_kappas: Array, moments: Array, out: Array) -> None:
    n = len(y)
    for b in range(len(mean)):
        log_kappa, kappa = log_kappas[b], np.exp(log_kappas[b])
        # Two loops, since one with all of these arrays would not be vectorised.
        for i in range(n):
            terms = _terms(y[i], mean[b, i], log_kappa, kappa, moments[0, b, i], moments[1, b, i])
            out[0, b, i], out[3, b, i], out[1, b, i] = terms
        for i in range(n):
            total, tail, gradient = y[i] + kappa, moments[1, b, i], out[3, b, i]
            precision = total * moments[2, b, i]
            bend = out[1, b, i] + gradient * gradient / total + total * tail * (1 - tail)
            out[2, b, i], out[4, b, i] = bend - precision, precision
            out[5, b, i] = (-total if mean[b, i] > log_kappa else total) * moments[3, b, i]
