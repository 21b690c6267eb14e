"""Where a fit's rows live."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import add
from typing import Protocol, TypeVar

import numpy as np

from countvi.model.partitions import InMemory, Parts
from countvi.model.rows import Rows, joined
from countvi.passes.raw_basis import RawBasis
from countvi.passes.sums import Request, Sums, Sweep

Result = TypeVar("Result")

# A first fit to a sample pays if it can leave out eleven rows in twelve, and still have so many.
_STRIDE, _FEWEST_ROWS, _ROWS_A_COEFFICIENT, _MOST_ROWS = 12, 4_000, 50, 500_000


class RowSource(Protocol):
    def sums(self, request: Request) -> Sums: ...


class Partitions:
    """Rows in memory, or in partitions that live elsewhere. A pass is a map and a sum."""

    def __init__(self, basis: RawBasis, sweeps: Parts[Sweep]) -> None:
        self.basis, self.sweeps = basis, sweeps

    def sums(self, request: Request) -> Sums:
        return self.fold(partial(Sweep.sums, request=request), add)

    def fold(
        self, function: Callable[[Sweep], Result], combine: Callable[[Result, Result], Result]
    ) -> Result:
        return self.sweeps.fold(partial(_quietly, function), combine)

    def size(self) -> np.ndarray:
        """The number of rows, and of the observations that they stand for."""
        return self.fold(_size, add)

    def some_rows(self, count: int) -> Rows:
        """About so many rows, evenly spaced."""
        return self.fold(partial(_every, int(self.size()[0]) // count + 1), joined)

    def sample(self) -> "Partitions | None":
        """A fraction of the rows, weighted to stand for all; None where that would not pay."""
        pattern = self.basis.structure.pattern
        if self.basis.structure.layout.groups:
            return None
        n_rows, total = self.size()
        if n_rows < _STRIDE * max(_FEWEST_ROWS, _ROWS_A_COEFFICIENT * pattern.size):
            return None
        some = self.fold(partial(_sample, min(1 / _STRIDE, _MOST_ROWS / n_rows)), joined)
        weights = np.ones(len(some)) if some.weights is None else some.weights
        some = replace(some, weights=weights * total / some.total)
        return Partitions(self.basis, InMemory(Sweep(self.basis, some)))


def _quietly(function: Callable[[Sweep], Result], sweep: Sweep) -> Result:
    """Overflow at a trial step is expected: the bound is then not finite, and the step refused."""
    with np.errstate(all="ignore"):
        return function(sweep)


def _size(sweep: Sweep) -> np.ndarray:
    return np.array([len(sweep.rows), sweep.rows.total])


def _every(stride: int, sweep: Sweep) -> Rows:
    return sweep.rows[np.arange(0, len(sweep.rows), stride)]


def _sample(share: float, sweep: Sweep) -> Rows:
    n = len(sweep.rows)
    return sweep.rows[np.sort(np.random.default_rng(0).integers(max(n, 1), size=int(n * share)))]
