"""Finds aliased columns, and a basis for the rest that does not depend on their units."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dgeqrf, dtrtri

from countvi.arrays import Array, Codes, chunks
from countvi.errors import DataError
from countvi.numerics.threads import over_rows
from countvi.terms.variables import ModelMatrix, Values

# A column is aliased if what is left of it is this small beside the terms that cancelled.
ALIASED = 1e-12
ESTIMABLE = 1e-8
_UPPER = np.tri(32).T


@dataclass(frozen=True, eq=False)
class Whitening:
    kept: Codes
    aliased: Codes
    to_beta: Array  # (kept, kept)
    relations: Array  # (aliased, kept): each aliased column, in terms of the kept ones
    slack: Array  # (aliased,) how far rounding may take a row from its relation

    def apply(self, raw: Array) -> Array:
        return self.to_beta.T @ (raw[self.kept] if len(self.aliased) else raw)

    def broken(self, raw: Array) -> Array:
        """(aliased, n): where rows, or contrasts, break a relation and so are not estimable."""
        kept, aliased = raw[self.kept], raw[self.aliased]
        allowed = ESTIMABLE * (np.abs(self.relations) @ np.abs(kept)) + self.slack[:, None]
        return np.asarray(np.abs(aliased - self.relations @ kept) > allowed)

    def check_estimable(self, raw: Array, names: list[str]) -> None:
        if (broken := self.broken(raw)).any():
            name = names[self.aliased[broken.any(axis=1).argmax()]]
            raise DataError(
                f"Some rows are not estimable: they need the coefficient of {name}, which was "
                "dropped as aliased because the fit had no rows like them (an empty cell, say). "
                "Leave those rows out, or fit again without that term."
            )


UNLEARNED = Whitening(*[np.zeros(0, np.intp)] * 5)


def triangle(matrix: ModelMatrix, values: Values, weights: Array | None, length: int) -> Array:
    """R of the QR decomposition of the weighted rows, built up a block at a time."""

    def of_block(at: slice) -> Array:
        block = matrix.columns(values, at)
        if weights is not None:
            block *= np.sqrt(weights[at])
        return upper(block.T)

    root = np.zeros((0, matrix.width))
    for block in over_rows(of_block, chunks(length, matrix.width), length, matrix.width):
        root = stacked(root, block) if len(root) else block
    return root


def stacked(first: Array, second: Array) -> Array:
    return upper(np.vstack([first, second]))


def upper(columns: Array) -> Array:
    """R of the QR decomposition. NumPy's wrapper costs a small matrix more than LAPACK does."""
    rows, width = columns.shape
    if not width:
        return np.zeros((0, 0))
    if width > len(_UPPER) or not rows:
        return np.asarray(np.linalg.qr(columns, mode="r"))
    return np.asarray(dgeqrf(columns)[0][:width] * _UPPER[: min(rows, width), :width])


def inverse_root(columns: Array) -> Array:
    """The upper triangular T, with a positive diagonal, for which `columns @ T` is orthonormal."""
    root = upper(columns)
    return dtrtri(root * np.sign(root.diagonal())[:, None])[0]


def independent_columns(root: Array, order: Codes, norms: Array | None = None) -> Codes:
    """The columns that are not combinations of those before them in `order`. `norms` are their
    sizes, if other columns have been taken out of them already."""
    norms = np.hypot.reduce(root, axis=0) if norms is None else norms
    order = order[norms[order] > 0]
    columns = root[:, order] / norms[order]
    if 0 < len(order) <= len(root):
        inverse, singular = dtrtri(upper(columns))
        if not singular and np.abs(inverse).max() < 1 / ALIASED / len(order):
            return np.sort(order)
    return np.sort(order[_gram_schmidt(columns)])


def _gram_schmidt(columns: Array) -> list[int]:
    length, count = columns.shape
    basis, inverse = np.zeros((count, length)), np.zeros((count, count))
    kept: list[int] = []
    for at, column in enumerate(columns.T):
        rank = len(kept)
        along = basis[:rank] @ column
        rest = column - along @ basis[:rank]
        rest -= (basis[:rank] @ rest) @ basis[:rank]
        combination = inverse[:rank, :rank] @ along
        size = np.linalg.norm(rest)
        if size > ALIASED * (1 + np.abs(combination).sum()):
            basis[rank] = rest / size
            inverse[: rank + 1, rank] = np.append(-combination, 1) / size
            kept.append(at)
    return kept


def orthonormal(root: Array, kept: Codes, total_weight: float) -> Whitening:
    """The first step of whitening, after which XᵀWX is the identity."""
    is_aliased = np.ones(root.shape[1], bool)
    is_aliased[kept] = False
    aliased = is_aliased.nonzero()[0]
    inverse = inverse_root(root[:, kept])
    relations = np.zeros((0, len(kept)))
    if len(aliased):
        q, r = np.linalg.qr(root[:, kept])
        relations = np.ascontiguousarray((dtrtri(r)[0] @ (q.T @ root[:, aliased])).T)
    slack = ESTIMABLE * np.hypot.reduce(root[:, aliased], axis=0) / np.sqrt(total_weight)
    return Whitening(kept, aliased, inverse, relations, slack)


def leverage_sums(
    matrix: ModelMatrix, first: Whitening, values: Values, weights: Array | None, length: int
) -> Array:
    """Σ w leverage x xᵀ over orthonormal x, with Σ w x as one more row."""

    def of_block(at: slice) -> tuple[Array, Array]:
        x = first.apply(matrix.columns(values, at))
        weighted = x if weights is None else x * weights[at]
        return (weighted * np.einsum("ij,ij->j", x, x)) @ x.T, weighted.sum(axis=1)

    sums = np.zeros((len(first.kept) + 1, len(first.kept)))
    for products, totals in over_rows(of_block, chunks(length, matrix.width), length, matrix.width):
        sums[:-1] += products
        sums[-1] += totals
    return sums


def whitened(first: Whitening, sums: Array) -> tuple[Whitening, Array]:
    """The final basis, and the coefficients on it that come nearest to the constant 1."""
    root = np.linalg.cholesky(sums[:-1]).T
    to_beta = np.ascontiguousarray(first.to_beta @ dtrtri(root)[0])
    return replace(first, to_beta=to_beta), root @ sums[-1]
