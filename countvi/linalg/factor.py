"""The factorisation of a whole precision matrix: the sparse block first, and the corner last."""

from functools import cached_property

import numpy as np

from countvi.arrays import Array, Codes
from countvi.linalg import dense, kernels, sparse
from countvi.linalg.elimination import Elimination, plan_elimination
from countvi.linalg.pattern import Pattern

_SOLVED_CELLS = 2_000_000


class Solver:
    """Factorises the matrices of one pattern, in the way that suits it."""

    def __init__(
        self, pattern: Pattern, zero_sums: list[Codes], iterative: bool | None = None
    ) -> None:
        """Each of `zero_sums` lists sparse coefficients that sum to zero; no two overlap."""
        self.pattern, self._iterative, self.is_patient = pattern, iterative, False
        self.rank = pattern.size - len(zero_sums)
        self._constraints = np.zeros((pattern.sparse_size, len(zero_sums)))
        for column, members in zip(self._constraints.T, zero_sums, strict=True):
            column[members - pattern.corner_size] = len(members) ** -0.5

    @cached_property
    def elimination(self) -> Elimination | None:
        """None where the sparse block is diagonal, or empty."""
        pattern = self.pattern
        diagonal = pattern.n_entries - pattern.n_bordered == pattern.sparse_size
        return None if diagonal else plan_elimination(pattern, self._iterative, self.is_patient)

    @property
    def is_exact(self) -> bool:
        return self.elimination is None or self.elimination.is_complete

    @cached_property
    def cells(self) -> int:
        """The numbers that one factor holds."""
        plan = self.elimination
        own = 0 if plan is None else len(plan.rows) + len(plan.tail) ** 2
        return self.pattern.n_entries + own + 2 * self._constraints.size

    @cached_property
    def work(self) -> float:
        """Of one factorisation, in sparse multiply-adds."""
        dense_columns = self.pattern.corner_size + self._constraints.shape[1]
        own = 0 if self.elimination is None else self.elimination.work
        return self.cells * (1 + dense_columns / 200) + own

    @property
    def suits_threads(self) -> bool:
        """Whether several factors are best made side by side, and not each with BLAS's threads."""
        tail = 0 if self.elimination is None else len(self.elimination.tail)
        return max(tail, self.pattern.corner_size) < dense.WORTH_THREADS

    def with_patience(self) -> "Solver":
        """One that does much more work before it turns to the iterative factor."""
        out = Solver(self.pattern, [], self._iterative)
        out.rank, out._constraints, out.is_patient = self.rank, self._constraints, True
        return out

    def factorise(self, matrix: Array) -> "Factor":
        batch = matrix.reshape(-1, matrix.shape[-1])
        inner = self._sparse(self.pattern.sparse(batch)) if self.pattern.sparse_size else None
        return Factor(self.pattern, matrix, inner)

    def _sparse(self, values: Array) -> sparse.SparseFactor:
        plan = self.elimination
        inner: sparse.SparseFactor
        if plan is None:
            inner = sparse.Diagonal(values)
        elif plan.is_complete:
            inner = sparse.Cholesky(plan, values)
        else:
            inner = sparse.Iterative(self.pattern, plan, values)
        if not self._constraints.size:
            return inner
        constraints = np.broadcast_to(self._constraints, (len(values), *self._constraints.shape))
        return sparse.Constrained(self.pattern, inner, constraints)


class Factor:
    """Q = LLᵀ, for one matrix or a batch. One that is not positive definite yields NaN.

    Vectors lie along the last axis, after the batch's axis and any others. Since the corner is
    eliminated last, `forward` and `backward` also take vectors of the corner alone.
    """

    def __init__(self, pattern: Pattern, matrix: Array, inner: sparse.SparseFactor | None) -> None:
        self.pattern, self.matrix, self._inner = pattern, matrix, inner
        batch = matrix.reshape(-1, matrix.shape[-1])
        schur = pattern.corner(batch).copy()
        if inner is not None:
            # How the sparse coefficients' conditional means fall as the corner's rise.
            self._slopes = inner.solve(pattern.border(batch))
            schur -= pattern.border(batch).mT @ self._slopes
        self._inverse_root = dense.inverse_roots(schur)

    def log_determinant(self) -> Array:
        out = dense.log_determinant(self._inverse_root)
        if self._inner is not None:
            out += self._inner.log_determinant()
        return out.reshape(self.matrix.shape[:-1])

    def solve(self, vectors: Array) -> Array:
        head, rest = self._split(vectors)
        if self._inner is not None:
            head = head - rest @ self._slopes
        head = head @ self._inverse_root.mT @ self._inverse_root
        if self._inner is None:
            return head.reshape(vectors.shape)
        rest = self._inner.solve(rest.mT).mT - head @ self._slopes.mT
        return np.concatenate([head, rest], axis=-1).reshape(vectors.shape)

    def forward(self, vectors: Array) -> Array:
        """L⁻¹ vectors. Its squared norm is the variance of that combination."""
        head, rest = self._split(vectors)
        if self._inner is None or not rest.shape[-1]:
            return (head @ self._inverse_root.mT).reshape(vectors.shape)
        head = (head - rest @ self._slopes) @ self._inverse_root.mT
        rest = self._inner.forward(rest.mT).mT
        return np.concatenate([head, rest], axis=-1).reshape(vectors.shape)

    def backward(self, noise: Array) -> Array:
        """L⁻ᵀ noise. It turns standard Normal noise into noise with covariance Q⁻¹."""
        head, rest = self._split(noise)
        head = head @ self._inverse_root
        if self._inner is None or not rest.shape[-1]:
            return head.reshape(noise.shape)
        rest = self._inner.backward(rest.mT).mT - head @ self._slopes.mT
        return np.concatenate([head, rest], axis=-1).reshape(noise.shape)

    def redundant(self, noise: Array) -> Array | None:
        """Under constraints, the part of `noise` that `backward` ignores."""
        head, rest = self._split(noise)
        if self._inner is None or (ignored := self._inner.redundant(rest.mT)) is None:
            return None
        return np.concatenate([np.zeros_like(head), ignored.mT], axis=-1).reshape(noise.shape)

    def covariance(self) -> Array:
        """The entries of Q⁻¹ where the pattern has entries."""
        pattern, root = self.pattern, self._inverse_root
        out = np.empty((len(root), pattern.n_entries))
        corner = np.matmul(root.mT, root, out=pattern.corner(out))
        if self._inner is not None:
            border, own = self._slopes @ corner, self._inner.covariance()
            kernels.add_outer(border, self._slopes, *pattern.sparse_coordinates, own)
            np.negative(border, out=pattern.border(out))
            pattern.sparse(out)[...] = own
        return out.reshape(self.matrix.shape)

    def covariance_between(self, rows: Codes, columns: Codes) -> Array:
        """Entries of Q⁻¹ between sparse coefficients that the pattern lacks."""
        assert self._inner is not None
        size, slopes, root = self.pattern.corner_size, self._slopes, self._inverse_root.mT
        # One solve serves all entries of a column, so each is read from its busier end.
        busy = np.bincount(np.append(rows, columns))
        swap = (busy[rows] > busy[columns]) | ((busy[rows] == busy[columns]) & (rows > columns))
        rows, columns = np.where(swap, [columns, rows], [rows, columns]) - size
        out = np.vecdot(slopes[:, rows] @ root, slopes[:, columns] @ root)
        wanted, which = np.unique(columns, return_inverse=True)
        step = max(1, _SOLVED_CELLS // (len(slopes) * self.pattern.sparse_size))
        for start in range(0, len(wanted) * self._inner.reaches_far, step):
            some, at = wanted[start : start + step], (which >= start) & (which < start + step)
            units = np.zeros((*slopes.shape[:2], len(some)))
            units[:, some, np.arange(len(some))] = 1
            solved = self._inner.backward(self._inner.forward(units))
            out[:, at] += solved[:, rows[at], which[at] - start]
        return out.reshape(*self.matrix.shape[:-1], len(rows))

    def _split(self, vectors: Array) -> tuple[Array, Array]:
        vectors = vectors.reshape(len(self._inverse_root), -1, vectors.shape[-1])
        return vectors[..., : self.pattern.corner_size], vectors[..., self.pattern.corner_size :]
