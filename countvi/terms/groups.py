"""Grouping factors: their levels, the effects that vary by them, and how they nest."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from countvi.arrays import Array, Codes, chunks
from countvi.data.checks import check_labels
from countvi.data.column import Column
from countvi.data.levels import Levels, crossed
from countvi.data.notes import Notes
from countvi.data.table import Table
from countvi.errors import DataError, FormulaError
from countvi.formula import Expression, Interaction
from countvi.model.layout import Covariance, GroupEffects
from countvi.model.rows import Membership
from countvi.terms.term import Term
from countvi.terms.variables import ModelMatrix, Values, Variable
from countvi.terms.whitening import independent_columns, inverse_root, stacked, triangle

UNKNOWN = -1
_EXACT = 2.0**53  # floats hold every whole number up to this


class GroupTerm(Term):
    """A term that gives each row one level, with effects of its own: one of `Layout.groups`."""

    is_random = True

    name: str
    by: Interaction

    @property
    def n_levels(self) -> int:
        raise NotImplementedError

    @property
    def levels(self) -> pd.Index:
        """Named, and in the order of their codes."""
        raise NotImplementedError

    @property
    def effects(self) -> tuple[str, ...]:
        """The names of those that are reported for each level."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """The number of values that it gives a row."""
        return len(self.effects)

    @property
    def inputs(self) -> tuple[Variable, ...]:
        return ()

    @property
    def expressions(self) -> list[Expression]:
        return [*super().expressions, *self.by]

    def codes(self, values: Values) -> Codes:
        """Each row's level. Unseen levels get codes past the known ones."""
        return values[self._key]

    def read(self, table: Table, values: dict[str, Array]) -> None:
        super().read(table, values)
        values[self._key] = self._codes(table) if table.length else np.zeros(0, np.intp)

    def of_any_level(self, table: Table) -> Membership:
        """For effects that are integrated out: it reads what they multiply, and no level."""
        values: dict[str, Array] = {self._key: np.zeros(table.length, np.intp)}
        super().read(table, values)
        return self.memberships(values, table.length)[0]

    def factor(self, within: dict[int, Codes]) -> GroupEffects:
        raise NotImplementedError

    def _codes(self, table: Table) -> Codes:
        raise NotImplementedError

    @property
    def _key(self) -> str:
        return f"`|{self.name}"  # no variable's name starts with a backtick and a bar


@dataclass(frozen=True, eq=False)
class Grouping(GroupTerm):
    """Exchangeable levels: the right side of one or more bars."""

    name: str
    by: Interaction
    known: Levels
    matrix: ModelMatrix  # the columns that its effects multiply, from all of its bars
    sizes: tuple[int, ...]  # of the runs of correlated effects
    basis: Array  # block-diagonal: reported effects = basis @ internal ones

    @property
    def n_levels(self) -> int:
        return len(self.known)

    @property
    def levels(self) -> pd.Index:
        """Those of `a:b` are text, such as "north:3"."""
        return self.known.index.rename(self.name)

    @property
    def effects(self) -> tuple[str, ...]:
        return tuple(self.matrix.names)

    @property
    def inputs(self) -> tuple[Variable, ...]:
        return self.matrix.variables

    def check(self, table: Table, values: Values, notes: Notes) -> None:
        if unseen := self._unseen(table, values):
            check_labels(self.name, unseen, notes, self.known, "group")
            check_whole_labels(self.name, unseen, notes)

    def grown(self, table: Table, values: Values, notes: Notes) -> Self:
        unseen = self._unseen(table, values)
        return replace(self, known=self.known.extended(unseen)) if unseen else self

    def memberships(self, values: Values, length: int) -> list[Membership]:
        out = np.empty((self.matrix.width, length))
        for at in chunks(length, self.matrix.width):
            out[:, at] = self.basis.T @ self.matrix.columns(values, at)
        return [Membership(self.codes(values), out)]

    def scan(self, table: Table, values: Values) -> Array:
        return triangle(self.matrix, values, table.weights, table.length)

    def merge(self, first: Array, second: Array) -> Array:
        return stacked(first, second)

    def learned(self, scan: Array, total_weight: float, start: int) -> Self:
        """With the basis on which each run of columns has the identity as its mean square."""
        bases = []
        for run in self._runs():
            columns = scan[:, run] / np.sqrt(total_weight)
            every = np.arange(columns.shape[1])
            if len(kept := independent_columns(columns, every)) < len(every):
                effect = self.effects[run][np.delete(every, kept)[0]]
                raise DataError(
                    f"The effect of {effect} by {self.name} cannot be estimated: its column is "
                    "zero, constant, or a combination of the bar's other columns. Remove it."
                )
            bases.append(inverse_root(columns))
        basis = bases[0] if len(bases) == 1 else block_diag(np.zeros((0, 0)), *bases)
        return replace(self, basis=np.ascontiguousarray(basis))

    def factor(self, within: dict[int, Codes]) -> GroupEffects:
        terms = ["1" if effect == "Intercept" else effect for effect in self.effects]
        covariances = tuple(
            Covariance(
                tuple(f"{term}|{self.name}" for term in terms[run]),
                tuple(f"{a},{b}|{self.name}" for a, b in combinations(terms[run], 2)),
                self.basis[run, run].copy(),
            )
            for run in self._runs()
        )
        return GroupEffects(self.name, len(self.known), covariances, within)

    def _codes(self, table: Table) -> Codes:
        return self._coded(table)[0]

    def _coded(self, table: Table) -> tuple[Codes, list[Any]]:
        columns = [table.column(expression) for expression in self.by]
        for column in columns:
            _check_exact(column, self.name)
        return self.known.codes(*crossed(columns), self.name)

    def _unseen(self, table: Table, values: Values) -> list[Any]:
        return self._coded(table)[1] if self.codes(values).max() >= len(self.known) else []

    def _runs(self) -> list[slice]:
        ends = np.cumsum(self.sizes).tolist()
        return [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]


def refuse_structured(groups: tuple[GroupEffects, ...], fitter: str, remedy: str) -> None:
    for group in groups:
        if group.dependence is not None:
            raise FormulaError(f"{fitter} cannot fit {group.name}. {remedy}")


def check_whole_labels(name: str, labels: list[Any], notes: Notes) -> None:
    if fractions := [label for label in labels if isinstance(label, float) and label % 1]:
        notes.warn(
            f"The groups {name!r} are fractional numbers, such as {fractions[0]}: check the bar."
        )


def _check_exact(column: Column, name: str) -> None:
    if column.values.dtype.kind == "f" and (largest := np.abs(column.values).max()) > _EXACT:
        raise DataError(
            f"The groups {name!r} are numbers too long for a float to tell apart, such as "
            f"{largest:.0f}, so some may have merged. Read the column as text."
        )


def possible_nestings(groupings: tuple[GroupTerm, ...], streaming: bool) -> list[tuple[int, int]]:
    """(child, parent) pairs. In a stream only `a:b` in `a` is sure to hold for later rows."""
    return [
        (i, j)
        for i, child in enumerate(groupings)
        for j, parent in enumerate(groupings)
        if i != j and child.n_levels >= parent.n_levels
        if isinstance(child, Grouping) and isinstance(parent, Grouping)
        if not streaming or set(parent.by) < set(child.by)
    ]


def parents(children: Codes, of: Codes, n_levels: int) -> Codes | None:
    """The parent of each level that occurs; None if some level has two."""
    table = np.full(n_levels, UNKNOWN)
    table[children] = of
    return table if (table[children] == of).all() else None


def merged_parents(first: Codes | None, second: Codes | None) -> Codes | None:
    if first is None or second is None:
        return None
    clash = (first != second) & (first != UNKNOWN) & (second != UNKNOWN)
    return None if clash.any() else np.maximum(first, second)


def grown(
    factors: tuple[GroupEffects, ...], at: int, n_levels: int, codes: list[Codes]
) -> GroupEffects:
    """Grouping `at` with `n_levels` levels, the new ones nested as the rows' `codes` say."""
    factor, within = factors[at], {}
    for parent, table in factor.within.items():
        if n_levels > factor.n_levels:
            table = np.append(table, np.full(n_levels - factor.n_levels, UNKNOWN))
            new = codes[at] >= factor.n_levels
            table[codes[at][new]] = codes[parent][new]
        if (table[codes[at]] != codes[parent]).any():
            raise DataError(
                f"In the fit, each level of {factor.name!r} lay in one level of "
                f"{factors[parent].name!r}, and the new rows break that. Fit all rows again."
            )
        within[parent] = table
    if n_levels == factor.n_levels:
        return factor
    return GroupEffects(factor.name, n_levels, factor.covariances, within)
