"""Fixed, evenly spread Normal scores, so that a fit is deterministic."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from countvi.arrays import Array


@lru_cache(maxsize=32)
def normal_scores(count: int, dimension: int) -> Array:
    """Shape (count, dimension), for a power of two, with mean zero and identity covariance."""
    from scipy.stats import qmc

    cells = qmc.Sobol(dimension, seed=np.random.default_rng(1)).random(count)
    scores = ndtri((np.floor(cells * count) + 0.5) / count)
    if count >= 2 * dimension:
        scales, axes = np.linalg.eigh(scores.T @ scores / count)
        scores = scores @ (axes / np.sqrt(scales)) @ axes.T
    scores.setflags(write=False)
    return scores
