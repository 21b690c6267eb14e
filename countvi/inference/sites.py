"""What one row contributes: its term of the bound, and the quadratic that stands in for it.

Each function takes the mean (offset included) and variance of η, and log κ, and they broadcast.
A row's term leaves out `saturated`, its log-likelihood at mean y, which doesn't depend on η. What
is left is minus half a deviance, a number of order 1 however large y and κ are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import gammaln, roots_hermitenorm

from countvi.arrays import Array

# Gauss-Hermite nodes that keep the error of a row's term near 1e-7 of its curvature.
_NODES_BY_VARIANCE = ((0.01, 3), (0.1, 5), (0.4, 8), (1.0, 12), (4.0, 32), (25.0, 96))
_MOST_NODES = 256
_TYPICAL_VARIANCE = 0.4


@dataclass(slots=True)
class Sites:
    value: Array  # the row's term of the bound
    gradient: Array  # its derivative in the mean of η
    precision: Array  # minus twice its derivative in the variance of η
    curvature: Array  # minus its second derivative in the mean; `precision` itself, if tight
    skew: Array | None = None  # minus the expected third derivative of the log-likelihood
    kappa_slope: Array | None = None  # derivatives of `value` in log κ
    kappa_bend: Array | None = None


SiteRule = Callable[[Array, Array, Array, Array], Sites]


def poisson(y: Array, mean: Array, variance: Array, log_kappa: Array) -> Sites:
    """Exact expectations under the Poisson likelihood."""
    reference = np.maximum(y, 1)
    distance = mean - np.log(reference)
    surplus = reference * np.expm1(distance + variance / 2) + (reference - y)
    rate = np.exp(mean + variance / 2)
    return Sites(y * distance - surplus, np.where(y > 0, -surplus, -rate), rate, rate, rate)


def tight(y: Array, mean: Array, variance: Array, log_kappa: Array) -> Sites:
    """Expectations under the Negative Binomial likelihood, by quadrature."""
    psi = mean - log_kappa
    size = np.abs(psi)
    wide = variance > _TYPICAL_VARIANCE
    if len(variance) < 128 or not wide.any():
        moments = _logistic_moments(size, variance)
    else:
        moments = _logistic_moments(size, np.minimum(variance, _TYPICAL_VARIANCE))
        moments[..., wide] = _logistic_moments(size[..., wide], variance[wide])
    excess, tail, spread, lean = moments
    sites = _negative_binomial(y, mean, log_kappa, psi, excess, tail, spread, spread)
    sites.skew = (y + np.exp(log_kappa)) * np.where(psi > 0, -lean, lean)
    return sites


def polya_gamma(y: Array, mean: Array, variance: Array, log_kappa: Array) -> Sites:
    """The paper's bound, with each tilting parameter ξ at its optimum."""
    psi = mean - log_kappa
    size = np.abs(psi)
    xi = np.maximum(np.sqrt(psi**2 + variance), 1e-100)
    gap = np.maximum(variance / (xi + size), xi - size)
    beyond = 1 / (1 + np.exp(xi))
    spread = np.tanh(xi / 2) / (2 * xi)
    excess = gap / 2 + np.log1p(np.expm1(-gap) / (1 + np.exp(size)))
    tail = (gap / 2 + size * beyond) / xi
    share = (size / xi) ** 2
    curvature = (1 - share) * spread + share * beyond * (1 - beyond)
    return _negative_binomial(y, mean, log_kappa, psi, excess, tail, spread, curvature)


def saturated(y: Array, log_kappa: Array | None) -> Array:
    """The log-likelihood of positive counts at mean y; Poisson's where `log_kappa` is None."""
    poisson_value = -_stirling_error(y) - np.log(2 * np.pi * y) / 2
    if log_kappa is None:
        return poisson_value
    kappa = np.exp(log_kappa)
    errors = _stirling_error(np.append(y, 0) + kappa)
    return poisson_value + errors[..., :-1] - errors[..., -1:] - np.log1p(y / kappa) / 2


def _negative_binomial(
    y: Array,
    mean: Array,
    log_kappa: Array,
    psi: Array,
    excess: Array,
    tail: Array,
    spread: Array,
    curvature: Array,
) -> Sites:
    """Sites from a bound on E softplus(ψ), which is softplus(Eψ) + `excess`.

    `tail` is the bound's slope at -|Eψ|. Working on that side, and expanding about the smaller of
    y and κ, leaves no difference of two large numbers.
    """
    kappa = np.exp(log_kappa)
    total, zero, swap = y + kappa, y == 0, y > kappa
    distance = mean - np.log(y + zero)
    signed = np.where(swap, -distance, distance)
    smaller = np.minimum(y, kappa)
    log_ratio = np.log1p(((smaller + zero) * np.expm1(signed) + zero) / total) + excess
    value = smaller * signed - total * log_ratio

    expected = total * tail
    gradient = np.where(psi > 0, expected - kappa, y - expected)
    precision = total * spread
    bend = precision if curvature is spread else total * curvature
    slope = -kappa * (log_ratio + swap * distance) - gradient
    kappa_bend = slope + gradient**2 / total + expected * (1 - tail) - bend
    return Sites(value, gradient, precision, bend, None, slope, kappa_bend)


def _logistic_moments(size: Array, variance: Array) -> Array:
    """For ψ ~ N(-size, variance): E softplus(ψ) - softplus(-size), then E s, E s' and E s''.

    The last two come from Stein's identity, which makes each the exact derivative of the
    quadrature rule itself. So a short enough step always raises the computed bound.
    """
    largest = variance.max(initial=0)
    nodes, weights = _rule(next((n for v, n in _NODES_BY_VARIANCE if largest <= v), _MOST_NODES))
    sd = np.sqrt(np.maximum(variance, 1e-20))
    at_mean = 1 / (1 + np.exp(size))
    shifts = nodes * sd
    if largest > _NODES_BY_VARIANCE[-1][0]:
        return _very_wide_moments(size, sd, shifts, weights)
    growth = np.expm1(shifts, out=shifts) * at_mean[..., None, :]
    out = np.empty((4, *size.shape))
    np.matmul(weights[0], np.log1p(growth), out=out[0])
    growth /= growth + 1
    out[1:] = (weights @ growth).swapaxes(0, -2) * (1 - at_mean)
    out[1] += at_mean
    out[2] /= sd
    out[3] /= sd**2
    return out


def _very_wide_moments(size: Array, sd: Array, shifts: Array, weights: Array) -> Array:
    """The same sums, in a form that cannot overflow."""
    psi = shifts - size[..., None, :]
    softplus, at_mean = np.logaddexp(0, psi), np.logaddexp(0, -size)
    logistic = np.exp(psi - softplus) - np.exp(-size - at_mean)[..., None, :]
    tail, spread, lean = (weights @ logistic).swapaxes(0, -2)
    excess = weights[0] @ (softplus - at_mean[..., None, :])
    return np.stack([excess, tail + np.exp(-size - at_mean), spread / sd, lean / sd**2])


@cache
def _rule(count: int) -> tuple[Array, Array]:
    """Nodes as a column, and their weights times the first three Hermite polynomials."""
    nodes, weights = roots_hermitenorm(count)
    keep = weights > 1e-30
    nodes, weights = nodes[keep], weights[keep] / weights.sum()
    return nodes[:, None], weights * np.stack([np.ones_like(nodes), nodes, nodes**2 - 1])


def _stirling_error(x: Array) -> Array:
    """log Γ(x) less Stirling's approximation to it."""
    small = np.minimum(x, 30)
    direct = gammaln(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
    square = x**-2.0
    return np.where(x < 30, direct, (1 / 12 - square * (1 / 360 - square / 1260)) / x)
