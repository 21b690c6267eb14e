"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).

ArviZ's takes one row at a time, and has another name and sign in each major version.
"""

import numpy as np
from scipy.special import exprel, softmax

from countvi.arrays import Array

_CANDIDATES = 30  # and the root of the tail's length, in Zhang and Stephens' (2009) estimate
_PRIOR_DRAWS, _PRIOR_SHAPE = 10, 0.5


def left_out(log_densities: Array, powers: Array) -> tuple[Array, Array]:
    """Each row's log density once so many `powers` of it are taken out of the posterior, and
    whether the Pareto shape of its weights is too large to trust that. The input is (draws, rows).
    """
    count, values = len(log_densities), np.ascontiguousarray(log_densities.T)
    length = int(np.ceil(min(count / 5, 3 * np.sqrt(count))))
    values.partition(length, axis=1)
    values[:, : length + 1] = np.sort(values[:, : length + 1])[:, ::-1]
    least = values[:, length : length + 1]
    weights = np.exp((least - values) * powers[:, None])
    cutoff, tail = weights[:, :1], weights[:, 1 : length + 1]
    shape, scale = _generalised_pareto(tail - cutoff)
    depth = -np.log1p(-(np.arange(length) + 0.5) / length)
    smoothed = np.minimum(cutoff + scale * depth * exprel(shape * depth), 1)
    tail[:] = np.where(np.isfinite(smoothed), smoothed, tail)
    logs = np.log(weights) + values
    peak = logs.max(1)
    density = _log_sum(np.exp(logs - peak[:, None])) + peak - _log_sum(weights)
    # Weights that are all within a factor of two are safe, whatever the shape of their tail.
    is_flat = weights.min(1) > 0.5
    return density, ~(is_flat | (shape[:, 0] <= min(1 - 1 / np.log10(count), 0.7)))


def _log_sum(values: Array) -> Array:
    """Less the bias of a Monte Carlo sum's log, which would add up over many rows."""
    total = values.sum(1)
    return np.asarray(np.log(total) + np.vecdot(values, values) / total**2 / 2)


def _generalised_pareto(excesses: Array) -> tuple[Array, Array]:
    """The shape and scale, as columns, for each row of sorted values."""
    length = excesses.shape[1]
    count = _CANDIDATES + int(np.sqrt(length))
    steps = 1 - np.sqrt(count / (np.arange(count) + 0.5))
    rates = 1 / excesses[:, -1:] + steps / (3 * excesses[:, [int(length / 4 + 0.5) - 1]])
    shapes = np.log1p(-rates[:, :, None] * excesses[:, None]).mean(2)
    profile = length * (np.log(-rates / shapes) - shapes - 1)
    rate = (softmax(profile, axis=1) * rates).sum(1, keepdims=True)
    shape = np.log1p(-rate * excesses).mean(1, keepdims=True)
    return (length * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (length + _PRIOR_DRAWS), -shape / rate
