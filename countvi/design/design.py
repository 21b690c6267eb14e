"""A learned design, which turns any frame into rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import pandas as pd

from countvi.arrays import Array
from countvi.data import checks
from countvi.data.column_summary import ColumnSummary
from countvi.data.frames import Frame, as_frame, no_such_column
from countvi.data.notes import Notes
from countvi.data.reader import Reader, index_of
from countvi.data.table import Table, check_missing_option, describe_missing
from countvi.design.predictor import Predictor
from countvi.errors import DataError, DataWarning, warn
from countvi.formula import Expression
from countvi.model.layout import Layout
from countvi.model.rows import Rows
from countvi.terms.fixed import FixedEffects
from countvi.terms.groups import GroupTerm, grown
from countvi.terms.smooths import Smooth
from countvi.terms.variables import Values


@dataclass(frozen=True, eq=False)
class Encoded:
    rows: Rows  # the complete rows only
    complete: Array  # over all rows of the data
    index: pd.Index  # of all rows of the data
    dropped: dict[str, int]  # by column, the rows that are missing there
    n_dropped: int
    notes: tuple[str, ...]  # the warnings that these rows gave, but for that of dropped rows


@dataclass(frozen=True, eq=False)
class Design:
    formula: str
    counts: Expression = field(repr=False)
    predictor: Predictor = field(repr=False)
    reader: Reader = field(repr=False)
    layout: Layout = field(repr=False)
    dense_mean: Array = field(repr=False)  # of the internal dense design, over the training rows
    scales: Array = field(repr=False)  # what each block's columns are divided by

    @property
    def response(self) -> str:
        return self.counts.name

    @property
    def columns_seen(self) -> dict[str, ColumnSummary]:
        """Every raw column that the model reads. Empty for files of version 1."""
        return self.reader.seen

    @property
    def offsets(self) -> tuple[Expression, ...]:
        """The formula's own; those of offset= and exposure= are in `reader.extras`."""
        return self.predictor.offsets

    @property
    def fixed(self) -> FixedEffects:
        return self.predictor.fixed

    @property
    def coef_names(self) -> tuple[str, ...]:
        return tuple(self.fixed.matrix.names[at] for at in self.fixed.whitening.kept)

    @property
    def aliased(self) -> tuple[str, ...]:
        return tuple(self.fixed.matrix.names[at] for at in self.fixed.whitening.aliased)

    @property
    def smooths(self) -> tuple[Smooth, ...]:
        return self.predictor.smooths

    @property
    def smooth_lines(self) -> tuple[str, ...]:
        """The fixed columns that are the straight lines of smooths, the intercept apart."""
        fixed, open_ended = self.fixed.matrix, (s for s in self.smooths if s.period is None)
        terms = [term for smooth in open_ended for term in smooth.fixed_terms if term]
        return tuple(compress(fixed.names, fixed.belongs_to(terms)))

    @property
    def groupings(self) -> tuple[GroupTerm, ...]:
        return self.predictor.groupings

    def encode(
        self,
        data: Any,
        *,
        response: bool = False,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        random_effects: bool = True,
    ) -> Encoded:
        """Rows for `data`. Unseen group levels get the codes after the known ones."""
        frame = self._frame(data)
        weighted = response and self.reader.extras.get("weights") in frame.names
        given = {"offset": offset, "exposure": exposure, "weights": weights}
        names = self.columns(response=response, random_effects=random_effects)
        if not response:
            self._check_groups_given(names, frame)
        extras = self.reader.resolve(given, weighted)
        table = self.reader.read(frame, names, extras, keep_weightless=True)
        predictor = self.predictor if random_effects else self.predictor.without_random_effects
        values, notes = predictor.values(table), Notes()
        rows = self._checked_rows(predictor, response, table, values, extras, notes)
        return _encoded(rows, table, frame, notes)

    def extended(
        self,
        data: Any,
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        missing: str = "drop",
    ) -> tuple["Design", Encoded]:
        """The design with any new group levels at the end, and the rows of `data` to learn from."""
        check_missing_option(missing)
        frame, given = (
            self._frame(data),
            {"offset": offset, "exposure": exposure, "weights": weights},
        )
        extras = self.reader.resolve(given, weighted=True)
        table = self.reader.read(frame, self._all_columns, extras, keep_weightless=False)
        if table.n_dropped:
            warn(describe_missing(table.dropped, table.n_dropped, missing), DataWarning)
        values, notes = self.predictor.values(table), Notes()
        rows = self._checked_rows(self.predictor, True, table, values, extras, notes)
        design = self._grown(table, values, notes) if table.length else self
        return design, _encoded(rows, table, frame, notes)

    def columns(self, *, response: bool = False, random_effects: bool = True) -> list[str]:
        """The columns that the formula reads; those named by offset= and the like are extra."""
        predictor = self.predictor if random_effects else self.predictor.without_random_effects
        return self.reader.scope.columns_of([self.counts] * response + predictor.expressions)

    @cached_property
    def _all_columns(self) -> list[str]:
        return self.columns(response=True)

    @cached_property
    def _watched_text(self) -> list[str]:
        """The text columns in which a new value is neither an error nor, by itself, a new group."""
        seen = self.reader.seen
        names = [name for _, name, _, _ in checks.compared_text(self.predictor.expressions, seen)]
        names += [e.name for g in self.groupings if len(g.by) > 1 for e in g.by if e.is_column]
        return [
            name for name in dict.fromkeys(names) if name in seen and seen[name].content == "text"
        ]

    def _frame(self, data: Any) -> Frame:
        names = self.reader.matrix_names
        return as_frame(data if names is None else names.columns(data, self.response))

    def _checked_rows(
        self,
        predictor: Predictor,
        response: bool,
        table: Table,
        values: Values,
        extras: Mapping[str, Any],
        notes: Notes,
    ) -> Rows:
        """Later rows, after the checks that the training rows went through."""
        rows = predictor.rows(self.counts if response else None, table, values)
        if not table.length:
            return rows
        for term in predictor.terms:
            term.check(table, values, notes)
        for name in self._watched_text:
            if name in table.columns and (known := self.reader.seen[name].levels):
                new = [v for v in table.columns[name].factorized[1] if v not in known.code_of]
                checks.check_labels(name, new, notes, known)
        if table.offset is not None or predictor.offsets:
            span = float(rows.offset.min()), float(rows.offset.max())
            checks.check_offsets(predictor.offsets, extras, span, notes, self.reader.offset_range)
        checks.check_weights(checks.are_frequencies(table.weights), notes)
        return rows

    def _check_groups_given(self, names: list[str], frame: Frame) -> None:
        for name in names:
            if name not in frame.names and name not in self.columns(random_effects=False):
                raise DataError(
                    f"{no_such_column(name, frame.names, frame.index)} To predict without the "
                    "groups' effects, pass random_effects=False."
                )

    def _grown(self, table: Table, values: Values, notes: Notes) -> "Design":
        terms = tuple(term.grown(table, values, notes) for term in self.predictor.terms)
        predictor, layout = replace(self.predictor, terms=terms), self.layout
        codes, groupings = [g.codes(values) for g in self.groupings], predictor.groupings
        factors = tuple(
            grown(layout.groups, at, g.n_levels, codes) for at, g in enumerate(groupings)
        )
        if terms == self.predictor.terms:
            return self
        if groupings != self.groupings:
            layout = replace(layout, groups=factors)
        return replace(self, layout=layout, predictor=predictor)


def _encoded(rows: Rows, table: Table, frame: Frame, notes: Notes) -> Encoded:
    totals = dict(table.dropped), table.n_dropped, tuple(notes.sentences)
    return Encoded(rows, table.complete, index_of(frame), *totals)
