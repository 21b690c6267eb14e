"""A map from independent standard Normal scores to κ and θ, shaped like their posterior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from countvi.arrays import Array

SCORES = np.linspace(-5, 5, 81)
# An sd matters to the rest of the model through its variance when it is small, and through its log
# when it is large. This power of it lies between.
_SATURATION = 1.5


@dataclass(frozen=True)
class Transport:
    """The first score picks an atom of κ. Each later one gives a move along one axis of θ.

    An axis moves one parameter, and by regression those that come later in the order of the axes.
    So the map is triangular, and its Jacobian is the product of the tables' slopes.
    """

    masses: Array  # (atoms,) of κ
    modes: Array  # (atoms, θ) the mode of θ at each atom
    parameters: Array  # (axes,) the parameter that each axis moves
    regressions: Array  # (axes, θ)
    saturates: Array  # (axes,) whether the parameter is a log sd
    tables: Array  # (axes, SCORES) the move at each score

    def atoms(self, scores: Array) -> Array:
        cumulative = np.cumsum(self.masses)
        found = np.searchsorted(cumulative, ndtr(scores[:, 0]) * cumulative[-1])
        return np.minimum(found, len(cumulative) - 1)

    def edges(self) -> Array:
        """The scores that separate the atoms, accurate in both tails."""
        below = np.concatenate([[0], np.cumsum(self.masses)])
        above = np.concatenate([np.cumsum(self.masses[::-1])[::-1], [0]])
        return np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))

    def moves(self, scores: Array) -> tuple[Array, Array]:
        """The move along each axis, and its log slope. Tables go on linearly past their ends."""
        place = (scores[:, 1:] - SCORES[0]) / (SCORES[1] - SCORES[0])
        left, axes = np.clip(place, 0, len(SCORES) - 2).astype(int), np.arange(len(self.tables))
        low, high = self.tables[axes, left], self.tables[axes, left + 1]
        slopes = (high - low) / (SCORES[1] - SCORES[0])
        return low + (place - left) * (high - low), np.log(slopes)

    def offsets(self, moves: Array) -> Array:
        """θ less its mode."""
        used = self._leading
        out = effective_moves(moves[:, used], self.saturates[used]) @ self.regressions[used]
        return out + moves.take(self._axes, axis=1)

    @cached_property
    def _axes(self) -> Array:
        """Of each parameter."""
        return np.argsort(self.parameters)

    @cached_property
    def _leading(self) -> slice:
        """The axes that move any other parameter."""
        return slice(np.flatnonzero(self.regressions.any(axis=1)).max(initial=-1) + 1)

    def __call__(self, scores: Array) -> tuple[Array, Array]:
        """Atoms of κ, and θ."""
        atoms = self.atoms(scores)
        return atoms, self.modes[atoms] + self.offsets(self.moves(scores)[0])


def effective_moves(moves: Array, saturates: Array) -> Array:
    """A move as the rest of the model sees it: once an sd is near zero, its log doesn't matter."""
    bent = np.expm1(_SATURATION * np.minimum(moves, 0)) / _SATURATION
    return np.where(saturates & (moves < 0), bent, moves)


def quantile_table(moves: Array, log_density: Array) -> Array:
    """The quantiles at SCORES of a density known on an increasing grid."""
    density = np.exp(np.maximum(log_density - log_density.max(), -200))
    cells = (density[1:] + density[:-1]) * np.diff(moves)
    cells /= cells.sum()
    below, above = np.cumsum(cells)[:-1], np.cumsum(cells[::-1])[-2::-1]
    scores = np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))
    table = np.interp(SCORES, scores, moves[1:-1])
    # Where the grid ends early, the slope of the last full step carries on.
    steps, inside = np.diff(table), np.flatnonzero((scores[0] < SCORES) & (scores[-1] > SCORES))
    if len(inside) < 2:
        return table[len(table) // 2] + SCORES * np.diff(moves).max()
    first, last = inside[0], inside[-1]
    table[:first] = table[first] - steps[first] * np.arange(first, 0, -1)
    table[last:] = table[last] + steps[last - 1] * np.arange(len(table) - last)
    return table
