"""One column of data in a single form, whichever library and dtype it came in."""

import datetime as dt
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array, Codes
from countvi.errors import DataError

MICROSECONDS_A_DAY = 86_400e6
_SMALL_BYTES = 1 << 16  # not worth narrowing


@dataclass(eq=False)
class Column:
    """Numbers, dates (microseconds since 1970, in UTC), or codes into `labels`."""

    values: Array  # (n,), or (len(fields), n) from a transform with several columns
    missing: Array | None = None
    labels: list[Any] | None = None
    categories: list[Any] | None = None  # if the user declared them, in that order
    ordered: bool = False  # whether < and > follow the categories
    duration: bool = False  # the numbers, or the labels, are durations in days
    zone: str | None = None  # for dates only: a time zone, or "" if they have none
    fields: tuple[str, ...] = ()

    @property
    def kind(self) -> str:
        if self.labels is not None:
            return "labels"
        if self.zone is not None:
            return "dates with a time zone" if self.zone else "dates"
        return "booleans" if self.values.dtype == bool else "numbers"

    @property
    def content(self) -> str:
        """What the values are, whether or not they are held as categories."""
        if self.labels and isinstance(self.labels[0], str):
            return "text"
        if self.labels:
            return replace(self, values=self.values[:0], labels=self.labels[:1]).plain().content
        return "durations" if self.duration else self.kind

    def plain(self) -> "Column":
        """Categories of numbers, dates or durations as an ordinary column of those."""
        if not self.labels or isinstance(self.labels[0], str):
            return self
        distinct = _from_distinct(np.arange(len(self.labels)), self.labels, "")
        return Column(distinct.values[self.values], duration=self.duration, zone=distinct.zone)

    def compact(self) -> "Column":
        """A copy, with whole numbers and codes in the narrowest type that holds them."""
        values, dtype = self.values, self.values.dtype
        if dtype.kind == "i" and self.zone is None and values.nbytes > _SMALL_BYTES:
            dtype = np.min_scalar_type(-max(-int(values.min()), int(values.max()) + 1))
        return self.with_values(values.astype(dtype))

    def select(self, at: Array | slice) -> "Column":
        """Rows that are known to be complete."""
        return self.with_values(self.values[at])

    def with_values(self, values: Array) -> "Column":
        kept = self.labels, self.categories, self.ordered, self.duration, self.zone, self.fields
        return Column(values, None, *kept)

    @cached_property
    def factorized(self) -> tuple[Codes, list[Any]]:
        """Codes into the distinct values that occur, and those values."""
        if self.labels is not None:
            used = np.bincount(self.values, minlength=len(self.labels)) > 0
            if used.all():
                return self.values, self.labels
            labels = [self.labels[at] for at in np.flatnonzero(used).tolist()]
            return (used.cumsum() - 1)[self.values], labels
        codes, distinct = factorize(self.values)
        return codes, distinct.tolist() if self.zone is None else list(dates(distinct, self.zone))

    def to_pandas(self, coded: bool = False) -> pd.Series:
        """In one dtype for each kind of column. With `coded`, text is categorical too."""
        if self.labels is None:
            values: Any = self.values if self.zone is None else dates(self.values, self.zone)
            if self.duration:
                values = np.rint(values * MICROSECONDS_A_DAY).astype(np.int64).view("m8[us]")
            elif values.dtype.kind in "iu" and int(values.max(initial=0)) < 2**63:
                values = values.astype(np.int64)
            return pd.Series(values, copy=True)
        if self.categories is None and not coded:
            if self.content != "text":
                return self.plain().to_pandas()
            return pd.Series(np.array(self.labels, dtype=object)[self.values]).infer_objects()
        order = list(dict.fromkeys([*(self.categories or ()), *sorted(self.labels)]))
        position = {label: at for at, label in enumerate(order)}
        codes = np.array([position[label] for label in self.labels])[self.values]
        named = Column(np.arange(len(order)), labels=order, duration=self.duration).to_pandas()
        return pd.Series(pd.Categorical.from_codes(codes, pd.Index(named), self.ordered))


def factorize(values: Array) -> tuple[Codes, Array]:
    if len(values) == 1:
        return np.zeros(1, np.intp), values
    if values.dtype == np.int64 and len(values):
        low = int(values.min())
        if int(values.max()) - low < len(values):  # counting is quicker than hashing
            used = np.bincount(steps := values - low if low else values) > 0
            return (used.cumsum() - 1)[steps], used.nonzero()[0] + low
    return pd.factorize(values)


def dates(microseconds: Array, zone: str) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(np.asarray(microseconds, np.int64).view("M8[us]"))
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def to_column(values: Any, name: str) -> Column:
    library = type(values).__module__.partition(".")[0]
    if library == "polars" and hasattr(values, "is_null"):
        return _from_polars(values, name)
    if library == "pyarrow":
        values = pd.arrays.ArrowExtensionArray(values)
    if isinstance(values, pd.Series | pd.Index):
        if isinstance(values.dtype, np.dtype):
            return _from_numpy(np.asarray(values.values), name)
        values = values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return _from_extension(values, name)
    if isinstance(values, np.ma.MaskedArray):
        return _with_missing(to_column(values.data, name), np.ma.getmaskarray(values))
    if isinstance(values, list | tuple):
        return _from_sequence(values, name)
    return _from_numpy(np.asarray(values), name)


def _from_sequence(values: list[Any] | tuple[Any, ...], name: str) -> Column:
    if len(values) == 1 and isinstance(values[0], str):
        return Column(np.zeros(1, np.intp), labels=[str(values[0])])
    if len(values) == 1 and isinstance(values[0], float | int | np.number):
        return _from_numpy(np.array(values), name)
    return _from_numpy(np.fromiter(values, object, len(values)), name)


def _from_numpy(values: Array, name: str) -> Column:
    kind = values.dtype.kind
    if values.ndim != 1 or kind in "cV":
        raise DataError(
            f"{name!r} must be one column of real numbers, text or dates, but it has shape "
            f"{values.shape} and dtype {values.dtype}."
        )
    if kind in "iub":
        return Column(values if values.dtype.isnative else values.astype(np.int64))
    if kind == "M":
        return _from_dates(pd.DatetimeIndex(values))
    if kind in "fm":
        values = values / np.timedelta64(1, "D") if kind == "m" else values
        values = values.astype(float, copy=False)
        return _with_missing(Column(values, duration=kind == "m"), np.isnan(values))
    try:
        codes, distinct = pd.factorize(values.astype(object, copy=False))
    except TypeError as error:
        raise DataError(f"{name!r} holds lists or the like. Give one value a row.") from error
    return _from_distinct(codes, distinct.tolist(), name)


def _from_extension(values: Any, name: str) -> Column:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        given = dtype.categories.tolist()
        labels, duration = _labels(given, name), _are_durations(given)
        column = Column(values.codes, None, labels, labels, bool(dtype.ordered), duration)
        return _with_missing(column, values.codes < 0)
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered"):
        return _from_dictionary(values, name)
    if isinstance(dtype, pd.PeriodDtype):
        return _from_dates(pd.DatetimeIndex(values.to_timestamp()))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _from_dates(pd.DatetimeIndex(values))
    if dtype.kind in "iufb" and hasattr(dtype, "numpy_dtype"):
        filled = values.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return _with_missing(_from_numpy(filled, name), np.asarray(values.isna()))
    if not isinstance(dtype, pd.StringDtype):
        return _from_numpy(np.asarray(values, dtype=object), name)
    codes, distinct = values.factorize()
    return _from_distinct(codes, distinct.to_numpy(object).tolist(), name)


def _from_dictionary(values: Any, name: str) -> Column:
    """Arrow's categories. Unless they are ordered, their order is an accident of the encoding."""
    import pyarrow

    categories = pyarrow.array(values).to_pandas()
    column = to_column(categories, name)
    return column if column.ordered else replace(column, categories=None)


def _from_polars(series: Any, name: str) -> Column:
    dtype, missing = series.dtype, series.is_null().to_numpy()
    if type(dtype).__name__ == "Enum":
        codes = series.to_physical().fill_null(0).to_numpy().astype(np.intp)
        labels = dtype.categories.to_list()
        column = Column(codes, labels=labels, categories=labels, ordered=True)
    elif dtype.is_integer():
        column = _from_numpy(series.fill_null(0).to_numpy(), name)
    else:
        column = _from_numpy(series.to_numpy(), name)
    if zone := getattr(dtype, "time_zone", None):
        column = replace(column, zone=zone)
    return _with_missing(column, missing)


def _from_distinct(codes: Codes, distinct: list[Any], name: str) -> Column:
    """Objects are read by what they are: numbers, dates or labels."""
    if not distinct:
        return Column(np.zeros(len(codes)), np.ones(len(codes), bool))
    labels = _labels(distinct, name)
    if isinstance(labels[0], str):
        missing = codes < 0
        if len(set(labels)) < len(labels):  # as 7 beside "7"
            merged, texts = pd.factorize(np.array(labels, object))
            codes, labels = merged[codes], texts.tolist()
        return _with_missing(Column(codes, labels=labels), missing)
    if isinstance(labels[0], pd.Timestamp):
        column = _from_dates(pd.DatetimeIndex(labels).take(codes))
    else:
        numbers = np.array(labels)
        if numbers.dtype == object:  # integers past 64 bits, which may overflow a float too
            numbers = np.array([float(Decimal(label)) for label in labels])
        column = replace(_from_numpy(numbers[codes], name), duration=_are_durations(distinct))
    return _with_missing(column, codes < 0)


def _labels(values: list[Any], name: str) -> list[Any]:
    """Values of one plain type: all numbers, all timestamps, or else all text."""
    types = set(map(type, values))
    if types <= {str}:
        return values
    if _are_durations(values):
        return [pd.Timedelta(value) / pd.Timedelta(days=1) for value in values]
    if all(issubclass(kind, Real | Decimal | np.bool_) for kind in types):
        return list(map(_number, values))
    if all(issubclass(kind, dt.date | np.datetime64 | pd.Period) for kind in types):
        return _timestamps(values, name)
    return [v.decode(errors="backslashreplace") if isinstance(v, bytes) else str(v) for v in values]


def _are_durations(values: list[Any]) -> bool:
    return bool(values) and all(isinstance(v, dt.timedelta | np.timedelta64) for v in values)


def _number(value: Any) -> int | float:
    """Whole decimals stay exact, since databases hand long identifiers over as those."""
    if isinstance(value, Decimal) and value.as_tuple().exponent == 0:
        return int(value)
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, int) else float(value)


def _timestamps(values: list[Any], name: str) -> list[pd.Timestamp]:
    stamps = [v.to_timestamp() if isinstance(v, pd.Period) else pd.Timestamp(v) for v in values]
    if len({stamp.tz is None for stamp in stamps}) > 1:
        raise DataError(f"{name!r} mixes dates with and without a time zone. Give all of them one.")
    zone = zone_name(stamps[0].tz)
    return [stamp.tz_convert(zone) for stamp in stamps] if zone else stamps


def _from_dates(index: Any) -> Column:
    column = Column(index.as_unit("us").asi8, zone=zone_name(index.tz))
    return _with_missing(column, index.isna())


def zone_name(zone: Any) -> str:
    """A name that pandas can read back. The instants stay right where UTC has to stand in."""
    if zone is None:
        return ""
    offset = zone.utcoffset(None)
    in_file = str(zone).rpartition("zoneinfo/")[2].removeprefix("tzfile('").removesuffix("')")
    for name in (str(zone), in_file, str(dt.timezone(offset or dt.timedelta()))):
        with suppress(KeyError, ValueError, OSError):
            pd.Timestamp(0, tz=name)
            return name
    return "UTC"


def _with_missing(column: Column, missing: Array) -> Column:
    if not missing.any():
        return column
    return replace(column, missing=missing if column.missing is None else missing | column.missing)
