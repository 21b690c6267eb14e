"""The terms that are plain columns: the fixed effects, and a block of a Z given as a matrix."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.linalg import orth

from countvi.arrays import Array, Codes, chunks
from countvi.data.notes import Notes
from countvi.data.table import Table
from countvi.terms import whitening
from countvi.terms.term import PenalisedBlock, Term
from countvi.terms.variables import ModelMatrix, Values, Variable
from countvi.terms.whitening import UNLEARNED, Whitening


@dataclass(frozen=True, eq=False)
class FixedEffects(Term):
    matrix: ModelMatrix
    whitening: Whitening = UNLEARNED

    @property
    def inputs(self) -> tuple[Variable, ...]:
        return self.matrix.variables

    @property
    def band_shape(self) -> tuple[int, int]:
        """The levels of its band, if it has one, and the columns of each."""
        return 0, 0

    @property
    def to_beta(self) -> Array:
        return self.whitening.to_beta

    def scan(self, table: Table, values: Values) -> Any:
        return whitening.triangle(self.matrix, values, table.weights, table.length)

    def merge(self, first: Any, second: Any) -> Any:
        return whitening.stacked(first, second)

    def orthonormal(self, root: Any, leading: Array, total_weight: float) -> Self | None:
        """The first step of whitening. Of aliased columns, it keeps those that are `leading`."""
        kept = whitening.independent_columns(root, np.argsort(~leading, kind="stable"))
        if not len(kept):
            return None
        return replace(self, whitening=whitening.orthonormal(root, kept, total_weight))

    def leverage_sums(self, table: Table, values: Values) -> list[Array]:
        """What `whitened` needs of one partition. They add."""
        weights, length = table.weights, table.length
        return [whitening.leverage_sums(self.matrix, self.whitening, values, weights, length)]

    def whitened(self, sums: list[Array]) -> tuple[Self, Array]:
        """On the final basis; and the coefficients on it that come nearest to the constant 1."""
        white, constant = whitening.whitened(self.whitening, sums[0])
        return replace(self, whitening=white), constant

    def to_internal(self, rows: Array) -> Array:
        """Rows of the model matrix, or any combinations of them, on the internal basis."""
        return self.whitening.apply(rows)

    def from_internal(self, row: Array) -> Array:
        """The inverse of `to_internal`, for one row; it gives the kept columns."""
        return np.linalg.solve(self.to_beta.T, row)

    def changes(
        self, values: Values, count: int, terms: list[frozenset[str]]
    ) -> tuple[Codes, Array]:
        """Combinations that span how these `terms` change among `count` rows with the same levels:
        the internal fixed effects that they touch, and a row for each."""
        moves = moves_of(self.matrix, values, count, terms)
        moves[self.whitening.aliased] = 0
        return np.arange(len(self.to_beta)), self.to_internal(orth(moves)).T

    def check(self, table: Table, values: Values, notes: Notes) -> None:
        for at in chunks(table.length if len(self.whitening.aliased) else 0, self.matrix.width):
            self.whitening.check_estimable(self.matrix.columns(values, at), self.matrix.names)

    @property
    def n_columns(self) -> int:
        return len(self.whitening.kept)

    def columns(self, values: Values, at: slice) -> Array:
        return self.whitening.apply(self.matrix.columns(values, at))


@dataclass(frozen=True, eq=False)
class GivenBlock(Term):
    name: str
    matrix: ModelMatrix

    @property
    def inputs(self) -> tuple[Variable, ...]:
        return self.matrix.variables

    @property
    def blocks(self) -> list[PenalisedBlock]:
        return [PenalisedBlock(self.name, self.matrix.width)]

    @property
    def n_columns(self) -> int:
        return self.matrix.width

    def columns(self, values: Values, at: slice) -> Array:
        return self.matrix.columns(values, at)


def moves_of(matrix: ModelMatrix, values: Values, count: int, terms: list[frozenset[str]]) -> Array:
    """Each row less the first, in the columns of `terms` alone."""
    columns = matrix.columns(values, slice(0, count))
    return (columns - columns[:, :1]) * matrix.belongs_to(terms)[:, None]
