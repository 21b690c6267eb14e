"""Frames of every supported library, behind one way to ask for a column."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from countvi.data.column import Column, to_column
from countvi.errors import DataError
from countvi.formula.syntax import suggestion

_SHOWN_COLUMNS = 12
_MISREAD_ENCODING = ("Ã", "ï»¿", "\ufeff", "\ufffd")


@dataclass(frozen=True)
class Frame:
    names: list[str]
    fetch: Callable[[int], Any]  # the column at a position in `names`
    length: int
    index: pd.Index | None = None

    def read(self, name: str) -> Column:
        if name not in self.names:
            raise DataError(no_such_column(name, self.names, self.index))
        if self.names.count(name) > 1:
            raise DataError(f"The data has several columns named {name!r}. Rename or drop some.")
        values = self.fetch(self.names.index(name))
        return self.fitted_to_rows(values, name)

    def fitted_to_rows(self, values: Any, name: str) -> Column:
        """`values` as a column of this data; a single value stands for every row."""
        if _is_scalar(values):
            column = to_column([values[()] if isinstance(values, np.ndarray) else values], name)
            return column if self.length == 1 else _repeated(column, self.length)
        if isinstance(values, pd.Series) and self.index is not None:
            self._check_index(values, name)
        column = to_column(values, name)
        if len(column.values) != self.length:
            raise DataError(
                f"{name!r} has {len(column.values)} values, but the data has {self.length} rows. "
                "Give one value a row."
            )
        return column

    def _check_index(self, values: pd.Series, name: str) -> None:
        if len(values) == self.length and not values.index.equals(self.index):
            raise DataError(
                f"The index of {name!r} differs from the data's, so its rows may not match. Use "
                ".reindex(data.index) to match by label, or .to_numpy() to match by position."
            )


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "columns")


def check_fits_partitions(role: str, given: Any) -> None:
    if not isinstance(given, str | Real | None):
        raise DataError(f"With a Dask frame, {role}= must be the name of one of its columns.")


def as_frame(data: Any) -> Frame:
    if isinstance(data, pd.DataFrame):
        keys = data.columns.tolist()
        return Frame(list(map(str, keys)), lambda at: data[keys[at]], len(data), data.index)
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, pd.Series):
        return _from_mapping(data.to_dict())
    library = type(data).__module__.partition(".")[0]
    if library == "polars" and hasattr(data, "to_series"):
        return Frame(data.columns, data.to_series, data.height)
    if library == "pyarrow" and hasattr(data, "column_names"):
        return Frame(data.column_names, data.column, data.num_rows)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_mapping({name: data[name] for name in data.dtype.names})
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return as_frame(pd.DataFrame(data))
    if library.startswith("dask") or hasattr(data, "collect"):
        call = "compute" if library.startswith("dask") else "collect"
        raise DataError(f"This needs rows that are in memory, so call .{call}() on the lazy frame.")
    raise DataError(
        "The data must be a pandas or polars frame, an Arrow table or a dict of columns, not "
        f"{type(data).__name__}."
    )


def no_such_column(name: str, names: Sequence[str], index: pd.Index | None) -> str:
    if index is not None and name in index.names:
        return f"{name!r} is in the data's index, and not a column. Use data.reset_index()."
    shown = ", ".join(map(repr, names[:_SHOWN_COLUMNS])) + ", ..." * (len(names) > _SHOWN_COLUMNS)
    return f"The data has no column {name!r}.{_hint(name, names)} Its columns are: {shown}."


def _hint(name: str, names: Sequence[str]) -> str:
    if names and all(other.startswith("(") and ", " in other for other in names):
        return (
            " Its columns have several levels (a MultiIndex). Flatten them, as in data.columns = "
            "['_'.join(map(str, c)).strip('_') for c in data.columns], and use those names."
        )
    word = re.compile(rf"(?<!\w){re.escape(name)}(?!\w)")
    longer = [other for other in names if word.search(other) and other.strip() != name]
    if any(separator in other for other in longer for separator in ";\t,|"):
        return " The file seems to have been read with the wrong separator: set sep=."
    if any(mark in other for other in names for mark in _MISREAD_ENCODING):
        return f"{suggestion(name, names)} Some names look garbled: set encoding= to read the file."
    if twins := [other for other in names if normalize("NFC", other) == normalize("NFC", name)]:
        return f" It has {twins[0]!a}, whose accents are stored in another way: rename that."
    if longer:
        return f" Did you mean {longer[0]!r}? Write it in backticks: `{longer[0]}`."
    if any(other.startswith("Unnamed: ") for other in names[1:]):
        return f"{suggestion(name, names)} If the file has title rows, set skiprows=."
    return suggestion(name, names)


def _from_mapping(data: Mapping[Any, Any]) -> Frame:
    columns = list(data.values())
    length = next((len(values) for values in columns if not _is_scalar(values)), 1)
    index = next((values.index for values in columns if isinstance(values, pd.Series)), None)
    return Frame(list(map(str, data)), columns.__getitem__, length, index)


def _is_scalar(values: Any) -> bool:
    if isinstance(values, np.ndarray):
        return values.ndim == 0
    return isinstance(values, str | bytes) or not hasattr(values, "__len__")


def _repeated(column: Column, length: int) -> Column:
    missing = None if column.missing is None else column.missing.repeat(length)
    return replace(column, values=column.values.repeat(length), missing=missing)
