"""A smooth's variable in the data's own units, through whatever transform the formula gives it."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.data.column import MICROSECONDS_A_DAY, Column, to_column
from countvi.data.frames import as_frame
from countvi.data.scope import as_numbers
from countvi.data.table import Table
from countvi.design import Design
from countvi.errors import DataError, FormulaError
from countvi.terms.variables import Variable

PROBES = 257  # points at which a transform is tried, to see its shape
_BISECTIONS = 64
_DOUBLINGS = 2.0 ** np.arange(-8, 13)


@dataclass(frozen=True)
class Points:
    """Partial rows: some raw columns, and variables that are set whatever their columns hold."""

    length: int
    columns: dict[str, Column] = field(default_factory=dict)
    values: dict[str, Array] = field(default_factory=dict)

    def __getitem__(self, at: Any) -> "Points":
        columns = {name: column.select(at) for name, column in self.columns.items()}
        values = {name: each[..., at] for name, each in self.values.items()}
        return Points(len(range(self.length)[at] if isinstance(at, slice) else at), columns, values)

    def __or__(self, other: "Points") -> "Points":
        """Side by side. A single point goes with each of the other's."""
        length = other.length if self.length == 1 else self.length
        a, b = (p if p.length == length else p[np.zeros(length, int)] for p in (self, other))
        return Points(length, a.columns | b.columns, a.values | b.values)

    def table(self, design: Design) -> Table:
        complete, scope = np.ones(self.length, bool), design.reader.scope
        return Table(self.columns, self.length, None, None, complete, Counter(), 0, scope)

    def read(self, design: Design, variables: Any) -> dict[str, Array]:
        """As `predict` reads them."""
        table, given = self.table(design), self.values
        return {v.name: given[v.name] if v.name in given else v.read(table) for v in variables}


def columns_of(design: Design, variable: Variable) -> list[str]:
    return design.reader.scope.columns_of([variable.expression])


@dataclass(frozen=True, eq=False)
class Axis:
    """A numeric variable. "Numbers" are its own values, as the basis takes them."""

    design: Design
    variable: Variable
    zone: str | None = None  # if the variable itself is a date
    span: tuple[float, ...] = ()  # the numbers that it must be able to show
    cyclic: bool = False

    @cached_property
    def column(self) -> str | None:
        """The raw column that it is shown in: none, unless each number has one raw value."""
        if self.variable.expression.is_column or self._covering(np.array(self.span)) is not None:
            return self.columns[0]
        return None

    @property
    def columns(self) -> list[str]:
        return columns_of(self.design, self.variable)

    @property
    def name(self) -> str:
        return self.column or self.variable.expression.name

    @property
    def width(self) -> float | None:
        """How far its numbers reach over the data, where its column tells."""
        covering = self._covering(np.zeros(0))
        return None if covering is None else float(np.ptp(covering[1]))

    def points(self, numbers: Array) -> Points:
        raw = self._inverse(numbers) if self.column else None
        columns = {} if raw is None else {self.name: self._column(raw)}
        return Points(len(numbers), columns, {self.variable.name: numbers})

    def given(self, at: Any) -> Points:
        """The user's values: by name in a dict or frame, or else bare."""
        own, expression = self.variable.expression.name, self.variable.expression
        if not is_table(at):
            # s(abs(x)) takes values of x, but s(hour(t)) takes hours unless it is given dates.
            column = to_column([at] if np.ndim(at) == 0 else at, own)
            is_raw = self._probe is not None and not self.cyclic
            if self._probe is not None and self._zone(self.columns[0]) is not None:
                is_raw = column.content != "numbers"
            at = {self.columns[0] if is_raw else self.name: at}
        names = getattr(at, "column_names", at)  # an Arrow table has no `in`
        if all(name in names for name in self.columns):
            frame = as_frame({name: self._parsed(at[name], name) for name in self.columns})
            table = self.design.reader.read(frame, self.columns, {}, True)
            if table.length < frame.length:
                raise _missing(own)
            numbers = table.numbers(expression) if table.length else np.zeros(0)
            return Points(table.length, table.columns, {self.variable.name: numbers})
        if own not in names:
            absent = next(name for name in self.columns if name not in names)
            raise DataError(f"at= has no values for {absent!r}. Give it as a column or a key.")
        column = to_column(self._parsed(at[own], own), own)
        if column.missing is not None or not np.isfinite(numbers := as_numbers(column, own)).all():
            raise _missing(own)
        return self.points(numbers)

    def labelled(self, points: Points) -> dict[str, pd.Series]:
        """Its raw columns where they are known, and then any transform of them."""
        own = {self.variable.expression.name: _dated(points.values[self.variable.name], self.zone)}
        raw = {name: points.columns[name] for name in self.columns if name in points.columns}
        return {name: _series(column) for name, column in (raw | own | raw).items()}

    def shown(self, numbers: Array) -> pd.Series:
        return self.labelled(self.points(numbers))[self.name]

    def shifted(self, points: Points, share: float) -> tuple[Points, Any]:
        """Moved by a share of the span, and how far that is in the units shown (days, for time)."""
        numbers = points.values[self.variable.name]
        if not self.column or self.name not in points.columns:
            step = share * np.ptp(self.span)
            return self.points(numbers + step), step
        raw, near = (
            as_numbers(points.columns[self.name], ""),
            np.clip(numbers, self.span[0], self.span[1]),
        )
        inward = np.where(near > np.mean(self.span), -1, 1) * abs(share) * np.ptp(self.span)
        ends: Any = self._inverse(near + inward), self._inverse(near)
        target = raw + np.sign(share) * np.abs(ends[0] - ends[1])
        if (probe := self._probe) is not None:  # another term may end where the data does
            inside = (probe[0] <= raw) & (raw <= probe[-1])
            target = np.where(inside, np.clip(target, probe[0], probe[-1]), target)
        moved = self._column(target)
        table = Points(len(raw), {self.name: moved}).table(self.design)
        values = {self.variable.name: self.variable.read(table)}
        return Points(len(raw), {self.name: moved}, values), as_numbers(moved, "") - raw

    @cached_property
    def _probe(self) -> Array | None:
        """Raw numbers across the data's range, if it is a function of one such column."""
        seen = self.design.columns_seen.get(self.columns[0]) if len(self.columns) == 1 else None
        if seen is None or seen.moments is None:
            return None
        return np.linspace(seen.moments[0], seen.moments[-1], PROBES)

    def _covering(self, numbers: Array) -> tuple[Array, Array] | None:
        """Raw numbers and their strictly rising images, which reach past `numbers`."""
        if (inner := self._probe) is None:
            return None
        low, high, reach = inner[0], inner[-1], np.ptp(inner) * _DOUBLINGS
        below = np.concatenate([low - reach, low / (1 + _DOUBLINGS**3) * (low > 0)])
        # A stream's later rows, or the rest of a cycle, may lie past the range that was seen.
        for raw in (inner, np.unique(np.concatenate([below, inner, high + reach]))):
            with suppress(DataError, FormulaError, OverflowError):
                image, middle = self._forward(raw), np.searchsorted(raw, inner[PROBES // 2])
                if image[middle + 1] < image[middle]:
                    raw, image, middle = raw[::-1], image[::-1], len(raw) - 1 - middle
                stretch = np.append(0, np.cumsum(~(np.diff(image) > 0)))
                raw, image = (each[stretch == stretch[middle]] for each in (raw, image))
                if raw.min() > low or raw.max() < high:
                    return None
                slack = 1e-9 * np.ptp(image[np.isfinite(image)])
                if ((image[0] - slack <= numbers) & (numbers <= image[-1] + slack)).all():
                    return raw, image
        return None

    def _inverse(self, numbers: Array) -> Array | None:
        if self.variable.expression.is_column:
            return numbers
        if (covering := self._covering(numbers)) is None:
            return None
        raw, image = covering
        at = np.clip(np.searchsorted(image, numbers), 1, len(raw) - 1)
        low, high = raw[at - 1], raw[at]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            short = self._forward(middle) < numbers
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.where(numbers <= image[0], raw[0], np.where(numbers >= image[-1], raw[-1], high))

    def _forward(self, raw: Array) -> Array:
        """NaN where the transform is undefined."""
        columns, scope = {self.columns[0]: self._column(raw)}, self.design.reader.scope
        return as_numbers(scope.evaluate(self.variable.expression, columns, len(raw)), "")

    def _column(self, raw: Array) -> Column:
        name = self.columns[0]
        if (seen := self.design.columns_seen.get(name)) is None:
            return _dated(raw, self.zone)
        column = _dated(raw, self._zone(name))
        column = Column(column.values, zone=column.zone, duration=seen.content == "durations")
        return seen.conform(column, name) if len(raw) else column

    def _zone(self, name: str) -> str | None:
        if (seen := self.design.columns_seen.get(name)) is not None:
            return str(seen.low.tz or "") if seen.content.startswith("dates") else None
        return self.zone if name == self.variable.expression.name else None

    def _parsed(self, values: Any, name: str) -> Any:
        """Dates may come as text, and without the zone that the fit had."""
        values, zone = [values] if np.ndim(values) == 0 else values, self._zone(name)
        column = to_column(values, name)
        if column.missing is not None and column.missing.any():
            raise _missing(name)
        series = column.plain().to_pandas()
        if zone is None or series.empty:
            return series
        if column.content == "text":
            with suppress(ValueError):
                series = pd.to_datetime(series.astype(str), format="ISO8601")
        if series.dtype.kind != "M":
            raise DataError(
                f"{name!r} holds dates, and {series.tolist()[0]!r} is not one. Give dates, or text "
                "such as '2024-01-31'."
            )
        if not zone or series.dt.tz is not None:
            return series
        # An hour that a clock change repeats or skips is read as its first occurrence, or the next.
        return series.dt.tz_localize(zone, np.ones(len(series), bool), "shift_forward")


def is_table(at: Any) -> bool:
    return isinstance(at, Mapping) or hasattr(at, "columns")


def _dated(numbers: Array, zone: str | None) -> Column:
    if zone is None:
        return Column(numbers)
    return Column(np.rint(numbers * MICROSECONDS_A_DAY).astype(np.int64), zone=zone)


def _series(column: Column) -> pd.Series:
    series = column.plain().to_pandas()
    return series.astype(float) if series.dtype.kind in "iu" else series


def _missing(name: str) -> DataError:
    return DataError(f"The values given for {name!r} have missing or infinite ones. Remove those.")
