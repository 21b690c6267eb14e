"""How far the bound falls short of the log evidence, because group effects are not Normal.

A group with few events has a skewed posterior, which costs a Normal q about skewness² / 12. Each
cost is small, but there is one for every group and they grow with the group variance, so ignoring
them biases that variance downwards.
"""

from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from countvi.arrays import Array
from countvi.inference.corrections.level_integral import level_errors
from countvi.inference.elbo import Elbo, Evaluation
from countvi.linalg.structure import Structure, nested_chain
from countvi.passes.sums import Sums

# Of what a level's further effects add. The leading term overshoots for a very skewed group; with
# this it follows the exact cost, for 0 to 3 events and sds up to 10, to about a fifth.
_SATURATION = 4.0


@dataclass(frozen=True)
class _Levels:
    """A grouping's levels, along the one direction of their effects that their rows tell most of:
    the first effect, with the others at their mean in those rows."""

    second: Array  # minus the derivatives of the expected log-likelihood
    third: Array
    variances: Array
    further_gaps: Array | float  # from the other directions, less what a parent counts too

    @classmethod
    def of(cls, data: Array, whole: Array, tensor: Array) -> "_Levels":
        third = tensor[0, 0, 0].copy()
        # This bound, and the next, bind only where the likelihood is not log-concave.
        second = np.maximum(np.maximum(data[0, 0], np.abs(third)), 1e-300)
        if len(data) == 1:
            return cls(second, third, 1 / whole[0, 0], 0.0)
        direction = data[0].copy()
        _whiten(whole, tensor, direction)
        told = (direction**2).sum(0)
        second = np.maximum(second, told)
        variances = told / second / second
        squares = np.array([(tensor**2).sum((0, 1, 2)), third**2 * variances**3])
        every, own = _rough_gap(squares)
        return cls(second, third, variances, every - own)

    def under(self, inherited: Array) -> "_Levels":
        """With the variance that comes from their parents, less what those count of it already."""
        twice = _rough_gap(self.third**2 * inherited**3)
        return _Levels(
            self.second, self.third, self.variances + inherited, self.further_gaps - twice
        )

    def errors(self) -> tuple[Array, Array]:
        return level_errors(self.second, self.third, self.variances)


def gaps(elbo: Elbo, point: Evaluation) -> Array:
    """An estimate of the shortfall for each grouping; zero where the pass collected no skewness."""
    out = np.zeros(len(elbo.prior.layout.groups))
    for at, levels in _levels(elbo, point).items():
        out[at] = (levels.errors()[0] + levels.further_gaps).sum()
    return np.where(np.isfinite(out), out, 0)


def mean_shift(elbo: Elbo, point: Evaluation) -> Array:
    """A gradient that takes each level from the mean of q to its exact mean.

    It acts on the level's rows, so the fixed effects follow. Each move is tiny, but in the
    intercept thousands of them add up.
    """
    pulls, parents = np.zeros(elbo.pattern.size), _children(elbo, point.sums)
    for at, levels in _levels(elbo, point).items():
        if at not in parents:
            first = elbo.prior.structure.of_group(at)[:, 0]
            pulls[first] = levels.errors()[1] / levels.variances / levels.second
    return elbo.pattern.multiply(point.sums.precision, np.where(np.isfinite(pulls), pulls, 0))


def level_skews(structure: Structure, sums: Sums) -> Array | None:
    """The part of a pass's skew sums that concerns only the `skewed_effects`."""
    chain = nested_chain(structure.layout.groups)
    return sums.skews[chain[0]][0, 0, :, 0] if chain and chain[0] in sums.skews else None


def _levels(elbo: Elbo, point: Evaluation) -> dict[int, _Levels]:
    groups, sums = elbo.prior.layout.groups, point.sums
    if not sums.skews:
        return {}
    chain, children = [at for at in nested_chain(groups) if at in sums.skews], _children(elbo, sums)
    whole = elbo.prior.add_to(sums.precision.copy(), point.multipliers)
    out: dict[int, _Levels] = {}
    passed: dict[int, Array] = {}  # how much of its parent's move a level's rows get
    for at in [*chain, *(at for at in sums.skews if at not in chain)]:
        cells = elbo.prior.structure.level_cells(at)
        data, tensor = sums.precision[cells], np.moveaxis(sums.skews[at], 2, 3).copy()
        prior = whole[cells] - data
        for i, j in combinations(range(len(data)), 2):
            tensor[j, i] = tensor[i, j]
        if (child := children.get(at)) is not None:
            # Its children absorb most of what the rows say, and have already paid for that.
            told = out[child].second * passed[child]
            left = np.bincount(groups[child].within[at], told, data.shape[-1])
            share = np.clip(left / np.maximum(data[0, 0], 1e-300), 0, 1)
            data, tensor = data * share, tensor * share**3
        out[at] = _Levels.of(data, data + prior, tensor)
        passed[at] = np.clip(1 - out[at].second * out[at].variances, 0, 1)
    for parent, child in reversed(children.items()):
        above = out[parent].variances[groups[child].within[parent]]
        out[child] = out[child].under(above * passed[child] ** 2)
    return out


def _children(elbo: Elbo, sums: Sums) -> dict[int, int]:
    """By parent, from the smallest levels up. Effects in different parts share nothing."""
    groups = elbo.prior.layout.groups
    chain = [at for at in nested_chain(groups) if at in sums.skews]
    pairs = pairwise(sorted(chain, key=lambda at: groups[at].part))
    return {parent: child for child, parent in pairs if groups[parent].part == groups[child].part}


def _rough_gap(squared_skewness: Array) -> Array:
    return np.log1p(_SATURATION * squared_skewness / 12) / _SATURATION


def _whiten(precision: Array, tensor: Array, vector: Array) -> None:
    """In place, apply the inverse Cholesky factor of each level's precision along every axis."""
    for j in range(len(precision)):
        column = precision[j:, j] / np.sqrt(precision[j, j])
        precision[j + 1 :, j + 1 :] -= column[1:, None] * column[None, 1:]
        for view in (*(tensor.swapaxes(0, axis) for axis in range(3)), vector[:, None, None]):
            view[j] /= column[0]
            view[j + 1 :] -= column[1:, None, None] * view[j]
