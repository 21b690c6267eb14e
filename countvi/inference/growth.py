"""Moves vectors and matrices to a structure whose factors have gained levels."""

from itertools import combinations_with_replacement

import numpy as np

from countvi.arrays import Array
from countvi.inference.structure import Effect, Structure


class Growth:
    """The new levels come last, and get zeros. The chain may pass to another factor."""

    def __init__(self, old: Structure, new: Structure) -> None:
        self.old, self.new = old, new
        self._moved = {e: new.of_factor(e.factor)[e.column] for e in old.effects}

    def vector(self, vector: Array) -> Array:
        out = np.zeros((*vector.shape[:-1], self.new.n_coefficients))
        dense = slice(self.old.layout.n_dense)
        out[..., dense] = vector[..., dense]
        for before, after in self._moved.items():
            out[..., after.span][..., : before.n_levels] = vector[..., before.span]
        return out

    def matrix(self, matrix: Array) -> Array:
        """For a sum over rows, which is zero between levels that no row can share."""
        old, new = self.old, self.new
        out = np.zeros((*matrix.shape[:-1], new.n_entries))
        dense = slice(old.layout.n_dense)
        new.corner(out)[..., dense, dense] = old.corner(matrix)[..., dense, dense]
        borders = dict(zip(new.effects, new.borders(out), strict=True))
        for effect, border in zip(old.effects, old.borders(matrix), strict=True):
            borders[self._moved[effect]][..., : effect.n_levels] = border
        for a, b in combinations_with_replacement(old.effects, 2):
            levels = self._meetings(a, b)
            values = matrix[..., old.pair(a, b, *levels)]
            a, b = self._moved[a], self._moved[b]
            if new.effects.index(a) > new.effects.index(b):
                a, b, levels = b, a, (levels[1], levels[0])
            out[..., new.pair(a, b, *levels)] = values
        new.mirror(out)
        return out

    def _meetings(self, a: Effect, b: Effect) -> tuple[Array, Array]:
        """The pairs of levels that a row can have."""
        factors, own, other = self.old.layout.groups, np.arange(a.n_levels), np.arange(b.n_levels)
        if a.factor == b.factor:
            return own, other
        if b.factor in factors[a.factor].within:
            return own, factors[a.factor].within[b.factor]
        if a.factor in factors[b.factor].within:
            return factors[b.factor].within[a.factor], other
        return np.repeat(own, b.n_levels), np.tile(other, a.n_levels)
