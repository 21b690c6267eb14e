"""Chooses how to factorise a sparse block from its pattern: the order, and whether to iterate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from countvi.arrays import Codes
from countvi.linalg import kernels
from countvi.linalg.pattern import Pattern
from countvi.memory import check_memory

# Work is counted in sparse multiply-adds. LAPACK factorises and inverts t dense columns in about
# t³ / 60 of them, after a fixed cost.
_DENSE_SPEED, _DENSE_OVERHEAD = 60, 30_000
# Past this much work, about 900 dense columns, an iterative solve is cheaper. Where it is less
# accurate, as with neighbours in time or space, it is put off until about 5,000.
MOST_WORK, _PATIENCE = 1.5e7, 170
_ITERATING = 40  # the work of conjugate gradients, for each entry and right-hand side
_MOST_FILL = 200_000_000
_LITTLE_FILL = 2  # times the matrix's own entries: no other order could gain much
_WIDEST_BAND = 1_500  # and a fifth of all; past these the graph has no small cuts to order by


@dataclass(frozen=True)
class Elimination:
    """The pattern of a factor, as `kernels` describes it, and where the matrix's entries go."""

    order: Codes  # the coefficient of each column
    starts: Codes
    rows: Codes
    by_row: tuple[Codes, Codes, Codes]  # row_starts, row_cells and row_ends
    cells: Codes  # of the matrix's entries
    is_complete: bool
    work: float

    @property
    def tail(self) -> Codes:
        return self.order[len(self.starts) - 1 :]

    @cached_property
    def places(self) -> Codes:
        return self.order[self.rows].astype(np.int32)


def plan_elimination(
    pattern: Pattern, iterative: bool | None = None, patient: bool = False
) -> Elimination:
    """The slots in turn if that makes little fill, or else SuperLU's minimum degree order."""
    natural = _Triangle(pattern, np.arange(pattern.sparse_size))
    if iterative:
        return natural.incomplete()
    triangle, counts = natural, natural.counts(_LITTLE_FILL * len(natural.left))
    crossed = any(len(keys) > pattern.slots[a].n_levels for (a, _), keys in pattern.links.items())
    most = MOST_WORK * (_PATIENCE if patient or pattern.extras.size else 1)
    iterating = _ITERATING * len(natural.left) * (pattern.corner_size + 2)
    most = min(max(most, iterating), MOST_WORK * _PATIENCE)
    most = most if crossed and iterative is None else np.inf
    if counts is None:
        order = _minimum_degree(pattern)
        triangle = natural if order is None else _Triangle(pattern, order)
        counts = triangle.counts(int(min(_MOST_FILL, len(natural.left) + most / 8)))
    if counts is None and most == np.inf:
        check_memory(np.inf, "The factor of the random effects", "Use fewer areas or levels.")
    if counts is None:
        return natural.incomplete()
    dense = np.arange(len(counts), -1, -1.0)
    work = np.append(0, np.cumsum((counts + 1.0) ** 2))
    work += dense**3 / _DENSE_SPEED + 4 * dense**2 + _DENSE_OVERHEAD * (dense > 0)
    n_sparse = int(work.argmin())
    if work[n_sparse] > most:
        return natural.incomplete()
    return triangle.complete(n_sparse, int(counts[:n_sparse].sum()), work[n_sparse])


class _Triangle:
    """The matrix's entries below the diagonal, in some order of its coefficients."""

    def __init__(self, pattern: Pattern, order: Codes) -> None:
        self.order, self.size, rank = order, len(order), np.empty_like(order)
        rank[order] = np.arange(len(order))
        first, second = rank[pattern.sparse_coordinates]
        self.rows, self.columns = np.maximum(first, second), np.minimum(first, second)
        below = first > second
        below[pattern.n_unmirrored :] = True
        self._row_of = self.rows[below]
        by_row = np.argsort(self._row_of, kind="stable")
        self._row_of, self.left = self._row_of[by_row], self.columns[below][by_row]
        self.starts = _starts(self._row_of, self.size)

    def counts(self, most: int) -> Codes | None:
        """The factor's entries below each diagonal one; None if there are over `most` in all."""
        out = np.zeros((1, self.size), np.intp)
        return out[0] if self._trace(self.size, most, out) <= most else None

    def complete(self, n_sparse: int, total: int, work: float) -> Elimination:
        out = np.empty((2, total), np.intp)
        self._trace(n_sparse, total, out)
        return self._elimination(out[0], out[1], n_sparse, True, work)

    def incomplete(self) -> Elimination:
        work = 100.0 * len(self.left)  # about what the conjugate gradients take
        return self._elimination(self._row_of, self.left, self.size, False, work)

    def _trace(self, n_sparse: int, most: int, out: Codes) -> int:
        parents, marks = np.full((2, self.size), -1)
        return kernels.trace_rows(self.starts, self.left, n_sparse, most, parents, marks, out)

    def _elimination(
        self, rows: Codes, columns: Codes, n_sparse: int, is_complete: bool, work: float
    ) -> Elimination:
        size, diagonal = self.size, np.arange(n_sparse)
        keys = np.append(columns * size + rows, diagonal * (size + 1))
        by_column = np.argsort(keys)
        keys, cells = keys[by_column], np.empty(len(keys), np.int32)
        cells[by_column] = np.arange(len(keys))
        starts = _starts(keys // size, n_sparse)
        by_row = _starts(rows, size), cells[: len(rows)], starts[columns + 1].astype(np.int32)
        own = np.where(
            self.columns < n_sparse,
            np.searchsorted(keys, self.columns * size + self.rows),
            len(keys) + (self.columns - n_sparse) * (size - n_sparse) + self.rows - n_sparse,
        )
        rows = (keys % size).astype(np.int32)
        return Elimination(self.order, starts, rows, by_row, own, is_complete, float(work))


def _starts(codes: Codes, size: int) -> Codes:
    return np.append(0, np.cumsum(np.bincount(codes, minlength=size)))


def _minimum_degree(pattern: Pattern) -> Codes | None:
    """None for a random crossing, which fills in under any order."""
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee
    from scipy.sparse.linalg import spilu

    size, (rows, columns) = pattern.sparse_size, pattern.sparse_coordinates.astype(np.int32)
    graph = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (size, size))
    graph = graph + graph.T
    # As in AMD, coefficients that meet very many others go last.
    hubs = np.diff(graph.indptr) > 10 * np.sqrt(size)
    kept = np.flatnonzero(~hubs)
    if len(kept) < size / 2:
        return None
    graph = graph[kept][:, kept] if hubs.any() else graph
    rank, edges = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True)), graph.tocoo()
    band = np.abs(rank[edges.row] - rank[edges.col]).max()
    if pattern.links and band > min(max(size / 5, 100), _WIDEST_BAND):
        return None
    # Dropping every entry leaves SuperLU with just the ordering to do.
    dominant = (graph + sparse.identity(len(kept)) * (100.0 * size)).tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    found = spilu(dominant, drop_tol=1.0, fill_factor=1, diag_pivot_thresh=0, **options)
    return np.append(kept[np.argsort(found.perm_c)], np.flatnonzero(hubs))
