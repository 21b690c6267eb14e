"""With the sites frozen the model is Normal, and the coefficients integrate out exactly."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array
from countvi.inference.algebra import Cholesky, times
from countvi.inference.prior import Prior
from countvi.inference.skewed import MOST_SKEWNESS, third_moment, widening

_BATCH_CELLS = 400_000


@dataclass(frozen=True)
class Leaning:
    """Combinations of the dense coefficients that are skewed. At the mode they are white."""

    combinations: Array  # (directions, dense)
    skewness: Array

    def at(self, factor: Cholesky) -> tuple[Array, Array]:
        """At a node: unit vectors in the corner's noise, as rows, and their skewness."""
        vectors = self.combinations @ factor.inverse_root[..., : self.combinations.shape[1]].mT
        sds = np.sqrt(np.vecdot(vectors, vectors))
        # Like the log of a rate, a direction is skewed in proportion to its sd.
        skewness = np.clip(self.skewness * sds, -MOST_SKEWNESS, MOST_SKEWNESS)
        return vectors / sds[..., None], skewness


@dataclass(frozen=True)
class Quadratics:
    """A few sets of sites, as quadratics about one centre, from which the rest are blended."""

    centre: Array  # (coefficients,)
    precisions: Array  # (atoms, entries)
    gradients: Array  # (atoms + shifts, coefficients); a shift moves the mean and nothing else
    # (atoms, levels): minus the third derivative in the first tier's effects, where it is known.
    skews: Array | None = None
    leaning: Leaning | None = None

    def skewness(self, blends: Array, factor: Cholesky) -> Array | None:
        """Of each of those effects, given all else. It also widens them by `widening`."""
        if self.skews is None:
            return None
        third = blends[..., : len(self.skews)] @ self.skews
        return np.clip(-third / factor.strips[0][..., 0, :] ** 3, -MOST_SKEWNESS, MOST_SKEWNESS)


@dataclass(frozen=True)
class Conditionals:
    """A batch of Normal distributions of the coefficients, each given κ and θ."""

    factor: Cholesky
    white: Array  # Lᵀ (mean - centre)
    centre: Array
    log_evidence: Array  # with the log prior of θ, up to a constant for each blend of sites

    def means(self) -> Array:
        return self.centre + self.factor.backward(self.white)

    def leading(self, to_beta: Array, leaning: Leaning | None) -> tuple[Array, Array, Array]:
        """Three moments of combinations of the fixed effects, at no cost in the groups."""
        root = self.factor.inverse_root[..., : to_beta.shape[1]] @ to_beta.T
        shift = self.white[:, None, : root.shape[-2]] @ root
        means = to_beta @ self.centre[: to_beta.shape[1]] + shift[:, 0]
        variances = np.einsum("bij,bij->bj", root, root)
        if leaning is None:
            return means, variances, np.zeros_like(means)
        units, skewness = leaning.at(self.factor)
        loadings = units @ root
        squares = loadings * loadings
        variances += times(squares.mT, widening(skewness) - 1)
        return means, variances, times((squares * loadings).mT, third_moment(skewness))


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


def evaluate_nodes(prior: Prior, sites: Quadratics, blends: Array, thetas: Array) -> list[Array]:
    """Each node's log evidence, and its three moments of the reported fixed effects."""
    to_beta, batches = prior.structure.layout.to_beta, condition(prior, sites, blends, thetas)
    parts = [(batch.log_evidence, *batch.leading(to_beta, sites.leaning)) for _, batch in batches]
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


def _blend(weights: Array, stack: Array) -> Array:
    used = np.flatnonzero(weights.any(axis=0))
    span = slice(used[0], used[-1] + 1)
    return weights[:, span] @ stack[span]
