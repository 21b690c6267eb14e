"""With the sites frozen the model is Normal, and the coefficients integrate out exactly."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array
from countvi.inference.algebra import Cholesky
from countvi.inference.prior import Prior

_BATCH_CELLS = 400_000
_MOST_SKEWNESS = 0.9


@dataclass(frozen=True)
class Quadratics:
    """A few sets of sites, as quadratics about one centre, from which the rest are blended."""

    centre: Array  # (coefficients,)
    precisions: Array  # (atoms, entries)
    gradients: Array  # (atoms + shifts, coefficients); a shift moves the mean and nothing else
    # (atoms, levels): minus the third derivative in the first tier's effects, where it is known.
    skews: Array | None = None

    def skewness(self, blends: Array, factor: Cholesky) -> Array | None:
        """Of each of those effects, given all else. It also widens them by `widening`."""
        if self.skews is None:
            return None
        third = blends[..., : len(self.skews)] @ self.skews
        return np.clip(-third / factor.strips[0][..., 0, :] ** 3, -_MOST_SKEWNESS, _MOST_SKEWNESS)


@dataclass(frozen=True)
class Conditionals:
    """A batch of Normal distributions of the coefficients, each given κ and θ."""

    factor: Cholesky
    white: Array  # Lᵀ (mean - centre)
    centre: Array
    log_evidence: Array  # with the log prior of θ, up to a constant for each blend of sites

    def means(self) -> Array:
        return self.centre + self.factor.backward(self.white)

    def leading(self, to_beta: Array) -> tuple[Array, Array]:
        """Means and variances of the reported fixed effects, at no cost in the number of groups."""
        root = self.factor.inverse_root[..., : len(to_beta)] @ to_beta.T
        shift = self.white[:, None, : root.shape[-2]] @ root
        means = to_beta @ self.centre[: len(to_beta)] + shift[:, 0]
        return means, np.einsum("bij,bij->bj", root, root)


def condition(
    prior: Prior, sites: Quadratics, blends: Array, thetas: Array
) -> Iterator[tuple[slice, Conditionals]]:
    """For each row of `blends` (weights on `sites.gradients`) and `thetas`, batch by batch."""
    n_atoms, structure = len(sites.precisions), prior.structure
    size = max(1, _BATCH_CELLS // max(structure.n_entries, 1))
    precisions, values = prior.variances.evaluate(thetas)
    for start in range(0, len(thetas), size):
        at = slice(start, start + size)
        factor = prior.factorise(_blend(blends[at, :n_atoms], sites.precisions), precisions[at])
        pull = prior.pull(precisions[at], sites.centre)
        white = factor.forward(_blend(blends[at, :n_atoms], sites.gradients[:n_atoms]) - pull)
        penalty = prior.penalty(precisions[at], sites.centre)
        evidence = values[at] + (np.vecdot(white, white) - penalty - factor.log_determinant()) / 2
        if blends[at, n_atoms:].any():
            white += factor.forward(blends[at, n_atoms:] @ sites.gradients[n_atoms:])
        evidence = np.where(np.isfinite(evidence), evidence, -np.inf)
        yield at, Conditionals(factor, white, sites.centre, evidence)


def log_evidence(prior: Prior, sites: Quadratics, blends: Array, thetas: Array) -> Array:
    return np.concatenate([c.log_evidence for _, c in condition(prior, sites, blends, thetas)])


def evaluate_nodes(
    prior: Prior, sites: Quadratics, blends: Array, thetas: Array
) -> tuple[Array, Array, Array]:
    """Each node's log evidence, and its means and variances of the reported fixed effects."""
    to_beta, batches = prior.structure.layout.to_beta, condition(prior, sites, blends, thetas)
    parts = [(batch.log_evidence, *batch.leading(to_beta)) for _, batch in batches]
    heights, means, variances = (np.concatenate(part) for part in zip(*parts, strict=True))
    return heights, means, variances


def widening(skewness: Array) -> Array:
    """The variance of a slightly skewed density, over that of the Normal q nearest to it."""
    return 1 + skewness**2 / 2


def _blend(weights: Array, stack: Array) -> Array:
    used = np.flatnonzero(weights.any(axis=0))
    span = slice(used[0], used[-1] + 1)
    return weights[:, span] @ stack[span]
