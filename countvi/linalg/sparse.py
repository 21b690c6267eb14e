"""Factorisations S = LLᵀ of the sparse block, for a batch of matrices.

Right-hand sides have shape (batch, coefficients, columns), and are left as they were. A matrix
that is not positive definite yields NaN.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf, dpotri

from countvi.arrays import Array
from countvi.linalg import dense, kernels
from countvi.linalg.elimination import Elimination
from countvi.linalg.pattern import Pattern

# Of a residual's first size. Log determinants and quadratic forms have the square of this error.
_TOLERANCE = 1e-6
_MOST_ITERATIONS = 1_000
_LEAST_PIVOT = 1e-4  # of its diagonal entry; dropped fill could otherwise make one negative


class SparseFactor(ABC):
    reaches_far = True  # whether its inverse has entries outside the pattern that are worth having

    @abstractmethod
    def log_determinant(self) -> Array: ...

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """L⁻¹x."""

    @abstractmethod
    def backward(self, x: Array) -> Array:
        """L⁻ᵀx."""

    @abstractmethod
    def covariance(self) -> Array:
        """The entries of S⁻¹ where the pattern has entries."""

    def solve(self, x: Array) -> Array:
        return self.backward(self.forward(x))

    def redundant(self, noise: Array) -> Array | None:
        """The part of `noise` that `backward` ignores, if there is one."""
        return None


class Diagonal(SparseFactor):
    """One grouping with one effect."""

    def __init__(self, values: Array) -> None:
        self._scales = 1 / np.sqrt(values)[..., None]

    def log_determinant(self) -> Array:
        return -2 * np.log(self._scales).sum((1, 2))

    def forward(self, x: Array) -> Array:
        return x * self._scales

    backward = forward

    def solve(self, x: Array) -> Array:
        return x * self._scales**2

    def covariance(self) -> Array:
        return self._scales[..., 0] ** 2


class Cholesky(SparseFactor):
    """Sparse columns, then a dense tail for the columns that have filled in."""

    def __init__(self, plan: Elimination, values: Array) -> None:
        self._plan, self._index = plan, (plan.starts, plan.rows, *plan.by_row)
        self._values = np.zeros((len(values), len(plan.rows) + len(plan.tail) ** 2))
        for own, entries in zip(self._values, values, strict=True):
            own[plan.cells] = entries
        kernels.factorise(self._values, *self._index, 0.0 if plan.is_complete else _LEAST_PIVOT)
        with dense.threads_for(len(plan.tail)):
            for tail in self._tails(self._values):
                if dpotrf(tail, lower=1, clean=0, overwrite_a=1)[1]:
                    tail[...] = np.nan

    def log_determinant(self) -> Array:
        out = np.log(self._values.take(self._plan.starts[:-1], axis=1)).sum(1)
        for at, tail in enumerate(self._tails(self._values)):
            out[at] += np.log(tail.diagonal()).sum()
        return 2 * out

    def forward(self, x: Array) -> Array:
        return self._substituted(np.array(x, order="C"), False)

    def backward(self, x: Array) -> Array:
        return self._substituted(np.array(x, order="C"), True)

    def solve(self, x: Array) -> Array:
        return self._substituted(self.forward(x), True)

    def covariance(self) -> Array:
        out, n_sparse = np.zeros_like(self._values), len(self._plan.rows)
        out[:, n_sparse:] = self._values[:, n_sparse:]
        with dense.threads_for(len(self._plan.tail)):
            for tail in self._tails(out):
                dpotri(tail, lower=1, overwrite_c=1)
        kernels.invert(self._values, *self._index, out)
        return out.take(self._plan.cells, axis=1)

    def _substituted(self, x: Array, backward: bool) -> Array:
        plan = self._plan
        if not backward:
            kernels.substitute(self._values, plan.starts, plan.places, False, x)
        for own, tail in zip(x, self._tails(self._values), strict=False):
            own[plan.tail] = dtrsm(1.0, tail, own[plan.tail], lower=1, trans_a=backward)
        if backward:
            kernels.substitute(self._values, plan.starts, plan.places, True, x)
        return x

    def _tails(self, values: Array) -> list[Array]:
        """Views in LAPACK's order."""
        size, start = len(self._plan.tail), len(self._plan.rows)
        return [own[start:].reshape(size, size).T for own in values] if size else []


class Iterative(Cholesky):
    """For crossings that would fill in: the factor keeps only the matrix's own pattern.

    Solves are exact, by conjugate gradients with that factor as the preconditioner. The log
    determinant, the covariance and the draws are the factor's own. They leave out paths of four
    or more steps through the crossing, whose share is about 1 / (rows a level, multiplied).
    """

    reaches_far = False

    def __init__(self, pattern: Pattern, plan: Elimination, values: Array) -> None:
        super().__init__(plan, values)
        self._matrix = np.ascontiguousarray(values)
        self._entries = (*pattern.sparse_coordinates, pattern.n_unmirrored)

    def solve(self, x: Array) -> Array:
        out, residual = np.zeros(x.shape), np.array(x, order="C")
        direction = super().solve(residual)
        size = first = _dots(residual, direction)
        for _ in range(_MOST_ITERATIONS):
            active = size > _TOLERANCE**2 * first
            if not active.any():
                return out + 0 * first
            image = np.zeros(x.shape)
            kernels.symmetric_product(self._matrix, *self._entries, direction, image)
            step = np.where(active, size / _dots(direction, image), 0)
            out += step * direction
            residual -= step * image
            better = super().solve(residual)
            before, size = size, _dots(residual, better)
            direction = better + np.where(active, size / before, 0) * direction
        return out * np.nan


class Constrained(SparseFactor):
    """Another factor, where some sums of coefficients are held at zero (Rue and Held, 2005)."""

    def __init__(self, pattern: Pattern, free: SparseFactor, constraints: Array) -> None:
        """`constraints`, (batch, coefficients, constraints), has orthonormal columns."""
        self._pattern, self._free, self.reaches_far = pattern, free, free.reaches_far
        white = free.forward(constraints)
        self._inverse_root = dense.inverse_roots(white.mT @ white)
        self._basis = white @ self._inverse_root.mT
        self._shifts = self._exact_shifts = free.backward(self._basis)
        if isinstance(free, Iterative):
            solved = free.solve(constraints)
            self._exact_shifts = solved @ dense.inverse_roots(constraints.mT @ solved).mT

    def log_determinant(self) -> Array:
        return self._free.log_determinant() + dense.log_determinant(self._inverse_root)

    def forward(self, x: Array) -> Array:
        white = self._free.forward(x)
        return white - self.redundant(white)

    def backward(self, x: Array) -> Array:
        return self._free.backward(x - self.redundant(x))

    def solve(self, x: Array) -> Array:
        return self._free.solve(x) - self._exact_shifts @ (self._exact_shifts.mT @ x)

    def redundant(self, noise: Array) -> Array:
        return self._basis @ (self._basis.mT @ noise)

    def covariance(self) -> Array:
        out = self._free.covariance()
        kernels.add_outer(-self._shifts, self._shifts, *self._pattern.sparse_coordinates, out)
        return out


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("bij,bij->bj", first, second)[:, None]
