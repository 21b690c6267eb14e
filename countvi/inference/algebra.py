"""Linear algebra on the matrices of `structure.py`, in time linear in the chain's levels."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from countvi.arrays import Array
from countvi.inference.structure import Structure


class Cholesky:
    """Q = LLᵀ, eliminating the chain one tier at a time and the corner last.

    That order makes no new non-zeros, so L takes over `matrix`, which is overwritten. A batch
    member that is not positive definite yields NaN.
    """

    def __init__(self, structure: Structure, matrix: Array) -> None:
        self.structure = structure
        self.strips = structure.strips(matrix)
        corner, size = structure.corner(matrix), structure.corner_size
        for j, strip in enumerate(self.strips):
            strip /= np.sqrt(strip[..., :1, :])
            for k in range(j + 1, len(self.strips)):
                update = -strip[..., k - j, None, :] * strip[..., k - j :, :]
                structure.add_up(self.strips[k], update, j, k)
            border = strip[..., strip.shape[-2] - size :, :]
            corner -= border @ border.mT
        self.inverse_root = _inverse_root(corner)

    def log_determinant(self) -> Array:
        half = -np.log(self.inverse_root.diagonal(axis1=-2, axis2=-1)).sum(-1)
        return 2 * sum((np.log(strip[..., 0, :]).sum(-1) for strip in self.strips), half)

    def forward(self, vector: Array) -> Array:
        """L⁻¹ vector."""
        structure, out = self.structure, self._copy(vector)
        corner = out[..., : structure.corner_size]
        for j, (tier, strip) in enumerate(zip(structure.tiers, self.strips, strict=True)):
            own = out[..., tier.span]
            own /= strip[..., 0, :]
            for k, later in enumerate(structure.tiers[j + 1 :], j + 1):
                structure.add_up(out[..., later.span], -strip[..., k - j, :] * own, j, k)
            corner -= times(strip[..., len(self.strips) - j :, :], own)
        corner[...] = times(self.inverse_root, corner)
        return out

    def backward(self, vector: Array) -> Array:
        """L⁻ᵀ vector. It turns standard Normal noise into noise with covariance Q⁻¹."""
        structure, out = self.structure, self._copy(vector)
        corner = out[..., : structure.corner_size]
        corner[...] = times(self.inverse_root.mT, corner)
        for j in reversed(range(len(self.strips))):
            strip, own = self.strips[j], out[..., structure.tiers[j].span]
            own -= times(strip[..., len(self.strips) - j :, :].mT, corner)
            for k, later in enumerate(structure.tiers[j + 1 :], j + 1):
                own -= strip[..., k - j, :] * structure.down(out[..., later.span], k, j)
            own /= strip[..., 0, :]
        return out

    def solve(self, vector: Array) -> Array:
        return self.backward(self.forward(vector))

    def covariance(self) -> Array:
        """The entries of Q⁻¹ where Q itself has entries, by Takahashi's recursion."""
        structure, root = self.structure, self.inverse_root
        out = np.empty((*root.shape[:-2], structure.n_entries))
        corner, strips = structure.corner(out), structure.strips(out)
        corner[...] = root.mT @ root
        for j in reversed(range(len(strips))):
            pivot, later = self.strips[j][..., 0, :], len(strips) - j - 1
            slopes = self.strips[j][..., 1:, :] / -pivot[..., None, :]
            rest = strips[j][..., 1:, :]
            rest[..., :later, :] = 0
            np.matmul(corner, slopes[..., later:, :], out=rest[..., later:, :])
            for k in range(later):
                known = structure.down(strips[j + 1 + k], j + 1 + k, j)
                rest[..., k:, :] += slopes[..., k, None, :] * known
                rest[..., k, :] += column_dots(known[..., 1:, :], slopes[..., k + 1 :, :])
            strips[j][..., 0, :] = pivot**-2 + column_dots(slopes, rest)
        return out

    def _copy(self, vector: Array) -> Array:
        batch = self.inverse_root.shape[:-2]
        if batch and vector.shape[:-1] != batch:
            vector = np.broadcast_to(vector, (*batch, vector.shape[-1]))
        return np.array(vector, order="C")


def multiply(structure: Structure, matrix: Array, vector: Array) -> Array:
    """matrix @ vector."""
    size, tiers = structure.corner_size, structure.tiers
    corner = times(structure.corner(matrix), vector[..., :size])
    out = np.zeros((*corner.shape[:-1], structure.n_coefficients))
    out[..., :size] = corner
    for j, strip in enumerate(structure.strips(matrix)):
        own, border = vector[..., tiers[j].span], strip[..., len(tiers) - j :, :]
        out[..., :size] += times(border, own)
        out[..., tiers[j].span] += strip[..., 0, :] * own + times(border.mT, vector[..., :size])
        for k, later in enumerate(tiers[j + 1 :], j + 1):
            link = strip[..., k - j, :]
            out[..., tiers[j].span] += link * structure.down(vector[..., later.span], k, j)
            structure.add_up(out[..., later.span], link * own, j, k)
    return out


def trace_of_product(structure: Structure, first: Array, second: Array) -> Array:
    """tr(first @ second). Strips hold each entry off the diagonal once, so it counts twice."""
    size = structure.corner_size**2
    total = np.vecdot(first[..., :size], second[..., :size])
    if structure.tiers:
        total = total + 2 * np.vecdot(first[..., size:], second[..., size:])
        for one, other in zip(structure.strips(first), structure.strips(second), strict=True):
            total = total - np.vecdot(one[..., 0, :], other[..., 0, :])
    return total


def sum_of_outer_products(structure: Structure, vectors: Array) -> Array:
    """Σ v vᵀ over the rows of `vectors`, where the structure has entries."""
    out, tiers = np.empty(structure.n_entries), structure.tiers
    corner = vectors[:, : structure.corner_size]
    structure.corner(out)[...] = corner.T @ corner
    for j, strip in enumerate(structure.strips(out)):
        own = vectors[:, tiers[j].span]
        for k, later in enumerate(tiers[j:], j):
            strip[k - j] = column_dots(own, structure.down(vectors[:, later.span], k, j))
        strip[len(tiers) - j :] = corner.T @ own
    return out


def times(matrix: Array, vector: Array) -> Array:
    """Dense matrix @ vector, for a batch of either or both."""
    if matrix.ndim == 2:
        return vector @ matrix.T
    return (matrix @ vector[..., None])[..., 0]


def column_dots(first: Array, second: Array) -> Array:
    return np.einsum("...in,...in->...n", first, second)


def _inverse_root(matrices: Array) -> Array:
    """Overwrite each matrix with the inverse of its lower Cholesky factor."""
    if matrices.size:
        for matrix in matrices if matrices.ndim == 3 else [matrices]:
            # The transpose is in LAPACK's order, so both calls work in place.
            root, failed = dpotrf(matrix.T, 0, 1, 1)
            if failed or dtrtri(root, 0, 0, 1)[1]:
                matrix[...] = np.nan
    return matrices
