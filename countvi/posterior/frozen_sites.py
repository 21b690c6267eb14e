"""With the sites frozen the model is Normal, and the coefficients integrate out exactly."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array, Codes, chunks
from countvi.linalg.factor import Factor
from countvi.linalg.pattern import times
from countvi.linalg.structure import Structure, nested_chain
from countvi.penalties.prior import Prior
from countvi.posterior.skewness import MOST_SKEWNESS, third_moment, widening

_BATCH_CELLS = 400_000


@dataclass(frozen=True)
class SkewDirections:
    """Combinations of the corner's dense coefficients that are skewed, and white at the mode."""

    combinations: Array  # (directions, dense)
    skewness: Array

    def at(self, factor: Factor) -> tuple[Array, Array]:
        """At a node: unit vectors in the corner's noise, as rows, and their skewness."""
        (count, width), batch = self.combinations.shape, factor.matrix.shape[:-1]
        padded = np.zeros((*batch, count, factor.pattern.corner_size))
        padded[..., :width] = self.combinations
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

    def spreads(self, matrix: Array, directions: SkewDirections | None) -> tuple[Array, Array]:
        """The variance and third moment of each row of `matrix` times the coefficients. If it has
        only the corner's columns, they cost nothing in the groups."""
        variances, thirds = np.zeros((2, len(self.means), len(matrix)))
        skewed = directions.at(self.factor) if directions else None
        for at in chunks(len(matrix), len(self.means) * matrix.shape[1] // 16):
            white = self.factor.forward(matrix[None, at].repeat(len(self.means), axis=0))
            variances[:, at] = np.vecdot(white, white)
            if skewed:
                loadings = white[..., : skewed[0].shape[-1]] @ skewed[0].mT
                squares = loadings * loadings
                variances[:, at] += times(squares, widening(skewed[1]) - 1)
                thirds[:, at] = times(squares * loadings, third_moment(skewed[1]))
        return variances, thirds


def condition(
    prior: Prior, sites: FrozenSites, blends: Array, thetas: Array
) -> Iterator[tuple[slice, Conditionals]]:
    """For each row of `blends` (weights on `sites.gradients`) and `thetas`, batch by batch."""
    n_atoms, size = len(sites.precisions), max(1, _BATCH_CELLS // prior.solver.cells)
    multipliers, values = prior.evaluate(thetas)
    values = values - multipliers @ prior.squares(sites.centre) / 2
    for start in range(0, len(thetas), size):
        at = slice(start, start + size)
        factor = prior.factorise(_blend(blends[at, :n_atoms], sites.precisions), multipliers[at])
        slopes = _blend(blends[at, :n_atoms], sites.gradients[:n_atoms])
        slopes -= prior.pull(multipliers[at], sites.centre)
        if blends[at, n_atoms:].any():
            shifts = blends[at, n_atoms:] @ sites.gradients[n_atoms:]
            steps, moves = factor.solve(np.stack([slopes, shifts], axis=1)).swapaxes(0, 1)
            means = sites.centre + steps + moves
        else:
            steps = factor.solve(slopes)
            means = sites.centre + steps
        evidence = values[at] + (np.vecdot(slopes, steps) - factor.log_determinant()) / 2
        yield at, Conditionals(factor, means, np.where(np.isfinite(evidence), evidence, -np.inf))


def log_evidence(prior: Prior, sites: FrozenSites, blends: Array, thetas: Array) -> Array:
    return np.concatenate([c.log_evidence for _, c in condition(prior, sites, blends, thetas)])


def evaluate_nodes(
    prior: Prior, sites: FrozenSites, blends: Array, thetas: Array, matrix: Array | None = None
) -> list[Array]:
    """Each node's log evidence and mean; then the variances and third moments of the rows of
    `matrix` times the internal fixed effects, which by default are the reported ones."""
    matrix = on_positions(prior.structure, prior.layout.to_beta if matrix is None else matrix)
    parts = [
        (batch.log_evidence, batch.means, *batch.spreads(matrix, sites.directions))
        for _, batch in condition(prior, sites, blends, thetas)
    ]
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


def on_positions(structure: Structure, matrix: Array) -> Array:
    """Columns for the layout's first coefficients, moved to the corner or else to whole vectors."""
    pattern, at = structure.pattern, structure.positions[: matrix.shape[1]]
    in_corner = at.max(initial=-1) < pattern.corner_size
    out = np.zeros((len(matrix), pattern.corner_size if in_corner else pattern.size))
    out[:, at] = matrix
    return out


def _blend(weights: Array, stack: Array) -> Array:
    if len(stack) == 1:
        return weights * stack
    used = np.flatnonzero(weights.any(axis=0))
    span = slice(used[0], used[-1] + 1)
    return weights[:, span] @ stack[span]
