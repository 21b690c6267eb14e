"""The two products with the design C that a pass needs, on one cache-sized block of rows.

Both work on the raw columns, where B-splines are sparse and cheap to store. The change of basis
is applied once a pass, to the small matrices on either side.
"""

from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from countvi.arrays import Array
from countvi.inference.algebra import column_dots
from countvi.inference.structure import Effect, Segments, Structure
from countvi.model.rows import Rows

_CELLS = 150_000
_ROWS = (1_024, 16_384)
MAX_SKEW_DIMENSION = 4


class Block:
    """Rows with the indices into a structure that every pass reuses."""

    def __init__(
        self, structure: Structure, rows: Rows, keep: bool = False, narrow: bool = False
    ) -> None:
        """`keep` trades memory for time. `narrow` leaves out raw columns that no row touches."""
        self.columns: slice | Array = slice(None)
        self.square: tuple[Any, ...] = (...,)
        if narrow:
            rows, self.columns = rows.narrowed()
            self.square = (..., self.columns[:, None], self.columns)
        self.structure, self.rows = structure, rows
        self.effects = structure.effects if rows.groups else []
        self._raw = np.ascontiguousarray(rows.raw()) if keep else None
        self._pairs: list[tuple[Effect, Effect, Array, Array]] | None = None
        if keep and len(self.effects) < 4:
            self._pairs = self.pairs()

    def raw(self) -> Array:
        return self.rows.raw() if self._raw is None else self._raw

    def codes(self, effect: Effect) -> Array:
        return self._codes[effect.factor]

    def values(self, effect: Effect) -> Array:
        return self.rows.groups[effect.factor].values[effect.column]

    def pairs(self) -> list[tuple[Effect, Effect, Array, Array]]:
        """Each pair of effects, with each row's cell in a matrix and the product of its values."""
        if self._pairs is not None:
            return self._pairs
        return [
            (
                a,
                b,
                self.structure.pair(a, b, self.codes(a), self.codes(b)),
                self.values(a) * self.values(b),
            )
            for a, b in combinations_with_replacement(self.effects, 2)
        ]

    @cached_property
    def segments(self) -> list[Segments]:
        return [Segments(codes) for codes in self._codes]

    @cached_property
    def _codes(self) -> list[Array]:
        return [group.codes.astype(np.intp, copy=False) for group in self.rows.groups]


def split(n_rows: int, width: int, batch: int = 1) -> list[slice]:
    """Blocks of rows for raw columns of this width."""
    size = max(int(np.clip(_CELLS // max(width, 1), *_ROWS)) // batch, 256)
    # A power of two would put the columns of a block on the same cache sets.
    size |= 8
    return [slice(start, start + size) for start in range(0, n_rows, size)]


class Projection:
    """Gives the mean and variance of η, offset excluded, under a Normal distribution."""

    def __init__(self, structure: Structure, mean: Array, covariance: Array | None) -> None:
        self.mean, self.covariance = mean, covariance
        transform, dense = structure.layout.transform, slice(structure.layout.n_dense)
        self._raw_mean = mean[..., dense] @ transform.T
        if covariance is not None:
            corner = structure.corner(covariance)[..., dense, dense]
            self._raw_covariance = transform @ corner @ transform.T
            self._borders = [2 * transform @ b for b in structure.borders(covariance)]

    def means(self, block: Block, raw: Array) -> Array:
        out = self._raw_mean[..., block.columns] @ raw
        for effect in block.effects:
            own = self.mean[..., effect.span].take(block.codes(effect), axis=-1)
            out += own * block.values(effect)
        return out

    def variances(self, block: Block, raw: Array) -> Array:
        assert self.covariance is not None
        out = column_dots(self._raw_covariance[block.square] @ raw, raw)
        for effect, border in zip(block.effects, self._borders, strict=False):
            out += column_dots(border.take(block.codes(effect), axis=-1), raw) * block.values(
                effect
            )
        for a, b, cells, product in block.pairs():
            out += self.covariance.take(cells, axis=-1) * (product if a is b else 2 * product)
        return np.maximum(out, 0, out=out)


class MatrixSum:
    """Accumulates Cᵀ diag(w) C."""

    def __init__(self, structure: Structure, batch: tuple[int, ...]) -> None:
        self.structure = structure
        width = structure.layout.transform.shape[0]
        self._matrix = np.zeros((*batch, structure.n_entries))
        self._square = np.zeros((*batch, width, width))
        self._borders = [np.zeros((*batch, width, e.n_levels)) for e in structure.effects]

    def add(self, block: Block, raw: Array, w: Array) -> None:
        if block.effects or w.ndim > 1:
            weighted = raw * w[..., None, :]
            self._square[block.square] += weighted @ raw.T
        else:
            # With the same array on both sides, BLAS computes only one triangle.
            weighted = raw * np.sqrt(np.maximum(w, 0))
            self._square[block.square] += weighted @ weighted.T
        for effect, border in zip(block.effects, self._borders, strict=False):
            block.segments[effect.factor].add_to(border, weighted * block.values(effect))
        for _, _, cells, product in block.pairs():
            at: Any = cells if self._matrix.ndim == 1 else (slice(None), cells)
            np.add.at(self._matrix, at, w * product)

    def total(self) -> Array:
        structure, out = self.structure, self._matrix
        transform, n_dense = structure.layout.transform, structure.layout.n_dense
        corner = structure.corner(out)
        corner[..., :n_dense, :n_dense] = transform.T @ self._square @ transform
        for border, raw in zip(structure.borders(out), self._borders, strict=True):
            np.matmul(transform.T, raw, out=border)
        structure.mirror(out)
        return out


class VectorSum:
    """Accumulates Cᵀ g."""

    def __init__(self, structure: Structure, batch: tuple[int, ...]) -> None:
        self.layout = structure.layout
        self._vector = np.zeros((*batch, structure.n_coefficients))
        self._raw = np.zeros((*batch, self.layout.transform.shape[0]))

    def add(self, block: Block, raw: Array, g: Array) -> None:
        self._raw[..., block.columns] += g @ raw.T
        for effect in block.effects:
            own = self._vector[..., effect.span]
            block.segments[effect.factor].add_to(own, g * block.values(effect))

    def total(self) -> Array:
        self._vector[..., : self.layout.n_dense] = self._raw @ self.layout.transform
        return self._vector


class SkewSum:
    """Accumulates, level by level, the sum of t z ⊗ z ⊗ z over a factor's rows."""

    def __init__(self, structure: Structure) -> None:
        self._totals = [
            np.zeros((len(triples(factor.dimension)), factor.n_levels))
            for factor in structure.layout.groups
        ]

    def add(self, block: Block, t: Array) -> None:
        for group, segments, total in zip(
            block.rows.groups, block.segments, self._totals, strict=True
        ):
            z = group.values
            for row, (i, j, k) in zip(total, triples(len(z)), strict=True):
                segments.add_to(row, t * z[i] * z[j] * z[k])

    def total(self) -> Array:
        return np.concatenate([total.ravel() for total in self._totals])


def triples(dimension: int) -> list[tuple[int, ...]]:
    """The distinct entries of a symmetric three-way array; none, if they would be too many."""
    if dimension > MAX_SKEW_DIMENSION:
        return []
    return list(combinations_with_replacement(range(dimension), 3))
