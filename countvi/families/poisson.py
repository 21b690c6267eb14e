"""The Poisson family."""

import numpy as np
from scipy.special import gammainc, log_ndtr, ndtr

from countvi.arrays import Array
from countvi.families.family import CompiledFamily, Sites, held_mean
from countvi.families.logistic import normal_density
from countvi.numerics.compiler import inlined, kernel
from countvi.numerics.elementary import exp, expm1, log, stirling_error

_WALL = 6.0  # past this η, a zero has probability exp(-400)
_LARGEST_DRAW = 1e15  # past this mean, NumPy's sampler gives way to a Normal
_NEARLY_POISSON = 1e30
_STRETCH = np.linspace(-3.2, 3.2, 21)[:, None]


class Poisson(CompiledFamily):
    """Its log density is split into the value at mean y and minus half a deviance, which is of
    order 1 however large y is."""

    name, title, variance_formula = "poisson", "Poisson", "mu"
    is_log_concave = True
    wider, narrower = "negbin", "compois"

    def derivatives(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        out = np.zeros((3, len(y)))
        _deviances(y, eta, out)
        return out

    def saturated(self, y: Array, log_kappa: Array) -> Array:
        out = np.zeros((2, len(y)))
        _saturated(y, out)
        return out

    def expectations(
        self, y: Array, mean: Array, variance: Array, log_kappa: Array, trials: Array
    ) -> Sites:
        out = np.zeros((6, *mean.shape))
        _sites(y, mean, variance, out)
        if variance.max(initial=0) > 1:
            at = (y == 0) & (variance > 1) & (mean < 0)
            out[0][at], out[3][at], out[4][at], out[5][at] = _vague_zeros(mean[at], variance[at])
        return Sites(out[:3], out[3:4], out[None, 4:5], out[5:])

    def variance(self, eta: Array, log_kappa: Array, trials: Array) -> Array:
        return self.inverse_link(eta)

    def survival(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        return gammainc(y + 1, held_mean(eta))

    def sample(
        self, eta: Array, log_kappa: Array, trials: Array, rng: np.random.Generator
    ) -> Array:
        return poisson_counts(held_mean(eta), rng)

    def recurrence(self, eta: Array, log_kappa: Array, trials: Array) -> tuple[Array, ...]:
        mean = held_mean(eta)
        return -mean, np.zeros_like(mean), mean

    def survival_over_noise(self, y: Array, mean: Array, sd: Array, log_kappa: Array) -> Array:
        return over_gamma_noise(y, mean, sd, _NEARLY_POISSON)


def poisson_counts(rate: Array, rng: np.random.Generator) -> Array:
    counts = rng.poisson(np.minimum(rate, _LARGEST_DRAW)).astype(float)
    huge = rate > _LARGEST_DRAW
    counts[huge] = np.rint(rng.normal(rate[huge], np.sqrt(rate[huge])))
    return counts


def over_gamma_noise(y: Array, mean: Array, sd: Array, kappa: Array | float) -> Array:
    """With standard Gamma variables G, Y > y exactly when η > log G(y + 1) - log(G(κ) / κ).

    The trapezoid rule runs over that noise, on a grid stretched to reach its exponential tails.
    """
    shape, kappa = y + 1, np.minimum(kappa, _NEARLY_POISSON)
    away, total = np.sqrt(1 / shape + 1 / kappa) * np.sinh(_STRETCH), shape + kappa
    smaller, signed = np.minimum(shape, kappa), np.where(shape > kappa, -away, away)
    log_density = smaller * signed - total * np.log1p(smaller / total * np.expm1(signed))
    weights = np.exp(log_density - log_density.max(0)) * np.cosh(_STRETCH)
    return (weights * ndtr((mean - np.log(shape) - away) / sd)).sum(0) / weights.sum(0)


@inlined
def log_density_at_mean(y: float) -> float:
    return -stirling_error(y)[0] - log(2 * np.pi * y) / 2 if y > 0 else 0.0


@inlined
def _terms(y: float, mean: float, half_variance: float) -> tuple[float, float, float]:
    """Minus half the expected deviance, its derivative in the mean of η, and the expected rate."""
    distance = mean - log(y if y > 0 else 1.0)
    rate = exp(mean + half_variance)
    surplus = y * expm1(distance + half_variance) if y > 0 else rate
    return y * distance - surplus, -surplus, rate


@kernel
def _deviances(y: Array, eta: Array, out: Array) -> None:
    for i in range(len(y)):
        out[0, i], out[1, i], _ = _terms(y[i], eta[i], 0.0)


@kernel
def _saturated(y: Array, out: Array) -> None:
    for i in range(len(y)):
        out[0, i] = log_density_at_mean(y[i])


@kernel
def _sites(y: Array, mean: Array, variance: Array, out: Array) -> None:
    for b in range(len(mean)):
        for i in range(len(y)):
            value, gradient, rate = _terms(y[i], mean[b, i], variance[b, i] / 2)
            out[0, b, i], out[3, b, i], out[4, b, i], out[5, b, i] = value, gradient, rate, rate


def _vague_zeros(mean: Array, variance: Array) -> tuple[Array, Array, Array, Array]:
    """Zeros with a wide η, with exp(η) continued as a straight line past `_WALL`.

    The posterior is the same either way. But E exp(η) would be ruled by a tail that only the
    Normal q has, and the ascent would crawl.
    """
    sd, height = np.sqrt(variance), np.exp(_WALL)
    z = (_WALL - mean) / sd
    below = np.exp(mean + variance / 2 + log_ndtr(z - sd))
    above, edge = height * ndtr(-z), height * normal_density(z)
    value = -below - above * (1 + mean - _WALL) - edge * sd
    return value, -below - above, below, below - edge / sd
