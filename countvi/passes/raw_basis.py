"""The raw columns that a pass works on, and the change between them and the solver's basis.

In the corner a pass keeps to B-splines, of which a row touches four. The change of basis is then
applied once a pass, to the small matrices on either side.
"""

import numpy as np

from countvi.arrays import Array
from countvi.linalg.pattern import Pattern
from countvi.linalg.structure import Structure


class RawBasis:
    """The raw corner is the dense columns, then each run that is not sparse. Vectors and matrices
    have one leading axis, the batch."""

    def __init__(self, structure: Structure) -> None:
        self.structure, layout, own = structure, structure.layout, structure.pattern
        sparse = structure.sparsity.runs
        bands = {run: basis for run, basis in enumerate(layout.bands) if run not in sparse}
        bases = [*layout.columns, *bands.values()]
        firsts = np.cumsum([0, *(basis.n_raw for basis in bases)]).tolist()
        n_dense = len(structure.corner_dense)
        surplus = firsts[-1] - n_dense
        n_runs = len(layout.bands) + len(layout.groups)
        self.starts = {run: structure.start(run) + surplus for run in range(n_runs)}
        self.starts |= dict(zip(bands, firsts[len(layout.columns) :], strict=False))
        self.pattern, self._transform = own, None
        if len(bases) == 1:
            return
        self.pattern = Pattern(own.corner_size + surplus, own.slots, own.links, own.extras)
        self._transform = np.zeros((firsts[-1], n_dense))
        for basis, first in zip(bases, firsts, strict=False):
            columns = structure.positions[basis.span]
            self._transform[first : first + basis.n_raw, columns] = basis.from_raw(
                np.eye(basis.n_raw)
            )

    def vector(self, coefficients: Array) -> Array:
        if self._transform is None:
            return np.ascontiguousarray(coefficients)
        return _leading_times(coefficients, self._transform.T)

    def vector_back(self, sums: Array) -> Array:
        return sums if self._transform is None else _leading_times(sums, self._transform)

    def matrix(self, covariance: Array) -> Array:
        if self._transform is None:
            return np.ascontiguousarray(covariance)
        return _changed(covariance, self.structure.pattern, self.pattern, self._transform.T)

    def matrix_back(self, sums: Array) -> Array:
        """`sums` holds half of its corner: that is, the corner is it plus its transpose."""
        corner = self.pattern.corner(sums)
        corner += corner.mT.copy()
        if self._transform is None:
            return sums
        return _changed(sums, self.pattern, self.structure.pattern, self._transform)


def _leading_times(rows: Array, transform: Array) -> Array:
    """The first columns times `transform`, then the rest as they are."""
    size = len(transform)
    if size == rows.shape[-1]:
        return rows @ transform
    return np.concatenate([rows[..., :size] @ transform, rows[..., size:]], axis=-1)


def _changed(matrix: Array, old: Pattern, new: Pattern, transform: Array) -> Array:
    out = np.empty((len(matrix), new.n_entries))
    half = _leading_times(old.corner(matrix), transform)
    new.corner(out)[...] = _leading_times(half.mT, transform)
    if old.sparse_size:
        new.border(out)[...] = _leading_times(old.border(matrix), transform)
        new.sparse(out)[...] = old.sparse(matrix)
    return out
