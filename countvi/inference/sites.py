"""What one row contributes: its term of the bound, and the quadratic that stands in for it.

Each function takes the mean (offset included) and variance of η, and log κ, and they broadcast.
A row's term leaves out `saturated`, its log-likelihood at mean y, which doesn't depend on η. What
is left is minus half a deviance, a number of order 1 however large y and κ are.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, log_ndtr, ndtr

from countvi.arrays import Array
from countvi.inference.quadrature import logistic_moments, normal_density

_WALL = 6.0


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


def rule_for(family: str, method: str) -> SiteRule:
    if family == "poisson":
        return poisson
    return polya_gamma if method == "convex" else tight


def poisson(y: Array, mean: Array, variance: Array, log_kappa: Array) -> Sites:
    """Exact expectations under the Poisson likelihood."""
    reference = np.maximum(y, 1)
    distance = mean - np.log(reference)
    surplus = reference * np.expm1(distance + variance / 2) + (reference - y)
    rate = np.exp(mean + variance / 2)
    sites = Sites(y * distance - surplus, np.where(y > 0, -surplus, -rate), rate, rate, rate)
    if variance.max(initial=0) > 1:
        at = (y == 0) & (variance > 1) & (mean < 0)
        sites.skew = rate.copy()
        sites.value[at], sites.gradient[at], rate[at], sites.skew[at] = _vague_zeros(
            mean[at], variance[at]
        )
    return sites


def tight(y: Array, mean: Array, variance: Array, log_kappa: Array) -> Sites:
    """Expectations under the Negative Binomial likelihood, by quadrature."""
    psi = mean - log_kappa
    excess, tail, spread, lean = logistic_moments(np.abs(psi), variance)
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


def _vague_zeros(mean: Array, variance: Array) -> tuple[Array, Array, Array, Array]:
    """Poisson zeros with a wide η, with exp(η) continued as a straight line past `_WALL`.

    Out there a zero has probability exp(-400) either way, so the posterior is the same. But
    E exp(η) would be ruled by a tail that only the Normal q has, and the ascent would crawl.
    """
    sd, height = np.sqrt(variance), np.exp(_WALL)
    z = (_WALL - mean) / sd
    below = np.exp(mean + variance / 2 + log_ndtr(z - sd))
    above, edge = height * ndtr(-z), height * normal_density(z)
    value = -below - above * (1 + mean - _WALL) - edge * sd
    return value, -below - above, below, below - edge / sd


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


def _stirling_error(x: Array) -> Array:
    """log Γ(x) less Stirling's approximation to it."""
    small = np.minimum(x, 30)
    direct = gammaln(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
    square = x**-2.0
    return np.where(x < 30, direct, (1 / 12 - square * (1 / 360 - square / 1260)) / x)
