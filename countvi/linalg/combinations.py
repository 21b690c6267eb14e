"""The variances of linear combinations of the coefficients, under many factors."""

import numpy as np

from countvi.arrays import Array, Codes, chunks
from countvi.linalg.factor import Factor
from countvi.linalg.kernels import contract
from countvi.linalg.pattern import Pattern

_FEW_PAIRS = 400  # of coefficients in a combination, on average, for looking each one up
_ONE = np.ones((1, 1))


class Combinations:
    """A solve for each costs nothing in the groups if all lie in the corner. Otherwise many sparse
    ones, such as the lines of curves by level, are cheaper from the selected inverse."""

    def __init__(self, pattern: Pattern, positions: Codes, matrix: Array) -> None:
        """Each row of `matrix` multiplies the coefficients at `positions`."""
        self.positions, self.matrix, self._pairs = positions, matrix, None
        in_corner = positions.max(initial=-1) < pattern.corner_size
        self._width = pattern.corner_size if in_corner else pattern.size
        sizes = np.count_nonzero(matrix, axis=1)
        if not in_corner and len(matrix) > 8 and sizes @ sizes <= _FEW_PAIRS * len(matrix):
            rows, columns = np.nonzero(matrix)
            first = np.arange(len(rows)).repeat(sizes[rows])
            second = (
                np.arange(len(first))
                - np.searchsorted(first, first)
                + np.searchsorted(rows, rows)[first]
            )
            values, ends = matrix[rows, columns], positions[columns[[first, second]]]
            cells = pattern.locate(*ends)
            self._absent = ends[:, cells < 0]
            cells[cells < 0] = pattern.n_entries + np.arange(self._absent.shape[1])
            self._pairs = rows[first], values[first] * values[second], cells

    def variances(self, factor: Factor) -> Array:
        """For a batch of factors."""
        count = len(factor.matrix)
        out = np.zeros((count, len(self.matrix)))
        if self._pairs is not None:
            rows, weights, cells = self._pairs
            entries = np.hstack([factor.covariance(), factor.covariance_between(*self._absent)])
            contract(out, rows, weights, entries, cells, _ONE, np.zeros_like(cells))
            return out
        for at in chunks(len(self.matrix), count * self._width // 16):
            vectors = np.zeros((count, at.stop - at.start, self._width))
            vectors[..., self.positions] = self.matrix[at]
            white = factor.forward(vectors)
            out[:, at] = np.vecdot(white, white)
        return out

    def covariances(self, factor: Factor, units: Array) -> Array:
        """With these unit vectors of the noise: (batch, combinations, vectors)."""
        noise = np.zeros((*units.shape[:-1], max(self._width, units.shape[-1])))
        noise[..., : units.shape[-1]] = units
        return self.matrix @ factor.backward(noise)[..., self.positions].mT
