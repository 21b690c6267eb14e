"""The columns that a model reads: how it uses each, and the values that each can be set to."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from countvi.data.column import to_column
from countvi.data.column_summary import ColumnSummary
from countvi.design import Design
from countvi.errors import DataError
from countvi.formula import Expression
from countvi.terms.variables import Variable

GRID_POINTS = 25


@dataclass(frozen=True, eq=False)
class Usage:
    """A design's raw columns, with only some of its groupings."""

    design: Design
    groups: tuple[int, ...]  # whose fitted effects count
    integrated: tuple[int, ...] = ()  # whose levels don't matter

    def columns_of(self, expressions: Iterable[Expression]) -> list[str]:
        return self.design.reader.scope.columns_of(expressions)

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for term in self._terms() for name in term))

    @cached_property
    def grouping_columns(self) -> list[str]:
        return self.columns_of(e for at in self.groups for e in self.design.groupings[at].by)

    @cached_property
    def group_inputs(self) -> list[Variable]:
        """What the groups' effects multiply."""
        every = (self.design.groupings[at] for at in (*self.groups, *self.integrated))
        return [variable for grouping in every for variable in grouping.inputs]

    def partners(self, names: set[str]) -> list[str]:
        """The other columns that decide how far setting these moves a row's predictors."""
        terms = (term for term in self._terms() if not names.isdisjoint(term))
        return sorted({name for term in terms for name in term} - names)

    def is_factor(self, name: str, seen: ColumnSummary) -> bool:
        if seen.levels is None or seen.kind in ("factor", "booleans"):
            return seen.levels is not None
        coded = (v for v in self._factors if self.columns_of([v.expression]) == [name])
        return name in self.grouping_columns or any(
            len(v.levels) == len(seen.levels) for v in coded
        )

    def has_steps(self, name: str) -> bool:
        """Whether levels are made from this column, so that it cannot move smoothly."""
        coded = self.columns_of(variable.expression for variable in self._factors)
        return name in coded or name in self.grouping_columns

    @cached_property
    def _factors(self) -> list[Any]:
        return [v for p in self.design.predictors for v in p.variables if v.levels is not None]

    def _terms(self) -> Iterator[list[str]]:
        """The columns of each thing that is added to a predictor."""
        for predictor in self.design.predictors:
            for product in predictor.fixed.matrix.products:
                yield self.columns_of(variable.expression for variable, _ in product.parts)
            yield from (self.columns_of(smooth.expressions) for smooth in predictor.smooths)
            yield from (self.columns_of([offset]) for offset in predictor.offsets)
        yield from (self.columns_of(self.design.groupings[at].expressions) for at in self.groups)
        for at in self.integrated:
            yield self.columns_of(v.expression for v in self.design.groupings[at].inputs)


def default_values(seen: ColumnSummary, observed: pd.Series | None) -> pd.Series:
    """All of a column's values if they are few, or else a grid: among `observed`, if given."""
    if seen.values is not None:
        return seen.values
    if observed is not None:
        distinct = observed.drop_duplicates().sort_values()
        return distinct.iloc[np.unique(np.linspace(0, len(distinct) - 1, GRID_POINTS).astype(int))]
    assert seen.moments is not None
    grid = np.linspace(seen.moments[0], seen.moments[-1], GRID_POINTS)
    return seen.series(np.rint(grid) if seen.is_whole else grid)


def given_values(name: str, seen: ColumnSummary, given: Any) -> pd.Series:
    """The values of at=, in the column's type. Dates may be text, and need no time zone."""
    column = to_column([given] if np.ndim(given) == 0 else given, name)
    if column.missing is not None or not len(column.values):
        raise DataError(f"at= needs one or more values for {name!r}, and no missing ones.")
    values = column.to_pandas()
    if seen.kind == "dates" and column.content == "text":
        try:
            values = pd.to_datetime(values.astype(str), format="ISO8601")
        except ValueError:
            raise DataError(
                f"{name!r} holds dates. Give dates, or text such as '2024-01-31'."
            ) from None
    if seen.kind == "dates" and values.dtype.kind == "M" and values.dt.tz is None:
        values = values.dt.tz_localize(seen.low.tz, np.ones(len(values), bool), "shift_forward")
    values = seen.conform(to_column(values, name), name).to_pandas()
    if values.duplicated().any():
        raise DataError(f"at= has a value of {name!r} twice. Give each once.")
    return values
