"""The complete rows of the columns that a model uses: one mask for every part of it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from countvi.arrays import Array
from countvi.data.column import Column
from countvi.data.frames import Frame, no_such_column
from countvi.data.scope import Scope, as_numbers
from countvi.errors import DataError
from countvi.formula import Expression

LARGEST = 1e100  # squares and their sums must not overflow
COUNT_ROUNDING = 1e-9


@dataclass(frozen=True)
class Table:
    columns: dict[str, Column]
    length: int
    offset: Array | None  # from offset= and exposure=
    weights: Array | None
    complete: Array  # over the rows of the data
    dropped: Counter[str]
    n_dropped: int
    scope: Scope
    trials: Array | None = None
    _evaluated: dict[str, Column] = field(default_factory=dict)

    def with_scope(self, scope: Scope) -> "Table":
        return replace(self, scope=scope, _evaluated={})

    def column(self, expression: Expression) -> Column:
        if expression.text not in self._evaluated:
            column = self.scope.evaluate(expression, self.columns, self.length)
            if not expression.is_column:
                self._check_defined(expression, column)
            self._evaluated[expression.text] = column
        return self._evaluated[expression.text]

    def numbers(self, expression: Expression) -> Array:
        return as_numbers(self.column(expression), expression.name)

    def counts(self, response: Expression) -> Array:
        column, name = self.column(response), response.name
        if column.content.startswith(("dates", "durations")) or column.fields:
            raise DataError(f"The response {name!r} must be one column of counts.")
        y = as_numbers(column, name)
        if y.min() < 0:
            raise DataError(
                f"The response {name!r} has negative values, such as {y.min():g}. Counts are 0 or "
                "more; if that is a code for a missing value, make it NaN."
            )
        if column.values.dtype.kind != "f" and column.labels is None:
            return y
        whole = np.rint(y)
        if (fractional := np.abs(y - whole) > COUNT_ROUNDING).any():
            raise DataError(
                f"The response {name!r} has fractional values, such as {y[fractional][0]}, but "
                "counts are whole numbers. For a rate, give the count as the response, and its "
                "denominator as exposure= or offset(log(...)). For a proportion, give the "
                "successes, with family='binomial' and their totals as trials=."
            )
        return whole

    def total_offset(self, terms: tuple[Expression, ...], is_main: bool = True) -> Array:
        parts = [self.offset] if is_main and self.offset is not None else []
        for term in terms if self.length else ():
            if self.column(term).content.startswith("dates") or self.column(term).fields:
                raise DataError(f"The offset {term.name!r} must be one column of numbers.")
            parts.append(self.numbers(term))
        return reduce(np.add, parts).copy() if parts else np.zeros(self.length)

    def _check_defined(self, expression: Expression, column: Column) -> None:
        bad: Any = column.missing
        if bad is None and not _is_bounded(column.values):
            bad = ~np.atleast_2d(np.abs(column.values) <= LARGEST).all(axis=0)
        if bad is None:
            return
        at = np.flatnonzero(bad)[:1]
        inputs = ", ".join(
            f"{name!r} is {self.columns[name].select(at).factorized[1][0]!r}"
            for name in self.scope.columns_of([expression])
        )
        raise DataError(
            f"{expression.text} is infinite or undefined in {bad.sum()} row(s), as where "
            f"{inputs or 'it is constant'}. Drop those rows or change the transform: a log needs "
            "values above 0, and so does an exposure."
        )


def read_table(
    frame: Frame,
    names: list[str],
    extras: Mapping[str, Any],
    scope: Scope,
    keep_weightless: bool = False,
) -> Table:
    """Read the columns `names`, and the offset, exposure, weights and trials in `extras`."""
    columns = {name: frame.read(name) for name in names}
    titles = {role: title_of(role, given) for role, given in extras.items()}
    for role, given in extras.items():
        title = titles[role]
        if title is given and given not in frame.names:
            raise DataError(
                f"{no_such_column(given, frame.names, frame.index)} It is the column of {role}=, "
                "which may also be given as a number or an array."
            )
        columns[title] = frame.read(given) if title is given else frame.fitted_to_rows(given, title)
    gaps = {name: column.missing for name, column in columns.items() if column.missing is not None}
    if "weights" in extras and not keep_weightless:
        absent = _weightless(columns[titles["weights"]])
        gaps = {name: gap & ~absent for name, gap in gaps.items()}
    else:
        absent = np.zeros(frame.length, bool)
    incomplete = reduce(np.logical_or, gaps.values(), np.zeros(frame.length, bool))
    complete = ~(incomplete | absent)
    length = int(np.count_nonzero(complete))
    if length < frame.length:
        columns = {name: column.select(complete) for name, column in columns.items()}
    for name, column in columns.items():
        _check_finite(name, column)
    offset, weights, trials = _read_extras(columns, titles) if length else (None, None, None)
    dropped = +Counter({name: int(np.count_nonzero(gap)) for name, gap in gaps.items()})
    n_dropped = int(np.count_nonzero(incomplete))
    return Table(columns, length, offset, weights, complete, dropped, n_dropped, scope, trials)


def title_of(role: str, given: Any) -> str:
    """The name under which a table holds an offset, exposure, weights or trials."""
    return given if isinstance(given, str) else f"{role}="


def check_missing_option(missing: str) -> None:
    if missing not in ("drop", "raise"):
        raise ValueError(f"missing must be 'drop' or 'raise', not {missing!r}.")


def describe_missing(dropped: Mapping[str, int], n_dropped: int, missing: str) -> str:
    """The sentence that reports dropped rows; an error instead, if they are not to be dropped."""
    counts = ", ".join(f"{name}: {count}" for name, count in dropped.items())
    rows = f"{n_dropped} row{'s' * (n_dropped != 1)}"
    if missing == "raise":
        raise DataError(
            f"Values are missing in {rows} ({counts}). Fill them, or use missing='drop'."
        )
    return f"Dropped {rows} with missing values ({counts})."


def _weightless(column: Column) -> Array:
    if column.labels is not None:
        is_zero = np.array([label == 0 for label in column.labels] + [False])[column.values]
    else:
        is_zero = column.values == 0
    return is_zero if column.missing is None else is_zero & ~column.missing


def _read_extras(
    columns: dict[str, Column], titles: dict[str, str]
) -> tuple[Array | None, Array | None, Array | None]:
    values = {}
    for role, title in titles.items():
        content = columns[title].content
        if content.startswith("dates") or (content == "durations" and role != "exposure"):
            remedy = " For a length of time, use exposure=." * (content == "durations")
            raise DataError(f"The {role} {title!r} must be numbers, not {content}.{remedy}")
        values[role] = as_numbers(columns[title], title)
    offset, exposure, weights = (values.get(role) for role in ("offset", "exposure", "weights"))
    if weights is not None and weights.min() < 0:
        raise DataError(
            f"The weights {titles['weights']!r} have negative values, such as {weights.min():g}. "
            "A weight says how often a row occurs: use 0 or more."
        )
    if exposure is not None:
        if exposure.min() <= 0:
            raise DataError(
                f"The exposure {titles['exposure']!r} must be above 0, but has the value "
                f"{exposure.min():g}. Drop the rows without exposure."
            )
        offset = np.log(exposure) if offset is None else offset + np.log(exposure)
    trials = _whole_trials(values["trials"], titles["trials"]) if "trials" in values else None
    return offset, None if weights is None else weights.copy(), trials


def _whole_trials(trials: Array, title: str) -> Array:
    whole = np.rint(trials)
    if (bad := (whole < 1) | (np.abs(trials - whole) > COUNT_ROUNDING)).any():
        raise DataError(
            f"The trials {title!r} must be whole numbers from 1 up, but have the value "
            f"{trials[bad][0]:g}. Correct those rows, or drop the ones without trials."
        )
    return whole


def _is_bounded(values: Array) -> bool:
    return values.dtype.kind != "f" or not values.size or np.abs(values).max() <= LARGEST


def _check_finite(name: str, column: Column) -> None:
    values = column.values
    if column.labels and any(isinstance(label, float) for label in column.labels[:1]):
        values = np.array(column.factorized[1], float)
    if not _is_bounded(values):
        raise DataError(
            f"{name!r} has infinite or enormous values, such as {values[np.abs(values).argmax()]}. "
            "Correct them, or make them NaN to drop those rows."
        )
