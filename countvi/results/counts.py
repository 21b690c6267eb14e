"""The distribution of a count given its log mean η and κ. An infinite κ is the Poisson's."""

from functools import cache

import numpy as np
from scipy.special import betainc, gammaincc, ndtr, roots_hermitenorm

from countvi.arrays import Array
from countvi.families import FAMILIES
from countvi.posterior.draws import Draws
from countvi.posterior.posterior import Posterior

# Past this, exp(η) and the sums made of it would overflow.
LARGEST_LOG_MEAN = 600.0

# Gauss-Hermite nodes that keep the error of a probability near 1e-4, by the ratio of the sd of η
# to the width of the step in the probability.
_RATIOS = np.array([0.015, 0.18, 0.4, 0.65, 1.0, 2.0, 4.0])
_NODES = (1, 2, 3, 5, 10, 32, 128, 512)
_STRETCH = np.linspace(-3.2, 3.2, 21)[:, None]
_LARGEST_POISSON_DRAW = 1e15
_NEARLY_POISSON = 1e30
# Where both y and κ are past this, the noise is Normal on the log scale, and betainc is slow.
_NEARLY_NORMAL = 1e7


def mean_of(eta: Array) -> Array:
    """exp(η), which is infinite far outside the data."""
    with np.errstate(over="ignore"):
        return np.exp(eta)


def kappas(drawn: Draws) -> Array:
    return np.full(len(drawn.dense), np.inf) if drawn.kappa is None else drawn.kappa


def kappa_table(posterior: Posterior) -> tuple[Array, Array]:
    if posterior.kappa_atoms is None or posterior.kappa_probs is None:
        return np.full(1, np.inf), np.ones(1)
    return posterior.kappa_atoms, posterior.kappa_probs


def log_likelihood(y: Array, eta: Array, kappa: Array) -> Array:
    family = FAMILIES["poisson" if np.isinf(kappa).all() else "negbin"]
    return family.log_density(y, eta, np.log(kappa)[:, None], np.ones(1))


def sample(eta: Array, kappa: Array, rng: np.random.Generator) -> Array:
    """Counts, as floats, for η of shape (draws, rows) and a κ for each draw."""
    rate = np.exp(np.minimum(eta, LARGEST_LOG_MEAN))
    if np.isfinite(kappa).all():
        rate *= rng.standard_gamma(kappa[:, None], eta.shape) / kappa[:, None]
    counts = rng.poisson(np.minimum(rate, _LARGEST_POISSON_DRAW)).astype(float)
    huge = rate > _LARGEST_POISSON_DRAW
    counts[huge] = np.rint(rng.normal(rate[huge], np.sqrt(rate[huge])))
    return counts


def cdf(y: Array, mean: Array, sd: Array, kappa: Array) -> Array:
    """P(Y ≤ y) for y ≥ 0, where η is Normal with this mean and sd.

    With standard Gamma variables G, Y ≤ y exactly when η < log G(y + 1) - log(G(κ) / κ). The
    quadrature runs over the narrower side of that, and the other side is integrated exactly.
    """
    width = np.sqrt(1 / (y + 1) + 1 / np.maximum(kappa, 1))
    rule = np.searchsorted(_RATIOS, sd / width)
    rule[(sd > width) & (kappa >= 1)] = -1
    rule[np.minimum(y, kappa) > _NEARLY_NORMAL] = -2
    out = np.empty(len(y))
    for choice in np.unique(rule):
        at = np.flatnonzero(rule == choice)
        if choice == -2:
            out[at] = ndtr((np.log(y[at] + 0.5) - mean[at]) / np.hypot(sd[at], width[at]))
        elif choice == -1:
            out[at] = _over_noise(y[at], mean[at], sd[at], kappa[at], width[at])
        else:
            nodes, weights = _hermite(_NODES[choice])
            out[at] = weights @ _given_eta(y[at], mean[at] + nodes * sd[at], kappa[at])
    return np.clip(out, 0, 1)


def _given_eta(y: Array, eta: Array, kappa: Array) -> Array:
    mean = np.exp(np.minimum(eta, LARGEST_LOG_MEAN))
    if np.isinf(kappa).all():
        return gammaincc(y + 1, mean)
    # The smaller of the two shares is the one that keeps its digits.
    share, flip = np.minimum(mean, kappa) / (mean + kappa), mean < kappa
    tail = betainc(np.where(flip, y + 1, kappa), np.where(flip, kappa, y + 1), share)
    return np.where(flip, 1 - tail, tail)


def _over_noise(y: Array, mean: Array, sd: Array, kappa: Array, width: Array) -> Array:
    """By the trapezoid rule, on a grid stretched to reach the noise's exponential tails."""
    shape, away = y + 1, width * np.sinh(_STRETCH)
    total = shape + np.minimum(kappa, _NEARLY_POISSON)
    smaller, signed = np.minimum(shape, kappa), np.where(shape > kappa, -away, away)
    log_density = smaller * signed - total * np.log1p(smaller / total * np.expm1(signed))
    weights = np.exp(log_density - log_density.max(0)) * np.cosh(_STRETCH)
    return (weights * ndtr((np.log(shape) + away - mean) / sd)).sum(0) / weights.sum(0)


@cache
def _hermite(count: int) -> tuple[Array, Array]:
    nodes, weights = roots_hermitenorm(count)
    keep = weights > 1e-12
    return nodes[keep, None], weights[keep] / weights[keep].sum()
