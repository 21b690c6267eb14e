"""A smooth term: its basis, its curves, and the columns that it gives each row."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array, chunks
from countvi.data.column import Column, dates, to_column
from countvi.data.notes import Notes
from countvi.data.scope import as_numbers
from countvi.data.survey import widest
from countvi.data.table import Table
from countvi.errors import DataError
from countvi.model.rows import Band
from countvi.terms.splines import Spline
from countvi.terms.surface import Surface
from countvi.terms.term import PenalisedBlock, Term
from countvi.terms.variables import Values, Variable


@dataclass(frozen=True)
class Curve:
    """The part of a smooth that has one variance: all of it, or one level of its `by=`."""

    name: str  # its block's
    level: Any  # None without a factor `by=`
    columns: slice  # its penalised coefficients, among the dense ones
    n_unpenalised: int  # the fixed columns that it supplies
    ranges: tuple[tuple[float, float], ...]  # observed, of each variable, in its own rows


@dataclass(frozen=True, eq=False)
class Smooth(Term):
    name: str
    axes: tuple[Variable, ...]
    zones: tuple[str | None, ...]  # of each axis: None for numbers, "" for dates without a zone
    by_variable: Variable | None
    basis: Spline | Surface
    extent: Array  # (curve, axis, 2): the least and greatest values seen
    start: int = 0  # of its penalised coefficients, among the dense ones
    is_banded: bool = field(default=False, kw_only=True)  # whether a surface too is a band

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @cached_property
    def kind(self) -> str:
        if isinstance(self.basis, Surface):
            return "surface"
        return "cyclic" if self.basis.cyclic else "spline"

    @property
    def k(self) -> int:
        return self.basis.transform.shape[1]

    @property
    def k_text(self) -> str:
        return str(self.k)

    @property
    def period(self) -> float | None:
        return self.basis.length if self.kind == "cyclic" else None

    @property
    def periods(self) -> tuple[float | None, ...]:
        """One for each variable."""
        return (self.period,) * len(self.axes)

    @property
    def by(self) -> str | None:
        return self.by_variable.expression.name if self.by_variable else None

    @property
    def by_levels(self) -> pd.Index | None:
        levels = self.by_variable and self.by_variable.levels
        return levels.index if levels else None

    @property
    def ranges(self) -> tuple[tuple[float, float], ...]:
        """The observed range of each variable, over all curves."""
        lows, highs = self.extent[..., 0].min(axis=0), self.extent[..., 1].max(axis=0)
        return tuple(zip(lows.tolist(), highs.tolist(), strict=True))

    @cached_property
    def curves(self) -> tuple[Curve, ...]:
        levels = self.by_variable and self.by_variable.levels
        unpenalised = len(self._lines) + (self.by_variable is not None)
        return tuple(
            Curve(
                f"{self.name}[{level}]" if levels else self.name,
                level,
                slice(self.start + at * self.k, self.start + (at + 1) * self.k),
                unpenalised,
                tuple((low, high) for low, high in self.extent[at].tolist()),
            )
            for at, level in enumerate(levels.labels if levels else [None])
        )

    def code_of(self, curve: Curve) -> int:
        """Its place among `curves`."""
        return (curve.columns.start - self.start) // self.k

    def larger_k(self, room: int) -> str | None:
        """A k= with about twice the columns, and at most `room` more; None if there is none."""
        return str(self.k + min(self.k, room)) if room > 0 else None

    @property
    def width(self) -> int:
        """The number of its raw columns."""
        return len(self.extent) * len(self.basis.transform)

    @property
    def inputs(self) -> tuple[Variable, ...]:
        return (*self.axes, self.by_variable) if self.by_variable else self.axes

    @property
    def fixed_terms(self) -> list[frozenset[str]]:
        """The terms that make up the unpenalised part of its curves."""
        terms = supplied_terms(self._lines, self.by_variable)
        intercept = [frozenset[str]()] if self._has_levels else []
        return intercept + [frozenset(variable.name for variable in term) for term in terms]

    @property
    def blocks(self) -> list[PenalisedBlock]:
        shape = len(self.basis.transform), self.basis.transform, self.basis.unit
        return [PenalisedBlock(curve.name, *shape) for curve in self.curves]

    @property
    def n_columns(self) -> int:
        return self.width if isinstance(self.basis, Surface) and not self.is_banded else 0

    def bands(self, values: Values, length: int) -> list[Band]:
        if self.n_columns:
            return []
        axes, size = [values[axis.name] for axis in self.axes], len(self.basis.transform)
        if isinstance(self.basis, Spline):
            first, touched = self.basis.evaluate(*axes)
        else:
            first, touched = np.zeros(length, np.int32), np.empty((size, length))
            for at in chunks(length, size):
                touched[:, at] = self.basis.evaluate(*(x[at] for x in axes))
        if self.by_variable and self._has_levels:
            first += size * values[self.by_variable.name]
        elif self.by_variable:
            touched *= values[self.by_variable.name]
        return [Band(first, touched, self.width)]

    def columns(self, values: Values, at: slice) -> Array:
        """A surface's raw columns, for the rows `at`."""
        assert isinstance(self.basis, Surface)
        radial = self.basis.evaluate(*(values[axis.name][at] for axis in self.axes))
        if self.by_variable is None:
            return radial
        by = self.by_variable.columns(values[self.by_variable.name][at], reduced=False)
        return (by[:, None] * radial).reshape(self.width, -1)

    def penalised(self, values: Values) -> Array:
        """The (n, k) penalised columns of one curve, before scaling."""
        axes = [values[name] for name in self.variables]
        if isinstance(self.basis, Surface):
            return self.basis.evaluate(*axes).T @ self.basis.transform
        first, touched = self.basis.evaluate(*axes)
        return np.einsum("jn,jnk->nk", touched, self.basis.transform[first + np.arange(4)[:, None]])

    def scan(self, table: Table, values: Values) -> Array:
        """`extent`, widened to take in these rows."""
        extent = self.extent.copy()
        for at, axis in enumerate(self.axes):
            x, ends = values[axis.name], extent[:, at]
            if self.by_variable and self._has_levels:
                np.minimum.at(ends[:, 0], values[self.by_variable.name], x)
                np.maximum.at(ends[:, 1], values[self.by_variable.name], x)
            else:
                ends[0] = min(ends[0, 0], x.min()), max(ends[0, 1], x.max())
        return extent

    def merge(self, first: Array, second: Array) -> Array:
        return widest(first, second)

    def learned(self, scan: Array, total_weight: float, start: int) -> "Smooth":
        return replace(self, extent=scan, start=start)

    def grown(self, table: Table, values: Values, notes: Notes) -> "Smooth":
        if (name := self._beyond_range(values)) is not None:
            warn_past_range(self.axes[self.variables.index(name)], self.name, notes)
        extent = self.scan(table, values)
        return self if (extent == self.extent).all() else replace(self, extent=extent)

    def _beyond_range(self, values: Values) -> str | None:
        """A variable that has values past the ends of the basis."""
        if self.kind == "cyclic":
            return None
        reach = self.basis.length * (0.55 if self.kind == "surface" else 0.5)
        centres = self.basis.origin if self.kind == "surface" else [self.basis.origin + reach]
        for name, centre in zip(self.variables, np.asarray(centres).tolist(), strict=True):
            if np.abs(values[name] - centre).max() > reach:
                return name
        return None

    @property
    def _lines(self) -> list[tuple[Variable, ...]]:
        """The products of its variables that are not penalised."""
        return [] if self.kind == "cyclic" else [(axis,) for axis in self.axes]

    @property
    def _has_levels(self) -> bool:
        return self.by_variable is not None and self.by_variable.levels is not None


def warn_past_range(axis: Variable, term: str, notes: Notes) -> None:
    name = axis.expression.name
    # No value is quoted, so that the warning is shown once and not for every row.
    notes.warn(
        f"{name!r} has values past the range of {term}, where the smooth can only go on linearly. "
        f"Start the stream with ranges={{{name!r}: (low, high)}} for them."
    )


def supplied_terms(
    lines: list[tuple[Variable, ...]], by: Variable | None
) -> list[tuple[Variable, ...]]:
    """The fixed terms that a smooth with these lines brings with it."""
    if by is None:
        return lines
    crossed = [(by,), *((*line, by) for line in lines)]
    return lines + crossed if by.levels else crossed


def axis_numbers(column: Column, name: str, zone: str | None) -> Array:
    """Values given for a smooth's variable. Dates without a time zone are read in its zone."""
    if column.missing is not None:
        raise DataError(f"The values given for {name!r} have missing ones. Remove those.")
    column = column.plain()
    if zone is not None and column.labels:
        column = to_column(_parsed_dates(column.to_pandas(), name), name)
    if column.zone is not None and (zone is None or (column.zone and not zone)):
        raise DataError(f"The values given for {name!r} are {column.kind}, unlike the variable.")
    if zone and column.zone == "":
        column = to_column(dates(column.values, "").tz_localize(zone), name)
    return as_numbers(column, name)


def _parsed_dates(texts: pd.Series, name: str) -> pd.Series:
    try:
        return pd.to_datetime(texts, format="ISO8601")
    except ValueError as error:
        raise DataError(f"Give dates for {name!r}, or text such as '2024-01-31'.") from error
