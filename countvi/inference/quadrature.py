"""Normal expectations of softplus and its derivatives.

Each derivative is the exact derivative of the rule for softplus itself, so a short enough step
always raises the bound as it is computed.
"""

from functools import cache

import numpy as np
from scipy.special import ndtr, roots_hermitenorm

from countvi.arrays import Array

# Gauss-Hermite nodes that keep the error of a row's term under about 1e-6 of its curvature.
_NODES_BY_VARIANCE = ((0.01, 3), (0.1, 5), (0.4, 6), (1.0, 12), (4.0, 32))
_TYPICAL, _WIDE = 0.4, 4.0
_FEW_ROWS = 128
_OFFSETS = np.arange(-60.0, 25.0, 0.75)[:, None]
_LOGISTIC_MASSES = 0.75 / (2 * np.cosh(_OFFSETS[:, 0] / 2)) ** 2


def logistic_moments(size: Array, variance: Array) -> Array:
    """For ψ ~ N(-size, variance): E softplus(ψ) - softplus(-size), then E s, E s' and E s''.

    s is the logistic function. `variance` has one axis; `size` may have a batch axis before it.
    """
    largest = variance.max(initial=0)
    if largest <= (_WIDE if len(variance) < _FEW_ROWS else _TYPICAL):
        return _gauss_hermite(size, variance, largest)
    out = _gauss_hermite(size, np.minimum(variance, _TYPICAL), _TYPICAL)
    wide = variance > _WIDE
    if (middle := (variance > _TYPICAL) & ~wide).any():
        out[..., middle] = _gauss_hermite(
            size[..., middle], variance[middle], variance[middle].max()
        )
    if largest > _WIDE:
        out[..., wide] = _convolution(size[..., wide], variance[wide])
    return out


def normal_density(z: Array) -> Array:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def _gauss_hermite(size: Array, variance: Array, largest: float) -> Array:
    """As changes from the value at the mean, which stay accurate however small the variance."""
    nodes, weights = _rule(next(count for most, count in _NODES_BY_VARIANCE if largest <= most))
    sd = np.sqrt(np.maximum(variance, 1e-20))
    at_mean = 1 / (1 + np.exp(size))
    growth = np.expm1(nodes * sd) * at_mean[..., None, :]
    out = np.empty((4, *size.shape))
    np.matmul(weights[0], np.log1p(growth), out=out[0])
    growth /= growth + 1
    out[1:] = (weights @ growth).swapaxes(0, -2) * (1 - at_mean)
    out[1] += at_mean
    out[2] /= sd
    out[3] /= sd * sd
    return out


def _convolution(size: Array, variance: Array) -> Array:
    """Softplus is a ramp blurred by the logistic density, and a ramp's expectation is known.

    Gauss-Hermite nodes would step over the bend once the Normal is much wider than it.
    """
    sd = np.sqrt(variance)
    z = (-size[..., None, :] - _OFFSETS) / sd
    below, density = ndtr(z), normal_density(z)
    ramp, tail, spread, lean = (
        _LOGISTIC_MASSES @ x for x in (z * below + density, below, density, z * density)
    )
    return np.stack([sd * ramp - np.log1p(np.exp(-size)), tail, spread / sd, -lean / variance])


@cache
def _rule(count: int) -> tuple[Array, Array]:
    """Nodes as a column, and their weights times the first three Hermite polynomials.

    By Stein's identity those turn values of s into expectations of its derivatives.
    """
    nodes, weights = roots_hermitenorm(count)
    polynomials = np.stack([np.ones_like(nodes), nodes, nodes**2 - 1])
    return nodes[:, None], polynomials * weights / weights.sum()
