"""Compiled loops over sparse matrices. The first axis of values and of vectors is a batch.

A sparse Cholesky factor is stored by columns, the diagonal first, and is followed by a dense
square *tail* for its last columns. `row_cells[row_starts[k]:row_starts[k + 1]]` are the cells of
row k left of the diagonal, and `row_ends` says where the column of each ends.
"""

from typing import Any

import numpy as np

from countvi.arrays import Array, Codes
from countvi.numerics.compiler import inlined, kernel


@kernel
def contract(
    out: Array, at: Codes, weights: Array, x: Array, x_at: Codes, y: Array, y_at: Codes
) -> None:
    """out[at] += weights × x[x_at] × y[y_at], where a batch of one is broadcast."""
    for b in range(len(out)):
        bx, by = min(b, len(x) - 1), min(b, len(y) - 1)
        for e in range(len(at)):
            out[b, at[e]] += weights[e] * x[bx, x_at[e]] * y[by, y_at[e]]


@kernel
def symmetric_product(
    values: Array, rows: Codes, columns: Codes, mirrored: int, x: Array, out: Array
) -> None:
    """out += matrix @ x. The entries from `mirrored` on stand for their transposes too."""
    for b in range(len(out)):
        own = values[min(b, len(values) - 1)]
        for e in range(len(rows)):
            i, j, value = np.uintp(rows[e]), np.uintp(columns[e]), own[e]
            for r in range(x.shape[2]):
                out[b, i, r] += value * x[b, j, r]
                if e >= mirrored:
                    out[b, j, r] += value * x[b, i, r]


@kernel
def add_outer(x: Array, y: Array, rows: Codes, columns: Codes, out: Array) -> None:
    """out += the entries of x yᵀ at these rows and columns."""
    for b in range(len(out)):
        for e in range(len(rows)):
            i, j, total = np.uintp(rows[e]), np.uintp(columns[e]), 0.0
            for r in range(x.shape[2]):
                total += x[b, i, r] * y[b, j, r]
            out[b, e] += total


@kernel
def trace_rows(
    starts: Codes, left: Codes, n_sparse: int, most: int, parents: Codes, marks: Codes, out: Codes
) -> int:
    """The factor's pattern, from the columns `left[starts[k]:starts[k + 1]]` of the matrix's row k.

    Each row is a subtree of the elimination tree, which is built on the way. Writes (row, column)
    to `out` if that has room, and otherwise counts each column in `out[0]`. Returns the number of
    entries in the first `n_sparse` columns, and gives up past `most`.
    """
    total = 0
    for k in range(len(parents)):
        marks[k] = k
        for e in range(starts[k], starts[k + 1]):
            j = left[e]
            while j < n_sparse and marks[j] != k:
                marks[j] = k
                if len(out) == 1:
                    out[0, j] += 1
                else:
                    out[0, total], out[1, total] = k, j
                total += 1
                if parents[j] < 0:
                    parents[j] = k
                j = parents[j]
        if total > most:
            break
    return total


@inlined
def _until(rows: Codes, start: int, stop: int, last: int) -> Any:
    """The end of the cells from `start` whose rows are at most `last`. Without fill, a column can
    go on far past the one that it updates."""
    if rows[np.uintp(stop - 1)] > last:
        stop = start + 1
        while rows[np.uintp(stop)] <= last:
            stop += 1
    return np.uintp(stop)


@kernel
def factorise(
    values: Array,
    starts: Codes,
    rows: Codes,
    row_starts: Codes,
    row_cells: Codes,
    row_ends: Codes,
    least_share: float,
) -> None:
    """Left-looking Cholesky, in place. The tail is left as its Schur complement.

    Updates outside the pattern are dropped, so a pattern without fill gives the incomplete
    factorisation. A pivot is kept above `least_share` of its diagonal entry, if that is positive.
    """
    size, n_sparse = len(row_starts) - 1, len(starts) - 1
    work = np.empty(size)
    for own in values:
        for k in range(size):
            first, last, shift = 0, size, 0
            if k < n_sparse:
                first, last = starts[k], rows[starts[k + 1] - 1]
                for q in range(first, starts[k + 1]):
                    work[np.uintp(rows[q])] = own[np.uintp(q)]
            else:
                shift = len(rows) + (k - n_sparse) * (size - n_sparse) - n_sparse
            target = work if k < n_sparse else own
            for e in range(row_starts[k], row_starts[k + 1]):
                scale = own[np.uintp(row_cells[e])]
                for q in range(
                    np.uintp(row_cells[e]), _until(rows, row_cells[e], row_ends[e], last)
                ):
                    target[np.uintp(shift + rows[q])] -= scale * own[q]
            if k < n_sparse:
                if least_share > 0:
                    work[k] = max(work[k], least_share * own[first])
                scale = 1 / np.sqrt(work[k])
                for q in range(first, starts[k + 1]):
                    own[np.uintp(q)] = work[np.uintp(rows[q])] * scale


@kernel
def invert(
    values: Array,
    starts: Codes,
    rows: Codes,
    row_starts: Codes,
    row_cells: Codes,
    row_ends: Codes,
    out: Array,
) -> None:
    """Takahashi's recursion for the inverse on the factor's pattern. `out` starts as zeros and the
    tail's inverse."""
    size, n_sparse = len(row_starts) - 1, len(starts) - 1
    work = np.empty(size)
    for k in range(size):
        work[k] = 0.0
    for b in range(len(values)):
        own, inverse = values[b], out[b]
        for k in range(size - 1, -1, -1):
            first, stop, last, shift = 0, 0, size, 0
            if k < n_sparse:
                first, stop, last = starts[k], starts[k + 1], rows[starts[k + 1] - 1]
                scale, total = 1 / own[first], 0.0
                for q in range(first + 1, stop):
                    value = -scale * inverse[np.uintp(q)]
                    work[np.uintp(rows[q])] = inverse[np.uintp(q)] = value
                    total += value * own[np.uintp(q)]
                work[k] = inverse[first] = scale * (scale - total)
            else:
                shift = len(rows) + (k - n_sparse) * (size - n_sparse) - n_sparse
            column = work if k < n_sparse else inverse
            for e in range(row_starts[k], row_starts[k + 1]):
                cell = row_cells[e]
                scale = own[np.uintp(cell)]
                total = scale * column[shift + k]
                for q in range(np.uintp(cell + 1), _until(rows, cell, row_ends[e], last)):
                    known = column[np.uintp(shift + rows[q])]
                    inverse[q] += scale * known
                    total += own[q] * known
                inverse[np.uintp(cell)] += total
            for q in range(first, stop):
                work[np.uintp(rows[q])] = 0.0


@kernel
def substitute(values: Array, starts: Codes, places: Codes, backward: bool, x: Array) -> None:
    """The sparse columns' share of L⁻¹x or L⁻ᵀx, in place. `places` are their rows' places in x."""
    n_sparse, width = len(starts) - 1, x.shape[2]
    for b in range(len(x)):
        own, flat = values[b], x[b].ravel()
        for step in range(n_sparse):
            k = n_sparse - 1 - step if backward else step
            first, stop = np.uintp(starts[k]), np.uintp(starts[k + 1])
            scale = 1 / own[first]
            at = np.uintp(places[first] * width)
            if width == 1 and backward:
                value = flat[at]
                for q in range(first + np.uintp(1), stop):
                    value -= own[q] * flat[np.uintp(places[q])]
                flat[at] = value * scale
            elif width == 1:
                flat[at] = value = flat[at] * scale
                for q in range(first + np.uintp(1), stop):
                    flat[np.uintp(places[q])] -= own[q] * value
            else:
                for r in range(np.uintp(0 if backward else width)):
                    flat[at + r] *= scale
                for q in range(first + np.uintp(1), stop):
                    other, value = np.uintp(places[q] * width), own[q]
                    target, source = (at, other) if backward else (other, at)
                    for r in range(np.uintp(width)):
                        flat[target + r] -= value * flat[source + r]
                for r in range(np.uintp(width if backward else 0)):
                    flat[at + r] *= scale
