"""A learned design, which turns any frame into rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array, Codes, State
from countvi.data.frames import Source, no_such_column, to_source
from countvi.data.reader import Reader, index_of, matrices_as_columns
from countvi.data.summary import ColumnSummary
from countvi.data.table import Table, check_missing_option, describe_missing
from countvi.design import state as stored
from countvi.design.recipe import Recipe
from countvi.errors import DataError, DataWarning, warn
from countvi.formula import Expression
from countvi.model.layout import Layout
from countvi.model.rows import Rows
from countvi.terms.groups import Grouping, grown
from countvi.terms.smooths import Smooth
from countvi.terms.variables import Values


@dataclass(frozen=True, eq=False)
class Encoded:
    rows: Rows  # the complete rows only
    complete: Array  # over all rows of the data
    index: pd.Index  # of all rows of the data
    dropped: dict[str, int]  # by column, the rows that are missing there
    n_dropped: int


@dataclass(frozen=True, eq=False)
class Design:
    formula: str
    layout: Layout = field(repr=False)
    dense_mean: Array = field(repr=False)  # of the internal dense design, over the training rows
    recipe: Recipe = field(repr=False)
    reader: Reader = field(repr=False)
    scales: Array = field(repr=False)  # what each block's columns are divided by

    @property
    def response(self) -> str:
        return self.recipe.model.response.name

    @property
    def columns_seen(self) -> dict[str, ColumnSummary]:
        """Every raw column that the model reads. Empty for files of version 1."""
        return self.reader.seen

    @property
    def offsets(self) -> tuple[Expression, ...]:
        """The formula's own; those of offset= and exposure= are in `reader.extras`."""
        return self.recipe.model.offsets

    @property
    def coef_names(self) -> tuple[str, ...]:
        return tuple(self.recipe.model.fixed.names[at] for at in self.recipe.whitening.kept)

    @property
    def aliased(self) -> tuple[str, ...]:
        return tuple(self.recipe.model.fixed.names[at] for at in self.recipe.whitening.aliased)

    @property
    def smooths(self) -> tuple[Smooth, ...]:
        return self.recipe.model.smooths

    @property
    def smooth_lines(self) -> tuple[str, ...]:
        """The fixed columns that are the straight lines of smooths, the intercept apart."""
        fixed, open_ended = self.recipe.model.fixed, (s for s in self.smooths if s.period is None)
        terms = [term for smooth in open_ended for term in smooth.fixed_terms if term]
        return tuple(compress(fixed.names, fixed.belongs_to(terms)))

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        return self.recipe.model.groupings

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
        source = self._source(data)
        weighted = response and self.reader.extras.get("weights") in source.names
        given = {"offset": offset, "exposure": exposure, "weights": weights}
        names = self.columns(response=response, random_effects=random_effects)
        if not response:
            self._check_groups_given(names, source)
        table = self.reader.read(source, names, self.reader.resolve(given, weighted), True)
        if not table.length:
            return _encoded(self.recipe.no_rows(random_effects), table, source)
        values = self.recipe.model.values(table, random_effects)
        codes = [_codes(grouping, table)[0] for grouping in self.groupings if random_effects]
        return _encoded(self.recipe.rows(table, values, codes, response), table, source)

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
        source = self._source(data)
        given = {"offset": offset, "exposure": exposure, "weights": weights}
        table = self.reader.read(source, self._all_columns, self.reader.resolve(given, True), False)
        if table.n_dropped:
            warn(describe_missing(table.dropped, table.n_dropped, missing), DataWarning)
        if not table.length:
            return self, _encoded(self.recipe.no_rows(random_effects=True), table, source)
        values = self.recipe.model.values(table)
        found = [_codes(grouping, table) for grouping in self.groupings]
        rows = self.recipe.rows(table, values, [codes for codes, _ in found], response=True)
        for smooth in self.smooths:
            _warn_beyond_range(smooth, values)
        return self._grown(values, found), _encoded(rows, table, source)

    def columns(self, *, response: bool = False, random_effects: bool = True) -> list[str]:
        """The columns that the formula reads; those named by offset= and the like are extra."""
        return self.reader.scope.columns_of(self.recipe.model.expressions(response, random_effects))

    def curve(self, block_name: str, values: Any) -> Array:
        """The (n, dense) matrix that gives one curve, uncentred, from the internal coefficients.

        `values` is the n values of the variable; for a surface, a pair of such or an (n, 2) array.
        """
        for smooth in self.smooths:
            for level, curve in enumerate(smooth.curves):
                if curve.name == block_name:
                    return self._curve(smooth, level, _axes(smooth, values))
        known = [block.name for block in self.layout.blocks]
        raise KeyError(f"There is no curve {block_name!r}. The blocks are {known}.")

    def to_state(self) -> State:
        return stored.to_state(
            self.formula, self.layout, self.dense_mean, self.recipe, self.reader, self.scales
        )

    @classmethod
    def from_state(cls, state: State, context: Mapping[str, Any] | None = None) -> "Design":
        return cls(*stored.from_state(state, context or {}))

    @cached_property
    def _all_columns(self) -> list[str]:
        return self.columns(response=True)

    def _source(self, data: Any) -> Source:
        if self.reader.matrix_columns is not None:
            data = matrices_as_columns(data, self.response, *self.reader.matrix_columns)
        return to_source(data)

    def _check_groups_given(self, names: list[str], source: Source) -> None:
        for name in names:
            if name not in source.names and name not in self.columns(random_effects=False):
                raise DataError(
                    f"{no_such_column(name, source.names, source.index)} To predict without the "
                    "groups' effects, pass random_effects=False."
                )

    def _curve(self, smooth: Smooth, level: int, values: dict[str, Array]) -> Array:
        n = len(values[smooth.variables[0]])
        every, curve = slice(0, n), smooth.curves[level]
        if by := smooth.by_variable:
            values[by.name] = np.full(n, level) if by.levels else np.ones(n)
        out = np.zeros((n, self.layout.n_dense))
        if n == 0:
            return out
        raw = self.recipe.model.fixed.columns(values, every, only=smooth.fixed_terms)
        out[:, : self.layout.n_fixed] = self.recipe.whitening.apply(raw).T
        scale = self.scales[[block.name for block in self.layout.blocks].index(curve.name)]
        out[:, curve.columns] = smooth.penalised(values) / scale
        return out

    def _grown(self, values: Values, found: list[tuple[Codes, list[Any]]]) -> "Design":
        smooths = tuple(smooth.widened(values) for smooth in self.smooths)
        groupings = tuple(
            replace(grouping, known=grouping.known.extended(unseen)) if unseen else grouping
            for grouping, (_, unseen) in zip(self.groupings, found, strict=True)
        )
        codes, before = [codes for codes, _ in found], self.layout.factors
        factors = tuple(grown(before, at, len(g.known), codes) for at, g in enumerate(groupings))
        if smooths == self.smooths and groupings == self.groupings:
            return self
        model = replace(self.recipe.model, smooths=smooths, groupings=groupings)
        layout = (
            self.layout if groupings == self.groupings else replace(self.layout, factors=factors)
        )
        return replace(self, layout=layout, recipe=replace(self.recipe, model=model))


def _encoded(rows: Rows, table: Table, source: Source) -> Encoded:
    return Encoded(rows, table.complete, index_of(source), dict(table.dropped), table.n_dropped)


def _codes(grouping: Grouping, table: Table) -> tuple[Codes, list[Any]]:
    codes, unseen = grouping.codes(table)
    for label in unseen:
        if (near := grouping.known.near(label)) is not None:
            warn(
                f"{grouping.name!r} has the new level {label!r}, which differs from {near!r} only "
                "in case or spaces, or in how a number is written. It counts as a new group; "
                "correct it if they are the same.",
                DataWarning,
            )
            break
    return codes, unseen


def _warn_beyond_range(smooth: Smooth, values: Values) -> None:
    if (name := smooth.beyond_range(values)) is not None:
        # No value is quoted, so that Python shows the warning once and not for every row.
        warn(
            f"{name!r} has values past the range of {smooth.name}, where the smooth can only go on "
            f"linearly. Start the stream with ranges={{{name!r}: (low, high)}} to cover them.",
            DataWarning,
        )


def _axes(smooth: Smooth, values: Any) -> dict[str, Array]:
    if len(smooth.axes) == 2:
        values = values if isinstance(values, tuple | list) else np.asarray(values).T
    elif not (isinstance(values, tuple | list) and len(values) == 1 and np.ndim(values[0])):
        values = [values[:, 0] if np.shape(values)[1:] == (1,) else values]
    if len(values) != len(smooth.axes):
        raise DataError(f"{smooth.name} needs values for each of {', '.join(smooth.variables)}.")
    return {name: smooth.from_axis(values[at], at) for at, name in enumerate(smooth.variables)}
