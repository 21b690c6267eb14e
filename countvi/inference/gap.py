"""How far the bound falls short of the log evidence, because group effects are not Normal.

A group with few events has a skewed posterior, which costs a Normal q about skewness² / 12. Each
cost is small, but there is one for every group and they grow with the group variance, so ignoring
them biases that variance downwards.
"""

from itertools import permutations

import numpy as np

from countvi.arrays import Array
from countvi.inference.blocks import triples
from countvi.inference.objective import Objective, Point
from countvi.inference.structure import Structure

# The leading term overshoots for a very skewed group. With this it follows the exact cost, found
# by quadrature for groups with 0 to 3 events and sds up to 10, to about a fifth.
_SATURATION = 4.0


def gaps(objective: Objective, point: Point) -> Array:
    """An estimate of the shortfall for each factor; zero where the pass collected no skewness."""
    skew, structure = point.sums.skew, objective.structure
    out, start = np.zeros(len(structure.layout.groups)), 0
    if skew is None:
        return out
    if len(structure.chain) > 1:
        pivots = objective.prior.factorise(point.sums.precision.copy(), point.precisions).strips
    for f, factor in enumerate(structure.layout.groups):
        d, entries = factor.dimension, triples(factor.dimension)
        if not entries:
            continue
        tensor = np.empty((d, d, d, factor.n_levels))
        for entry in entries:
            for order in set(permutations(entry)):
                tensor[order] = skew[start : start + factor.n_levels]
            start += factor.n_levels
        data, prior = _own_precisions(objective, point, f)
        effects = structure.of_factor(f)
        if f in structure.chain[1:]:
            # Its children absorb most of what the rows say, and have already paid for that.
            first = effects[0].tier or 0
            left = np.maximum(pivots[first][0] ** 2 - prior[0, 0], 0)
            share = np.minimum(left / np.maximum(data[0, 0], 1e-300), 1)
            data, tensor = data * share, tensor * share**3
        leading = (_whiten(data + prior, tensor) ** 2).sum((0, 1, 2)) / 12
        out[f] = np.log1p(_SATURATION * leading).sum() / _SATURATION
    return np.where(np.isfinite(out), out, 0)


def first_tier_skew(structure: Structure, skew: Array | None) -> Array | None:
    """The part of a pass's skew sums that concerns only the first tier's effect."""
    factors = structure.layout.groups
    if skew is None or not triples(factors[structure.chain[0]].dimension):
        return None
    start = sum(len(triples(f.dimension)) * f.n_levels for f in factors[: structure.chain[0]])
    return skew[start : start + structure.tiers[0].n_levels]


def _own_precisions(objective: Objective, point: Point, f: int) -> tuple[Array, Array]:
    """Each level's precision given all else, (d, d, levels): from the data, and the prior."""
    structure, effects = objective.structure, objective.structure.of_factor(f)
    data = np.empty((len(effects), len(effects), effects[0].n_levels))
    for i, first in enumerate(effects):
        for j, second in enumerate(effects[i:], i):
            data[i, j] = data[j, i] = point.sums.precision[structure.matching(first, second)[0]]
    prior = np.zeros((len(effects), len(effects), 1))
    for c in objective.variances.components:
        if c.factor == f:
            own = slice(c.first, c.first + c.dimension)
            prior[own, own, 0] = c.matrix(point.precisions)
    return data, prior


def _whiten(precision: Array, tensor: Array) -> Array:
    """Apply the inverse Cholesky factor of each level's precision along all three axes."""
    for j in range(len(precision)):
        column = precision[j:, j] / np.sqrt(precision[j, j])
        precision[j + 1 :, j + 1 :] -= column[1:, None] * column[None, 1:]
        for axis in range(3):
            view = tensor.swapaxes(0, axis)
            view[j] /= column[0]
            view[j + 1 :] -= column[1:, None, None] * view[j]
    return tensor
