"""Reads new data the way that the training data was read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from countvi.data.frames import Source
from countvi.data.scope import Scope
from countvi.data.summary import ColumnSummary
from countvi.data.table import Table, read_table
from countvi.errors import DataError


@dataclass(frozen=True, eq=False)
class Reader:
    scope: Scope
    extras: dict[str, str | None]  # the fit's offset, exposure, weights: a column; None for arrays
    zoned: dict[str, bool]  # for each column of dates, whether they had a time zone
    matrix_columns: tuple[tuple[str, ...], tuple[str, ...]] | None = None  # of a given X and Z
    seen: dict[str, ColumnSummary] = field(default_factory=dict)

    def resolve(self, given: Mapping[str, Any], weighted: bool) -> dict[str, Any]:
        """The offset, exposure and weights for new rows: as given now, or else as in the fit."""
        extras = {role: value for role, value in given.items() if value is not None}
        for role in ("offset", "exposure"):
            if role in extras and role not in self.extras:
                raise DataError(
                    f"The model was fitted without {role}=, so new rows cannot have it. An "
                    "offset() in the formula is read from the data's columns."
                )
        for role, column in self.extras.items():
            if (weighted or role != "weights") and extras.setdefault(role, column) is None:
                raise DataError(f"The fit had {role}= as an array, so give {role}= for these rows.")
        return extras

    def read(
        self, source: Source, names: list[str], extras: Mapping[str, Any], keep_weightless: bool
    ) -> Table:
        table = read_table(source, names, extras, self.scope, keep_weightless)
        for name in names if table.length else ():
            column, zoned = table.columns[name], self.zoned.get(name)
            is_date = column.labels and isinstance(column.labels[0], pd.Timestamp)
            if not is_date and zoned != (None if column.zone is None else bool(column.zone)):
                before = {None: "no dates", False: "dates without a time zone"}
                raise DataError(
                    f"{name!r} holds {column.kind}, such as {column.factorized[1][0]!r}, but in "
                    f"the fit it held {before.get(zoned, 'dates with a time zone')}. Convert it, "
                    "with pd.to_datetime or .dt.tz_localize for dates."
                )
        return table


def index_of(source: Source) -> pd.Index:
    return pd.RangeIndex(source.length) if source.index is None else source.index


def matrix_columns(matrix: Any, title: str) -> list[Any]:
    """The columns of an array, a sparse matrix or a frame."""
    if isinstance(matrix, pd.DataFrame):
        return [column for _, column in matrix.items()]
    try:
        array = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
    except ValueError as error:
        raise DataError(f"The rows of {title} differ in length.") from error
    if array.ndim not in (1, 2):
        raise DataError(f"{title} must be a matrix, but has shape {array.shape}.")
    return [array] if array.ndim == 1 else list(np.ascontiguousarray(array.T))


def matrices_as_columns(
    data: Any, response: str, x_names: tuple[str, ...], z_names: tuple[str, ...]
) -> dict[str, Any]:
    """`[X Z]`, `(X, Z)` or `(y, X, Z)` as a dict of columns."""
    matrices = list(data) if isinstance(data, tuple) else [data]
    named = {response: matrices.pop(0)} if len(matrices) == 3 else {}
    names = [*x_names, *z_names]
    first = matrices[0] if matrices else None
    if first is not None and hasattr(first, "columns") and x_names != default_names(len(x_names)):
        found = [str(name) for name in first.columns[: len(x_names)]]
        if sorted(found) != sorted(x_names):
            raise DataError(f"X has the columns {found}, but the fit had {list(x_names)}.")
        names[: len(x_names)] = found
    each = [
        matrix_columns(m, title) for m, title in zip(matrices, "XZ", strict=False) if m is not None
    ]
    widths = [len(columns) for columns in each]
    if sum(widths) != len(names) or widths[0] not in (len(x_names), len(names)):
        raise DataError(
            f"Give (X, Z) with {len(x_names)} and {len(z_names)} columns, or the two side by side; "
            f"these have {' and '.join(map(str, widths))}."
        )
    return dict(zip(names, (column for columns in each for column in columns), strict=True)) | named


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{at}" for at in range(count))
