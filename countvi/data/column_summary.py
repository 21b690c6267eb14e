"""What a fit remembers of each column, so that later rows can be read in the same way."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.data.column import MICROSECONDS_A_DAY, Column, dates, factorize, to_column
from countvi.data.levels import Levels, tidied
from countvi.data.text import not_numbers
from countvi.errors import DataError

FEW_VALUES = 30  # a numeric column with more distinct values keeps only its mean and range
_GLANCE = 60  # rows, at least, that are looked at first, to see that most measurements have more


@dataclass(frozen=True, eq=False)
class ColumnSummary:
    """One raw column over the complete training rows; in a stream, over the warm-up."""

    template: Column  # without rows: its dtype, time zone and categories
    content: str  # as `Column.content`
    weight: float
    moments: Array | None  # the least value, weighted mean and greatest, as numbers; None for text
    counts: dict[Any, float] | None  # the weight of each value; None for a measurement with many

    @classmethod
    def of(cls, column: Column, weights: Array | None, is_factor: bool) -> "ColumnSummary":
        total = float(len(column.values) if weights is None else weights.sum())
        content, moments, counts = column.content, None, None
        if content != "text":
            x = column.plain().values
            mean = x.sum(dtype=float) if weights is None else weights @ x
            moments = np.array([x[x.argmin()], mean / total, x[x.argmax()]], float)
            if content.startswith("dates"):
                moments /= MICROSECONDS_A_DAY
        is_factor = is_factor or column.labels is not None
        glance = column.values[:: min(len(column.values) // _GLANCE + 1, 997)]
        if is_factor or len(set(glance.tolist())) <= FEW_VALUES:
            codes, labels = column.factorized if is_factor else _if_few(column)
            if labels:
                counts = dict(zip(labels, np.bincount(codes, weights).tolist(), strict=True))
        template = column.with_values(np.empty(0, column.values.dtype))
        template.labels = column.labels and column.labels[:1]
        return cls(template, content, total, moments, counts)

    def merged(self, other: "ColumnSummary", name: str, is_factor: bool) -> "ColumnSummary":
        if self.content != other.content:
            raise DataError(
                f"{name!r} holds {self.content} in one partition and {other.content} in another. "
                "Give it one dtype."
            )
        weight, moments, counts = self.weight + other.weight, None, None
        if (a := self.moments) is not None and (b := other.moments) is not None:
            mean = a[1] + (b[1] - a[1]) * other.weight / weight
            moments = np.array([min(a[0], b[0]), mean, max(a[2], b[2])])
        if self.counts and other.counts:
            counts = self.counts | {v: w + self.counts.get(v, 0) for v, w in other.counts.items()}
            if not is_factor and self.template.labels is None and len(counts) > FEW_VALUES:
                counts = None
        template = self.template
        if template.categories != other.template.categories:  # so nobody declared them
            template = replace(template, categories=None, ordered=False)
        return ColumnSummary(template, self.content, weight, moments, counts)

    @property
    def kind(self) -> str:
        """One of "factor" (text or categorical), "booleans", "numbers", "durations" and "dates"."""
        return "factor" if self.template.labels is not None else self.content.split()[0]

    @property
    def is_whole(self) -> bool:
        return self.kind == "numbers" and self.template.values.dtype.kind in "iu"

    @cached_property
    def levels(self) -> Levels | None:
        if not self.counts:
            return None
        order = self.template.categories or sorted(self.counts)
        return Levels(tidied([label for label in dict.fromkeys(order) if label in self.counts]))

    @property
    def values(self) -> pd.Series | None:
        """The values in use, in order, for factors and for columns with few distinct values."""
        return None if self.levels is None else self.series(self.levels.labels)

    @property
    def frequencies(self) -> Array | None:
        """The total weight of each of `values`."""
        if self.levels is None or self.counts is None:
            return None
        return np.array([self.counts[label] for label in self.levels.labels])

    @property
    def mean(self) -> Any:
        """A number, Timestamp or Timedelta, as `low` and `high` are; None for text."""
        return self._moment(1)

    @property
    def low(self) -> Any:
        return self._moment(0)

    @property
    def high(self) -> Any:
        return self._moment(2)

    @property
    def typical(self) -> Any:
        """The commonest level of a factor or of booleans, or else the mean."""
        if self.kind not in ("factor", "booleans") or not self.levels or not self.counts:
            return self.mean
        return self.series([max(self.levels.labels, key=self.counts.__getitem__)]).iloc[0]

    def series(self, values: Any) -> pd.Series:
        """Values as a frame's column. Numbers stand for days (since 1970), as in `moments`."""
        column = to_column([values] if np.ndim(values) == 0 else values, "values")
        if column.content == "numbers" and self.content == "durations":
            column = replace(column, duration=True)
        elif column.content == "numbers" and self.content.startswith("dates"):
            instants = np.rint(column.plain().values * MICROSECONDS_A_DAY).astype(np.int64)
            column = Column(instants, zone=self._zone)
        return self.conform(column, "values").to_pandas()

    def conform(self, column: Column, name: str) -> Column:
        """Complete rows in the fit's dtype, zone and order; an error if their meaning is unsure."""
        like = self.template
        if column.content != self.content:
            column = self._converted(column, name)
        if self.content != "text":
            column = column.plain()
            values, kind = column.values, like.values.dtype.kind if like.labels is None else ""
            if column.zone != self._zone:
                column = replace(column, zone=self._zone)
            elif kind == "f" and values.dtype.kind != "f":
                column = replace(column, values=values.astype(float))
            elif kind in ("i", "u") and values.dtype.kind == "f" and _are_whole(values):
                column = replace(column, values=values.astype(np.int64))
            elif self._from_single_precision and column.values.dtype.kind == "f":
                known = self._from_single_precision
                codes, labels = column.factorized
                column = replace(column, values=np.array([known.get(v, v) for v in labels])[codes])
        if like.labels is None or (like.categories is column.categories and column.labels):
            return column
        codes, labels = column.factorized
        if self.content == "numbers" and isinstance(like.labels[0], int):
            labels = tidied(labels)
        return replace(like, values=codes, labels=labels)

    def _converted(self, column: Column, name: str) -> Column:
        change, (codes, labels) = (self.content, column.content), column.factorized
        if change in (("text", "numbers"), ("text", "booleans")):
            return Column(codes, labels=[str(tidied([label])[0]) for label in labels])
        if change == ("numbers", "booleans"):
            return Column(column.plain().values.astype(np.int64))
        if change == ("booleans", "numbers") and 0 <= min(labels) <= max(labels) <= 1:
            x = column.plain().values  # a share of True has a meaning too
            return Column(x.astype(bool) if _are_whole(x) else x)
        if change == ("numbers", "text"):
            cause = not_numbers(name, labels + (column.labels or []))
            raise DataError(
                f"{name!r} holds text now, but in the fit it held numbers, so give it the type "
                f"that it had. {cause}"
            )
        raise DataError(
            f"{name!r} holds {column.content}, such as {column.to_pandas().tolist()[0]!r}, but in "
            f"the fit it held {self.content}. Give the column the type that it had"
            f"{_remedy(*change)}."
        )

    @cached_property
    def _from_single_precision(self) -> dict[float, float]:
        """The fit's fractional values, by what float32 makes of them, or made them of."""
        values = [v for v in self.counts or () if isinstance(v, float) and v % 1]
        rounded = dict(zip(np.array(values, np.float32).tolist(), values, strict=True))
        is_certain = len(rounded) == len(values)
        rounded |= {float(str(np.float32(v))): v for r, v in rounded.items() if r == v}
        return {r: v for r, v in rounded.items() if is_certain and r not in (self.counts or ())}

    @property
    def _zone(self) -> str | None:
        return self.template.plain().zone if self.content.startswith("dates") else None

    def _moment(self, at: int) -> Any:
        if self.moments is None:
            return None
        number = self.moments[at].item()
        if self.content.startswith("dates"):
            return pd.Timestamp(
                round(number * MICROSECONDS_A_DAY), unit="us", tz=self._zone or None
            )
        if self.content == "durations":
            return pd.Timedelta(round(number * MICROSECONDS_A_DAY), unit="us")
        return number


def _if_few(column: Column) -> tuple[Array, list[Any]]:
    codes, distinct = factorize(column.values)
    if len(distinct) > FEW_VALUES:
        return codes, []
    return codes, distinct.tolist() if column.zone is None else list(dates(distinct, column.zone))


def _are_whole(values: Array) -> bool:
    return bool(((values == np.rint(values)) & (np.abs(values) < 2.0**53)).all())


def _remedy(before: str, now: str) -> str:
    if before.startswith("dates"):
        zone = ".dt.tz_localize(None)" if before == "dates" else ".dt.tz_localize(zone)"
        if now.startswith("dates"):
            return f", with {zone}"
        return ", with pd.to_datetime" + f" and {zone}" * (before != "dates")
    return {
        ("durations", "numbers"): ", as in pd.to_timedelta(column, unit='h') for hours",
        ("durations", "text"): ", with pd.to_timedelta",
        ("numbers", "durations"): ", as in column / pd.Timedelta(hours=1) for hours",
    }.get((before, now), "")
