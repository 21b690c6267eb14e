"""Normal expectations of softplus and its derivatives.

Each derivative is the exact derivative of the rule for softplus itself, so a short enough step
always raises the bound as it is computed.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr

from countvi.arrays import Array
from countvi.numerics.compiler import inlined, kernel
from countvi.numerics.elementary import exp, expm1, log1p

# Up to each variance, the rule that keeps the error under about 1e-6: a series, and then so many
# Gauss-Hermite nodes. Past the last, a convolution.
_SERIES_UP_TO = 0.2
_NODES_BY_VARIANCE = ((0.4, 6), (1.0, 12), (4.0, 32))
_RULES = [(most, *hermegauss(count)) for most, count in _NODES_BY_VARIANCE]
_OFFSETS = np.arange(-60.0, 25.0, 0.75)[:, None]
_LOGISTIC_MASSES = 0.75 / (2 * np.cosh(_OFFSETS[:, 0] / 2)) ** 2


def logistic_moments(mean: Array, variance: Array) -> Array:
    """For ψ ~ N(-|mean|, variance): E softplus(ψ) - softplus(-|mean|), then E s, E s' and E s''.

    s is the logistic function. The arguments are contiguous and of one shape.
    """
    shape, mean, variance = mean.shape, mean.ravel(), variance.ravel()
    out, least, largest = np.empty((4, len(mean))), _SERIES_UP_TO, variance.max(initial=0)
    _series(mean, variance, out)
    for most, nodes, weights in _RULES:
        if largest > least:
            _gauss_hermite(mean, variance, least, most, nodes, weights, out)
        least = most
    if largest > least:
        wide = variance > least
        out[:, wide] = _convolution(np.abs(mean[wide]), variance[wide])
    return out.reshape(4, *shape)


def normal_density(z: Array) -> Array:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


@inlined
def softplus(x: float) -> tuple[float, float, float, float]:
    """softplus(x) and softplus(-x), then the logistic function at x and at -x."""
    small = exp(-abs(x))
    bend, larger = log1p(small), 1 / (1 + small)
    rising, falling = (larger if x > 0 else small * larger), (small * larger if x > 0 else larger)
    return bend + (x if x > 0 else 0.0), bend - (0.0 if x > 0 else x), rising, falling


@kernel
def _series(mean: Array, variance: Array, out: Array) -> None:
    """In powers of the variance. The derivatives of s are polynomials in p = s (1 - s)."""
    for i in range(len(mean)):
        s = 1 / (1 + exp(abs(mean[i])))
        p, q, h = s * (1 - s), 1 - 2 * s, variance[i] / 2
        d2, d3, d4, d5 = 1 - 6 * p, 1 - 12 * p, 1 - p * (30 - 120 * p), 1 - p * (60 - 360 * p)
        d6 = 1 - p * (126 - p * (1680 - 5040 * p))
        d7 = 1 - p * (252 - p * (5040 - 20160 * p))
        h2, h3, h4 = h / 2, h * (1 / 3), h / 4
        out[0, i] = p * h * (1 + h2 * (d2 + h3 * (d4 + h4 * d6)))
        out[1, i] = s + p * q * h * (1 + h2 * (d3 + h3 * (d5 + h4 * d7)))
        out[2, i] = p * (1 + h * (d2 + h2 * (d4 + h3 * d6)))
        out[3, i] = p * q * (1 + h * (d3 + h2 * (d5 + h3 * d7)))


@kernel
def _gauss_hermite(
    mean: Array,
    variance: Array,
    least: float,
    most: float,
    nodes: Array,
    weights: Array,
    out: Array,
) -> None:
    """For the rows whose variance is in (least, most]. By Stein's identity, Hermite polynomials
    turn values of s into expectations of its derivatives."""
    rows, work, n = np.empty(len(mean), np.int64), np.empty((6, len(mean))), 0
    for i in range(len(mean)):
        rows[n], work[0, n], work[1, n] = i, mean[i], variance[i]
        n += (variance[i] > least) & (variance[i] <= most)
    for i in range(n):
        work[0, i], work[1, i] = 1 / (1 + exp(abs(work[0, i]))), np.sqrt(work[1, i])
        work[2, i] = work[3, i] = work[4, i] = work[5, i] = 0.0
    for j in range(len(nodes)):
        z, weight = nodes[j], weights[j] / np.sqrt(2 * np.pi)
        for i in range(n):
            growth = expm1(z * work[1, i]) * work[0, i]
            rise = weight * growth / (1 + growth)
            work[2, i] += weight * log1p(growth)
            work[3, i] += rise
            work[4, i] += rise * z
            work[5, i] += rise * (z * z - 1)
    for i in range(n):
        s, sd, row = work[0, i], work[1, i], rows[i]
        out[0, row], out[1, row] = work[2, i], s + (1 - s) * work[3, i]
        out[2, row], out[3, row] = (1 - s) * work[4, i] / sd, (1 - s) * work[5, i] / (sd * sd)


def _convolution(size: Array, variance: Array) -> Array:
    """Softplus is a ramp blurred by the logistic density, and a ramp's expectation is known.

    Gauss-Hermite nodes would step over the bend once the Normal is much wider than it.
    """
    sd = np.sqrt(variance)
    z = (-size - _OFFSETS) / sd
    below, density = ndtr(z), normal_density(z)
    ramp, tail, spread, lean = (
        _LOGISTIC_MASSES @ x for x in (z * below + density, below, density, z * density)
    )
    return np.stack([sd * ramp - np.log1p(np.exp(-size)), tail, spread / sd, -lean / variance])
