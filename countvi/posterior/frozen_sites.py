"""With the sites frozen the model is Normal, and the coefficients integrate out exactly."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from countvi.arrays import Array, Codes
from countvi.linalg.combinations import Combinations
from countvi.linalg.factor import Factor
from countvi.linalg.pattern import Pattern, times
from countvi.linalg.structure import Structure, nested_chain
from countvi.numerics.threads import in_threads, n_threads
from countvi.penalties.prior import Prior
from countvi.posterior.skewness import MOST_SKEWNESS, third_moment, widening

Result = TypeVar("Result")

_BATCH_CELLS = 200_000


@dataclass(frozen=True)
class SkewDirections:
    """Combinations of the dense coefficients that are skewed, and white at the mode."""

    positions: Codes  # of those coefficients
    combinations: Array  # (directions, positions)
    skewness: Array

    def width(self, pattern: Pattern) -> int:
        """Of the noise that they depend on: the corner's, or all."""
        return pattern.corner_size if self.positions.max() < pattern.corner_size else pattern.size

    def are_costly(self, pattern: Pattern) -> bool:
        """Those that reach the sparse block are worked out at the nodes' middle, not at each."""
        return self.width(pattern) > pattern.corner_size

    def at(self, factor: Factor) -> tuple[Array, Array]:
        """At a node: unit vectors in that noise, as rows, and their skewness."""
        padded = np.zeros(
            (*factor.matrix.shape[:-1], len(self.skewness), self.width(factor.pattern))
        )
        padded[..., self.positions] = self.combinations
        vectors = factor.forward(padded)
        sds = np.sqrt(np.vecdot(vectors, vectors))
        # Like the log of a rate, a direction is skewed in proportion to its sd.
        skewness = np.clip(self.skewness * sds, -MOST_SKEWNESS, MOST_SKEWNESS)
        return vectors / sds[..., None], skewness


@dataclass(frozen=True)
class FrozenSites:
    """A few sets of sites, as quadratics about one centre, from which the rest are blended."""

    centre: Array  # (coefficients,)
    precisions: Array  # (atoms, entries)
    gradients: Array  # (atoms + shifts, coefficients); a shift moves the mean and nothing else
    # (atoms, levels): minus the third derivative in the `skewed_effects`, where it is known.
    skews: Array | None = None
    directions: SkewDirections | None = None

    def level_skewness(self, blends: Array, factor: Factor, at: Codes) -> tuple[Array, Array]:
        """The sd and the skewness of each of those effects, given all else."""
        assert self.skews is not None
        sds = factor.matrix.take(factor.pattern.diagonal[at], axis=-1) ** -0.5
        third = blends[..., : len(self.skews)] @ self.skews
        return sds, np.clip(-third * sds * sds * sds, -MOST_SKEWNESS, MOST_SKEWNESS)


def skewed_effects(structure: Structure) -> tuple[int, Codes]:
    """The largest exchangeable grouping, and the positions of its levels' first effects."""
    group = nested_chain(structure.layout.groups)[0]
    return group, structure.of_group(group)[:, 0]


@dataclass(frozen=True)
class Conditionals:
    """A batch of Normal distributions of the coefficients, each given κ and θ."""

    factor: Factor
    means: Array
    log_evidence: Array  # with the log prior of θ, up to a constant for each blend of sites

    def spreads(
        self, wanted: Combinations, directions: SkewDirections | None
    ) -> tuple[Array, Array]:
        """The variance and the third moment of each combination."""
        variances = wanted.variances(self.factor)
        if directions is None:
            return variances, np.zeros_like(variances)
        units, skewness = directions.at(self.factor)
        loadings = wanted.covariances(self.factor, units)
        squares = loadings * loadings
        variances += times(squares, widening(skewness) - 1)
        return variances, times(squares * loadings, third_moment(skewness))


def condition(prior: Prior, sites: FrozenSites, blends: Array, thetas: Array) -> Conditionals:
    """For each row of `blends` (weights on `sites.gradients`) and of `thetas`."""
    n_atoms, (multipliers, values) = len(sites.precisions), prior.evaluate(thetas)
    factor = prior.factorise(_blend(blends[:, :n_atoms], sites.precisions), multipliers)
    slopes = _blend(blends[:, :n_atoms], sites.gradients[:n_atoms])
    slopes -= prior.pull(multipliers, sites.centre)
    if blends[:, n_atoms:].any():
        shifts = blends[:, n_atoms:] @ sites.gradients[n_atoms:]
        steps, moves = factor.solve(np.stack([slopes, shifts], axis=1)).swapaxes(0, 1)
        means = sites.centre + steps + moves
    else:
        steps = factor.solve(slopes)
        means = sites.centre + steps
    penalties = multipliers @ prior.squares(sites.centre)
    evidence = values + (np.vecdot(slopes, steps) - penalties - factor.log_determinant()) / 2
    return Conditionals(factor, means, np.where(np.isfinite(evidence), evidence, -np.inf))


def over_nodes(
    read: Callable[[slice, Conditionals], Result],
    prior: Prior,
    sites: FrozenSites,
    blends: Array,
    thetas: Array,
) -> Iterator[Result]:
    """What `read` makes of each batch of nodes in turn. Costly ones are shared among threads."""
    size = max(1, _BATCH_CELLS // prior.solver.cells)
    batches = [slice(start, start + size) for start in range(0, len(thetas), size)]

    def one(at: slice) -> Result:
        return read(at, condition(prior, sites, blends[at], thetas[at]))

    step = n_threads() if len(batches) > 1 and prior.solver.suits_threads else 1
    for start in range(0, len(batches), step):
        yield from in_threads(one, batches[start : start + step])


def log_evidence(prior: Prior, sites: FrozenSites, blends: Array, thetas: Array) -> Array:
    return np.hstack(
        [*over_nodes(lambda _, batch: batch.log_evidence, prior, sites, blends, thetas)]
    )


def evaluate_nodes(
    prior: Prior, sites: FrozenSites, blends: Array, thetas: Array, matrix: Array | None = None
) -> list[Array]:
    """Each node's log evidence and mean; then the variances and third moments of the rows of
    `matrix` times the internal fixed effects, which by default are the reported ones."""
    positions = prior.structure.positions[: prior.layout.n_fixed]
    wanted = Combinations(
        prior.pattern, positions, prior.layout.to_beta if matrix is None else matrix
    )
    costly = sites.directions is not None and sites.directions.are_costly(prior.pattern)

    def read(_: slice, batch: Conditionals) -> tuple[Array, ...]:
        return (
            batch.log_evidence,
            batch.means,
            *batch.spreads(wanted, None if costly else sites.directions),
        )

    parts = zip(*over_nodes(read, prior, sites, blends, thetas), strict=True)
    evidence, means, variances, thirds = (np.concatenate(part) for part in parts)
    if costly:
        middle = condition(prior, sites, *(np.mean(x, axis=0)[None] for x in (blends, thetas)))
        plain, (wider, third) = (
            wanted.variances(middle.factor),
            middle.spreads(wanted, sites.directions),
        )
        growth = variances / np.maximum(plain, 1e-300)
        variances, thirds = wider * growth, third * growth**1.5
    return [evidence, means, variances, thirds]


def _blend(weights: Array, stack: Array) -> Array:
    if len(stack) == 1:
        return weights * stack
    used = np.flatnonzero(weights.any(axis=0))
    span = slice(used[0], used[-1] + 1)
    return weights[:, span] @ stack[span]
