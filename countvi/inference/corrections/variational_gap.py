"""How far the bound falls short of the log evidence, because group effects are not Normal.

A group with few events has a skewed posterior, which costs a Normal q about skewness² / 12. Each
cost is small, but there is one for every group and they grow with the group variance, so ignoring
them biases that variance downwards.
"""

from itertools import combinations

import numpy as np

from countvi.arrays import Array
from countvi.inference.elbo import Elbo, Evaluation
from countvi.linalg.structure import Structure, nested_chain
from countvi.passes.sums import Sums

# The leading term overshoots for a very skewed group. With this it follows the exact cost, found
# by quadrature for groups with 0 to 3 events and sds up to 10, to about a fifth.
_SATURATION = 4.0


def gaps(elbo: Elbo, point: Evaluation) -> Array:
    """An estimate of the shortfall for each grouping; zero where the pass collected no skewness."""
    groups, sums = elbo.prior.layout.groups, point.sums
    out, chain = np.zeros(len(groups)), nested_chain(groups)
    if not sums.skews:
        return out
    whole = elbo.prior.add_to(sums.precision.copy(), point.multipliers)
    below = None  # the last grouping of the chain, and what each of its levels tells its parent
    for at in sorted(sums.skews, key=lambda at: chain.index(at) if at in chain else len(chain)):
        cells = elbo.prior.structure.level_cells(at)
        data, tensor = sums.precision[cells], np.moveaxis(sums.skews[at], 2, 3).copy()
        prior = whole[cells] - data
        for i, j in combinations(range(len(data)), 2):
            tensor[j, i] = tensor[i, j]
        if at in chain and below is not None:
            # Its children absorb most of what the rows say, and have already paid for that.
            left = np.bincount(groups[below[0]].within[at], below[1], data.shape[-1])
            share = np.clip(left / np.maximum(data[0, 0], 1e-300), 0, 1)
            data, tensor = data * share, tensor * share**3
        if at in chain:
            below = at, data[0, 0] * prior[0, 0] / (data[0, 0] + prior[0, 0])
        leading = (_whiten(data + prior, tensor) ** 2).sum((0, 1, 2)) / 12
        out[at] = np.log1p(_SATURATION * leading).sum() / _SATURATION
    return np.where(np.isfinite(out), out, 0)


def level_skews(structure: Structure, sums: Sums) -> Array | None:
    """The part of a pass's skew sums that concerns only the `skewed_effects`."""
    chain = nested_chain(structure.layout.groups)
    return sums.skews[chain[0]][0, 0, :, 0] if chain and chain[0] in sums.skews else None


def _whiten(precision: Array, tensor: Array) -> Array:
    """Apply the inverse Cholesky factor of each level's precision along all three axes."""
    if len(precision) == 1:
        return tensor / (precision * np.sqrt(precision))
    for j in range(len(precision)):
        column = precision[j:, j] / np.sqrt(precision[j, j])
        precision[j + 1 :, j + 1 :] -= column[1:, None] * column[None, 1:]
        for axis in range(3):
            view = tensor.swapaxes(0, axis)
            view[j] /= column[0]
            view[j + 1 :] -= column[1:, None, None] * view[j]
    return tensor
