"""The one interface that every kind of term has."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from countvi.arrays import Array
from countvi.data.notes import Notes
from countvi.data.table import Table
from countvi.formula import Expression
from countvi.model.rows import Band, Membership
from countvi.terms.variables import Values, Variable


@dataclass(frozen=True)
class PenalisedBlock:
    """A run of a term's raw columns whose coefficients share a variance."""

    name: str
    width: int
    transform: Array | None = None  # to the reported columns, up to `unit`; None is the identity
    unit: float = 1.0
    joined: bool = False  # in a band: whether it shares a level, and a scale, with the block before

    @property
    def size(self) -> int:
        """The number of its coefficients."""
        return self.width if self.transform is None else self.transform.shape[1]


@dataclass(frozen=True, eq=False, kw_only=True)
class Term:
    """A part of a linear predictor. It gives the solver dense columns, bands or group codes.

    A term is immutable, and overrides only what it has. It is learned in one fold over the
    partitions (`scan`, `merge`, `learned`), and then treats every row alike.
    """

    is_random = False  # whether random_effects=False leaves it out

    part: int = 0  # its predictor's place; the name of a term in a later part has the prefix

    @property
    def inputs(self) -> tuple[Variable, ...]:
        raise NotImplementedError

    @property
    def expressions(self) -> list[Expression]:
        """All that it evaluates on a row."""
        return [variable.expression for variable in self.inputs]

    def read(self, table: Table, values: dict[str, Array]) -> None:
        """Add what it needs of these rows to the `values` that all terms share."""
        for variable in self.inputs:
            if variable.name not in values:
                values[variable.name] = variable.read(table)

    def scan(self, table: Table, values: Values) -> Any:
        """What it must learn from one partition of the training rows."""

    def merge(self, first: Any, second: Any) -> Any:
        """The scans of two partitions as one."""

    def learned(self, scan: Any, total_weight: float, start: int) -> Self:
        """`start` is the place of its first block among the dense coefficients."""
        return self

    def check(self, table: Table, values: Values, notes: Notes) -> None:
        """Warn of, or refuse, rows that came after the fit."""

    def grown(self, table: Table, values: Values, notes: Notes) -> Self:
        """The term after a stream has taken in these rows; itself, if nothing is new."""
        return self

    @property
    def fixed_terms(self) -> list[frozenset[str]]:
        """The products of variables, among the fixed effects, that are its unpenalised part."""
        return []

    @property
    def blocks(self) -> list[PenalisedBlock]:
        """In order, they cover its dense columns, or else its bands."""
        return []

    @property
    def n_columns(self) -> int:
        return 0

    def columns(self, values: Values, at: slice) -> Array:
        """Its dense columns for the rows `at`, shape (n_columns, rows)."""
        return np.zeros((0, at.stop - at.start))

    def bands(self, values: Values, length: int) -> list[Band]:
        return []

    def memberships(self, values: Values, length: int) -> list[Membership]:
        return []
