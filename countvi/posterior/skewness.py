"""The one shape that stands in for every slightly skewed density: a shifted log-Normal."""

import numpy as np

from countvi.arrays import Array

MOST_SKEWNESS = 0.9  # near the log of an Exponential variable, which one event gives


def warp(scores: Array, skewness: Array) -> Array:
    """Standard Normal scores to values with mean 0, variance 1 and about this skewness."""
    shape, scale = _parameters(skewness)
    return scale * np.expm1(shape * (scores - shape / 2))


def unwarp(values: Array, skewness: Array) -> Array:
    """The inverse of `warp`; infinite past the end of the short tail."""
    shape, scale = _parameters(skewness)
    with np.errstate(divide="ignore"):
        return np.log1p(np.maximum(values / scale, -1)) / shape + shape / 2


def widening(skewness: Array) -> Array:
    """The variance of a slightly skewed density, over that of the Normal q nearest to it."""
    return 1 + skewness**2 / 2


def third_moment(skewness: Array) -> Array:
    """Of that density, in units of the Normal q's sd."""
    return skewness * widening(skewness) ** 1.5


def noise_like(noise: Array, skewness: Array) -> Array:
    """Draws from that density, made of draws from q."""
    return warp(noise, skewness) * np.sqrt(widening(skewness))


def _parameters(skewness: Array) -> tuple[Array, Array]:
    shape = np.copysign(np.maximum(np.abs(skewness) / 3, 1e-12), skewness)
    return shape, np.copysign(np.expm1(shape**2) ** -0.5, shape)
