"""The terms that are plain columns: the fixed effects, and a block of a Z given as a matrix."""

from dataclasses import dataclass

from countvi.arrays import Array, chunks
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
    def to_beta(self) -> Array:
        return self.whitening.to_beta

    def scan(self, table: Table, values: Values) -> Array:
        return whitening.triangle(self.matrix, values, table.weights, table.length)

    def merge(self, first: Array, second: Array) -> Array:
        return whitening.stacked(first, second)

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
