"""Reads new data the way that the training data was read."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from countvi.data.column import Column
from countvi.data.column_summary import ColumnSummary
from countvi.data.frames import Frame, as_frame
from countvi.data.scope import Scope
from countvi.data.table import Table, read_table, title_of
from countvi.errors import DataError
from countvi.memory import check_memory


@dataclass(frozen=True)
class MatrixNames:
    x: tuple[str, ...]
    z: tuple[str, ...]  # as reported: "u1[0]", ...
    z_given: tuple[str, ...] | None = None  # those of Z's own columns, if it had any

    def columns(self, data: Any, response: str) -> dict[str, Any]:
        """`[X Z]`, `(X, Z)` or `(y, X, Z)` as a dict of columns, matched by name where possible."""
        matrices = list(data) if isinstance(data, tuple) else [data]
        named = {response: matrices.pop(0)} if len(matrices) == 3 else {}
        each = [
            _columns(m, title) for m, title in zip(matrices, "XZ", strict=False) if m is not None
        ]
        widths, p, keys = [len(columns) for columns in each], len(self.x), [*self.x, *self.z]
        if sum(widths) != len(keys) or widths[0] not in (p, len(keys)):
            raise DataError(
                f"Give (X, Z) with {p} and {len(self.z)} columns, or the two side by side; these "
                f"have {' and '.join(map(str, widths))}."
            )
        x_found, z_found = names_of(matrices[0]), names_of(matrices[-1]) if len(each) > 1 else None
        if len(each) == 1 and x_found:
            if self.z_given and len(set(x_found) & {*self.x, *self.z_given}) == len(keys):
                keys = _matched("[X Z]", x_found, self.x + self.z_given, keys)
                return dict(zip(keys, each[0], strict=True)) | named
            x_found, z_found = x_found[:p], x_found[p:]
        if self.x == default_names(p) and set(x_found or ()) != set(self.x):
            x_found = None  # the fit's X had no names
        if z_found == tuple(map(str, range(len(self.z)))) and set(z_found) != set(
            self.z_given or ()
        ):
            z_found = None  # a frame around a plain array
        keys = _matched("X", x_found, self.x, keys[:p]) + _matched(
            "Z", z_found, self.z_given, keys[p:]
        )
        return dict(zip(keys, (c for columns in each for c in columns), strict=True)) | named


def names_of(matrix: Any) -> tuple[str, ...] | None:
    is_frame = hasattr(matrix, "columns") or getattr(getattr(matrix, "dtype", None), "names", None)
    return tuple(as_frame(matrix).names) if is_frame else None


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{at}" for at in range(count))


def _matched(
    title: str, found: tuple[str, ...] | None, fitted: tuple[str, ...] | None, keys: list[str]
) -> list[str]:
    """`keys`, which are in the order `fitted`, in the order `found`."""
    if not found or not fitted or found == fitted:
        return keys
    if sorted(found) != sorted(set(fitted)):
        raise DataError(
            f"{title} has the columns {list(found)}, but the fit had {list(fitted)}. Give it "
            "those, or pass a plain array to match them by position."
        )
    return list(map(dict(zip(fitted, keys, strict=True)).__getitem__, found))


def _columns(matrix: Any, title: str) -> list[Any]:
    """The columns of an array, a sparse matrix or a frame."""
    if isinstance(matrix, pd.DataFrame):
        return [column for _, column in matrix.items()]
    if names := names_of(matrix):
        return list(map(as_frame(matrix).fetch, range(len(names))))
    if hasattr(matrix, "toarray"):
        remedy = "Use fewer rows, or write a factor's columns as (1 | group) in a formula."
        check_memory(8 * int(np.prod(matrix.shape)), f"{title}, written out densely,", remedy)
        matrix = matrix.toarray(order="F")
    try:
        array = np.asarray(matrix)
    except ValueError as error:
        raise DataError(f"The rows of {title} differ in length.") from error
    if array.ndim not in (1, 2):
        raise DataError(f"{title} must be a matrix, but has shape {array.shape}.")
    return [array] if array.ndim == 1 else list(np.ascontiguousarray(array.T))


@dataclass(frozen=True, eq=False)
class Reader:
    scope: Scope
    extras: dict[str, str | None]  # the fit's offset= and the like: a column, or None for an array
    seen: dict[str, ColumnSummary]
    offset_range: tuple[float, float] | None
    matrix_names: MatrixNames | None = None
    # All that files of version 1 know of their columns: which held dates, and whether in a zone.
    zoned: dict[str, bool] = field(default_factory=dict)

    def resolve(self, given: Mapping[str, Any], unneeded: Collection[str] = ()) -> dict[str, Any]:
        """offset= and the like for new rows: as given now, or else, if needed, as in the fit."""
        extras = {role: value for role, value in given.items() if value is not None}
        for role in ("offset", "exposure"):
            if role in extras and role not in self.extras:
                raise DataError(
                    f"The model was fitted without {role}=, so new rows cannot have it. An "
                    "offset() in the formula is read from the data's columns."
                )
        for role, column in self.extras.items():
            if role not in unneeded and extras.setdefault(role, column) is None:
                raise DataError(
                    f"The fit had {role}= as an array or a number, so give {role}= for these rows."
                )
        return extras

    def read(
        self, frame: Frame, names: list[str], extras: Mapping[str, Any], keep_weightless: bool
    ) -> Table:
        table = read_table(frame, names, extras, self.scope, keep_weightless)
        if not table.length:
            return table
        for role, given in extras.items():
            self._check_units(role, given, table.columns[title_of(role, given)])
        table.columns.update({name: self._conformed(name, table.columns[name]) for name in names})
        return table

    def _conformed(self, name: str, column: Column) -> Column:
        if name in self.seen:
            return self.seen[name].conform(column, name)
        zone, zoned = column.plain().zone, self.zoned.get(name)
        if zoned != (None if zone is None else bool(zone)) and not (
            zone is not None and column.labels
        ):
            before = {None: "no dates", False: "dates without a time zone"}
            raise DataError(
                f"{name!r} holds {column.content}, such as {column.factorized[1][0]!r}, but in "
                f"the fit it held {before.get(zoned, 'dates with a time zone')}. Convert it, "
                "with pd.to_datetime or .dt.tz_localize for dates."
            )
        # Such a fit saw durations as numbers, and compared categories as text.
        return replace(column, categories=None, ordered=False, duration=False)

    def _check_units(self, role: str, given: Any, column: Column) -> None:
        before = self.seen.get(title_of(role, self.extras.get(role)))
        asks_for_rates = isinstance(given, Real) and given == 1
        if before and before.template.duration != column.duration and not asks_for_rates:
            before.conform(column, title_of(role, given))  # which refuses it


def index_of(frame: Frame) -> pd.Index:
    return pd.RangeIndex(frame.length) if frame.index is None else frame.index
