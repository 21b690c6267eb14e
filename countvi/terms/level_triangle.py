"""Upper triangular matrices for columns of which most belong to one level of a factor.

With each level's own columns first and the shared ones last, the factor of their cross-product has
a small block for each level and a border. Every step here is linear in the levels.
"""

from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array, Codes
from countvi.terms.whitening import upper


@dataclass(frozen=True, eq=False)
class LevelTriangle:
    own: Array  # (levels, q, q)
    border: Array  # (levels, q, r)
    shared: Array  # (r, r); as a QR's factor, it has fewer rows where the data has

    @classmethod
    def of_rows(cls, codes: Codes, n_levels: int, own: Array, shared: Array) -> "LevelTriangle":
        """R of the QR decomposition of (q, n) and (r, n) columns, by modified Gram-Schmidt."""
        q, columns = len(own), np.vstack([own, shared])
        top = np.zeros((n_levels, q, len(columns)))
        for i in range(q):
            top[:, i, i] = norms = np.sqrt(np.bincount(codes, columns[i] ** 2, n_levels))
            unit = columns[i] / np.where(norms > 0, norms, 1)[codes]
            for j in range(i + 1, len(columns)):
                top[:, i, j] = along = np.bincount(codes, unit * columns[j], n_levels)
                columns[j] -= along[codes] * unit
        return cls(top[..., :q], top[..., q:], upper(columns[q:].T))

    @classmethod
    def of_gram(cls, own: Array, border: Array, shared: Array) -> "LevelTriangle":
        """The Cholesky factor of the symmetric matrix with these blocks."""
        lower = np.linalg.cholesky(own)
        border = np.linalg.solve(lower, border)
        flat = _flat(border)
        return cls(lower.mT, border, np.linalg.cholesky(shared - flat.T @ flat).T)

    def stacked(self, other: "LevelTriangle") -> "LevelTriangle":
        """R of both sets of rows."""
        n_levels, q, _ = self.own.shape
        own = _flat(np.hstack([self.own, other.own]))
        border = _flat(np.hstack([self.border, other.border]))
        both = self.of_rows(np.arange(n_levels).repeat(2 * q), n_levels, own.T, border.T)
        shared = upper(np.vstack([self.shared, other.shared, both.shared]))
        return LevelTriangle(both.own, both.border, shared)

    def inverse(self) -> "LevelTriangle":
        own, shared = np.linalg.inv(self.own), np.linalg.inv(self.shared)
        return LevelTriangle(own, -own @ self.border @ shared, shared)

    def __matmul__(self, other: "LevelTriangle") -> "LevelTriangle":
        border = self.own @ other.border + self.border @ other.shared
        return LevelTriangle(self.own @ other.own, border, self.shared @ other.shared)

    def times(self, own: Array, shared: Array) -> Array:
        """It times the vector that has these (levels, q) and (r,) parts."""
        top = (self.own @ own[..., None])[..., 0] + self.border @ shared
        return np.append(top, self.shared @ shared)

    def transposed_times(self, own: Array, shared: Array) -> Array:
        """Its transpose times the matrix that has these (levels, q, n) and (r, n) parts."""
        bottom = _flat(self.border).T @ _flat(own) + self.shared.T @ shared
        return np.vstack([_flat(self.own.mT @ own), bottom])

    def own_columns(self, codes: Codes, own: Array) -> Array:
        """Rows times it: their level's columns, (q, n)."""
        return _by_level(self.own, codes, own)

    def shared_columns(self, codes: Codes, own: Array, shared: Array) -> Array:
        """Rows times it: the shared columns, (r, n)."""
        return _by_level(self.border, codes, own) + self.shared.T @ shared


def _by_level(blocks: Array, codes: Codes, own: Array) -> Array:
    return np.einsum("jin,in->jn", blocks.T.take(codes, axis=2), own)


def _flat(blocks: Array) -> Array:
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], blocks.shape[2])
