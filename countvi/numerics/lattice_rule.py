"""Fixed, evenly spread Normal scores, so that a fit is deterministic.

They come from a rank-1 lattice rule, built one component at a time (Sloan and Reztsov, 2002).
SciPy's Sobol points would do as well, but importing them takes longer than most fits.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from countvi.arrays import Array

_CANDIDATES = 32
_POINTS_A_DIMENSION = 8  # with fewer, a lattice repeats itself, and a Latin hypercube takes over


@lru_cache(maxsize=32)
def normal_scores(count: int, dimension: int) -> Array:
    """Shape (count, dimension), for a power of two, with mean zero and unit variances. Where
    there are enough points, the covariance is the identity."""
    rng, steps = np.random.default_rng(1), np.arange(count)
    # One plus a multiple of the second Bernoulli polynomial: the rule's worst-case error.
    error = 1 + 3 * ((steps / count - 0.5) ** 2 - 1 / 12)
    so_far, cells = np.ones(count), np.empty((count, dimension), np.intp)
    for axis in range(dimension):
        if axis < count // _POINTS_A_DIMENSION:
            odd = 2 * rng.permutation(count // 4)[:_CANDIDATES] + 1
            lattices = np.outer(odd, steps) & (count - 1)
            best = lattices[np.round(error[lattices] @ so_far, 9).argmin()]
            so_far *= error[best]
            cells[:, axis] = (best + rng.integers(count)) % count
        else:
            cells[:, axis] = rng.permutation(count)
    scores = whitened(ndtri((steps + 0.5) / count)[cells])
    scores.setflags(write=False)
    return scores


def whitened(scores: Array) -> Array:
    if len(scores) < 2 * scores.shape[1]:
        return scores / scores.std(0)
    scales, axes = np.linalg.eigh(scores.T @ scores / len(scores))
    return scores @ (axes / np.sqrt(scales)) @ axes.T
