"""Reads new data the way that the training data was read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import pandas as pd

from countvi.data.column import Column
from countvi.data.column_summary import ColumnSummary
from countvi.data.frames import Frame
from countvi.data.matrices import MatrixNames
from countvi.data.scope import Scope
from countvi.data.table import Table, read_table, title_of
from countvi.errors import DataError


@dataclass(frozen=True, eq=False)
class Reader:
    scope: Scope
    extras: dict[str, str | None]  # the fit's offset, exposure, weights: a column; None for arrays
    seen: dict[str, ColumnSummary]
    offset_range: tuple[float, float] | None
    matrix_names: MatrixNames | None = None
    # All that files of version 1 know of their columns: which held dates, and whether in a zone.
    zoned: dict[str, bool] = field(default_factory=dict)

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
