"""A learned design, which turns any frame into rows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.data import checks
from countvi.data.column_summary import ColumnSummary
from countvi.data.frames import Frame, as_frame, no_such_column
from countvi.data.notes import Notes, listed
from countvi.data.reader import Reader, index_of
from countvi.data.table import Table, check_missing_option, describe_missing
from countvi.design.parts import groupings_of, rows_of
from countvi.design.predictor import Predictor
from countvi.design.response import Response
from countvi.errors import DataError, DataWarning, warn
from countvi.formula import Expression
from countvi.formula.syntax import suggestion
from countvi.model.layout import Layout
from countvi.model.rows import Membership, Rows
from countvi.terms.fixed import FixedEffects
from countvi.terms.groups import GroupTerm, grown
from countvi.terms.smooths import Smooth
from countvi.terms.variables import Values

# What random_effects= takes: all groupings, none, or the names of those to keep.
Kept: TypeAlias = bool | str | Collection[str]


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
    counts: Response = field(repr=False)
    predictors: tuple[Predictor, ...] = field(repr=False)  # one for each of `layout.parts`
    reader: Reader = field(repr=False)
    layout: Layout = field(repr=False)
    dense_mean: Array = field(repr=False)  # of the internal dense design, over the training rows
    scales: Array = field(repr=False)  # what each block's columns are divided by

    @property
    def response(self) -> str:
        return self.counts.expression.name

    @property
    def predictor(self) -> Predictor:
        """The main formula's, as `offsets` and `fixed` are. All else covers every part."""
        return self.predictors[0]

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

    @cached_property
    def coef_names(self) -> tuple[str, ...]:
        return self.layout.fixed_names

    @property
    def aliased(self) -> tuple[str, ...]:
        return tuple(n for p in self.predictors for n in p.coef_names(p.fixed.whitening.aliased))

    @cached_property
    def smooths(self) -> tuple[Smooth, ...]:
        return tuple(smooth for predictor in self.predictors for smooth in predictor.smooths)

    @cached_property
    def smooth_lines(self) -> tuple[str, ...]:
        """The fixed columns that are the straight lines of smooths, the intercept apart."""
        names = []
        for predictor in self.predictors:
            open_ended = (smooth for smooth in predictor.smooths if smooth.period is None)
            terms = [term for smooth in open_ended for term in smooth.fixed_terms if term]
            names += predictor.coef_names(np.flatnonzero(predictor.fixed.matrix.belongs_to(terms)))
        return tuple(names)

    @cached_property
    def groupings(self) -> tuple[GroupTerm, ...]:
        return groupings_of(self.predictors)

    def in_part(self, part: int) -> Array:
        """Which of the dense coefficients are the part's."""
        return np.asarray(self._owners == part)

    @cached_property
    def _owners(self) -> Array:
        parts, blocks = self.layout.parts, self.layout.blocks
        sizes = [*(each.n_fixed for each in parts), *(block.size for block in blocks)]
        return np.repeat([*range(len(parts)), *(block.part for block in blocks)], sizes)

    def fixed_span(self, part: int) -> slice:
        """Where a part's fixed effects lie among the dense coefficients, and in `coef_names`."""
        start = sum(each.n_fixed for each in self.layout.parts[:part])
        return slice(start, start + self.layout.parts[part].n_fixed)

    def encode(
        self,
        data: Any,
        *,
        response: bool = False,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        trials: Any = None,
        random_effects: Kept = True,
        means_only: bool = False,
    ) -> Encoded:
        """Rows for `data`. Unseen group levels get the codes after the known ones.

        With `means_only`, the rows need no trials unless their expected proportion depends on them.
        """
        frame = self._frame(data, response)
        unneeded = ["trials"] * (means_only and not self.counts.starts_at_one)
        if not response or self.reader.extras.get("weights") not in frame.names:
            unneeded.append("weights")
        names = self.columns(response=response, random_effects=random_effects)
        if not response:
            self._check_groups_given(names, frame)
        extras = self.reader.resolve(self._given(offset, exposure, weights, trials), unneeded)
        table = self.reader.read(frame, names, extras, keep_weightless=True)
        predictors = self._predictors(random_effects)
        values, notes = [predictor.values(table) for predictor in predictors], Notes()
        rows = self._checked_rows(predictors, response, table, values, extras, notes)
        return _encoded(self.keeping(rows, random_effects), table, frame, notes)

    def kept_groups(self, random_effects: Kept) -> list[int]:
        """The places of the groupings that are named. A name without a prefix is for every part."""
        if isinstance(random_effects, bool | np.bool_):
            return list(range(len(self.groupings) * bool(random_effects)))
        names = [random_effects] if isinstance(random_effects, str) else random_effects
        if not isinstance(names, Collection) or isinstance(names, Mapping):
            raise ValueError(
                f"random_effects must be True or False, or the names to keep, not {names!r}."
            )
        own = [
            {g.name, g.name.removeprefix(self.predictors[g.part].prefix)} for g in self.groupings
        ]
        known = [grouping.name for grouping in self.groupings]
        for name in names:
            if not any(isinstance(name, str) and name in each for each in own):
                remedy = " Only means() and effects() take 'average'." * (name == "average")
                raise ValueError(
                    f"random_effects must be True or False, or the names to keep, and there is no "
                    f"grouping factor {name!r}.{remedy or suggestion(str(name), known)} The model "
                    f"has: {listed(map(repr, known)) or 'none'}."
                )
        return [at for at, each in enumerate(own) if not each.isdisjoint(names)]

    def keeping(self, rows: Rows, random_effects: Kept) -> Rows:
        """Rows that have every grouping, or the kept ones, with no effects from the others."""
        kept, every = self.kept_groups(random_effects), self.layout.groups
        if not kept or len(kept) == len(every):
            return rows if kept else replace(rows, groups=())
        found = dict(
            zip(
                kept if len(rows.groups) < len(every) else range(len(every)),
                rows.groups,
                strict=True,
            )
        )
        groups = (
            found[at]
            if at in kept
            else Membership(np.zeros(len(rows), np.intp), np.zeros((group.dimension, len(rows))))
            for at, group in enumerate(every)
        )
        return replace(rows, groups=tuple(groups))

    def extended(
        self,
        data: Any,
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        trials: Any = None,
        missing: str = "drop",
    ) -> tuple["Design", Encoded]:
        """The design with any new group levels at the end, and the rows of `data` to learn from.

        It is for streams, which have one part.
        """
        check_missing_option(missing)
        frame, (predictor,) = self._frame(data, True), self.predictors
        extras = self.reader.resolve(self._given(offset, exposure, weights, trials))
        table = self.reader.read(frame, self._all_columns, extras, keep_weightless=False)
        if table.n_dropped:
            warn(describe_missing(table.dropped, table.n_dropped, missing), DataWarning)
        values, notes = predictor.values(table), Notes()
        rows = self._checked_rows(self.predictors, True, table, [values], extras, notes)
        design = self._grown(table, values, notes) if table.length else self
        return design, _encoded(rows, table, frame, notes)

    def columns(self, *, response: bool = False, random_effects: Kept = True) -> list[str]:
        """The columns that the formulas read; those named by offset= and the like are extra."""
        expressions = [e for p in self._predictors(random_effects) for e in p.expressions]
        return self.reader.scope.columns_of([self.counts.expression] * response + expressions)

    def _predictors(self, random_effects: Kept) -> Sequence[Predictor]:
        if len(kept := self.kept_groups(random_effects)) == len(self.groupings):
            return self.predictors
        terms = [self.groupings[at] for at in kept]
        return [
            replace(p, terms=tuple(t for t in p.terms if not t.is_random or t in terms))
            for p in self.predictors
        ]

    def _given(self, offset: Any, exposure: Any, weights: Any, trials: Any) -> dict[str, Any]:
        if trials is not None and not self.counts.has_trials:
            raise DataError("The model's family has no trials, so new rows cannot have trials=.")
        return {"offset": offset, "exposure": exposure, "weights": weights, "trials": trials}

    @cached_property
    def _all_columns(self) -> list[str]:
        return self.columns(response=True)

    @cached_property
    def _watched_text(self) -> list[str]:
        """The text columns in which a new value is neither an error nor, by itself, a new group."""
        seen = self.reader.seen
        expressions = (e for predictor in self.predictors for e in predictor.expressions)
        names = [name for _, name, _, _ in checks.compared_text(expressions, seen)]
        names += [e.name for g in self.groupings if len(g.by) > 1 for e in g.by if e.is_column]
        return [
            name for name in dict.fromkeys(names) if name in seen and seen[name].content == "text"
        ]

    def _frame(self, data: Any, response: bool = False) -> Frame:
        if (names := self.reader.matrix_names) is None:
            return as_frame(data)
        columns = names.columns(data, self.response)
        if response and self.response not in columns:
            raise DataError("This needs the counts too. Give (y, X, Z), where Z may be None.")
        return as_frame(columns)

    def _checked_rows(
        self,
        predictors: Sequence[Predictor],
        response: bool,
        table: Table,
        values: Sequence[Values],
        extras: Mapping[str, Any],
        notes: Notes,
    ) -> Rows:
        """Later rows, after the checks that the training rows went through."""
        rows = rows_of(predictors, self.counts, table, values, with_counts=response)
        if not table.length:
            return rows
        if response:
            self.counts.check(table)
        for predictor, own in zip(predictors, values, strict=True):
            for term in predictor.terms:
                term.check(table, own, notes)
        for name in self._watched_text:
            if name in table.columns and (known := self.reader.seen[name].levels):
                new = [v for v in table.columns[name].factorized[1] if v not in known.code_of]
                checks.check_labels(name, new, notes, known)
        if table.offset is not None or self.offsets:
            span = float(rows.offset.min()), float(rows.offset.max())
            checks.check_offsets(self.offsets, extras, span, notes, self.reader.offset_range)
        for predictor, offset in zip(predictors[1:], rows.part_offsets, strict=True):
            span = float(offset.min()), float(offset.max())
            checks.check_offsets(predictor.offsets, {}, span, notes.about(predictor.name))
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
        return replace(self, layout=layout, predictors=(predictor,))


def _encoded(rows: Rows, table: Table, frame: Frame, notes: Notes) -> Encoded:
    totals = dict(table.dropped), table.n_dropped, tuple(notes.sentences)
    return Encoded(rows, table.complete, index_of(frame), *totals)
