"""Moves vectors and matrices to a structure whose groupings have gained levels."""

import numpy as np

from countvi.arrays import Array
from countvi.linalg.structure import Structure


class Growth:
    """The new levels get zeros. Another grouping may have become the sparse one."""

    def __init__(self, old: Structure, new: Structure) -> None:
        before, after = old.layout.starts, new.layout.starts
        self._sources = np.full(new.pattern.size, -1)  # each coefficient's old position
        for start, stop, moved in zip([0, *before], before, [0, *after], strict=False):
            self._sources[new.positions[moved : moved + stop - start]] = old.positions[start:stop]
        rows, columns = self._sources[new.pattern.coordinates()]
        known = (rows >= 0) & (columns >= 0)
        self._cells = np.full(len(rows), -1)
        self._cells[known] = old.pattern.locate(rows[known], columns[known])

    def vector(self, vector: Array) -> Array:
        return np.where(self._sources >= 0, vector.take(self._sources, axis=-1), 0)

    def matrix(self, matrix: Array) -> Array:
        """For a sum over rows, which is zero between levels that no row can share."""
        out = matrix.take(self._cells, axis=-1)
        out[..., self._cells < 0] = 0
        return out
