"""Fixed, evenly spread Normal scores, so that a fit is deterministic.

They are SciPy's scrambled Sobol points. Importing `scipy.stats` takes longer than most fits, so
the first few dimensions are made here.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from countvi.arrays import Array

_BITS = 30
# From Joe and Kuo (2008): a primitive polynomial, then its first direction numbers.
_DIRECTIONS = (
    *((3, 1), (7, 1, 3), (11, 1, 3, 1), (13, 1, 1, 1), (19, 1, 1, 3, 3), (25, 1, 3, 5, 13)),
    *((37, 1, 1, 5, 5, 17), (41, 1, 1, 5, 5, 5), (47, 1, 1, 7, 11, 19), (55, 1, 1, 5, 1, 1)),
    *((59, 1, 1, 1, 3, 11), (61, 1, 3, 5, 5, 31)),
)


@lru_cache(maxsize=32)
def normal_scores(count: int, dimension: int) -> Array:
    """Shape (count, dimension), for a power of two, with mean zero and identity covariance."""
    scores = ndtri((sobol_cells(count, dimension) + 0.5) / count)
    if count >= 2 * dimension:
        scales, axes = np.linalg.eigh(scores.T @ scores / count)
        scores = scores @ (axes / np.sqrt(scales)) @ axes.T
    scores.setflags(write=False)
    return scores


def sobol_cells(count: int, dimension: int) -> Array:
    """Of each point along each axis, among `count` equal cells."""
    rng, depth = np.random.default_rng(1), count.bit_length() - 1
    if dimension > len(_DIRECTIONS) + 1:
        from scipy.stats import qmc

        return np.floor(qmc.Sobol(dimension, seed=rng).random(count) * count)
    rng, powers = rng.spawn(1)[0], 1 << np.arange(depth)[::-1]
    shifts = rng.integers(2, size=(dimension, _BITS), dtype=np.uint32)[:, ::-1][:, :depth]
    mixing = rng.integers(2, size=(dimension, _BITS, _BITS), dtype=np.uint32)[:, :depth, :depth]
    numbers = np.array([[1] * depth, *(_numbers(*own, depth=depth) for own in _DIRECTIONS)])
    digits = (numbers[:dimension, None] * powers & powers[:, None]) > 0
    digits = (np.tril(mixing, -1) + np.eye(depth, dtype=int)) @ digits % 2
    cells = (shifts @ powers)[None]
    for direction in (powers @ digits).T:  # in the order of the Gray code
        cells = np.vstack([cells, cells[::-1] ^ direction])
    return cells


def _numbers(polynomial: int, *first: int, depth: int) -> list[int]:
    numbers, degree = list(first), len(first)
    while len(numbers) < depth:
        number = numbers[-degree]
        for back in range(1, degree + 1):
            number ^= (polynomial >> degree - back & 1) * numbers[-back] << back
        numbers.append(number)
    return numbers[:depth]
