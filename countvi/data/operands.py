"""Puts the two sides of an operation on one scale: dates in days, ordered levels by their rank."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

from countvi.data.column import MICROSECONDS_A_DAY, Column


def as_days(sides: list[Any], columns: list[Column]) -> list[Any]:
    """With the dates and durations among the constants in days, as `columns` count theirs."""
    timed = [c for c in columns if c.content.startswith(("dates", "durations"))]
    zones = [zone for c in timed if (zone := c.select(slice(0)).plain().zone) is not None]
    if len(set(map(bool, zones))) > 1:
        raise ValueError("it mixes dates with and without a time zone, so use .dt.tz_localize")
    return [_days(side, zones[0] if zones else None, bool(timed)) for side in sides]


def _days(value: Any, zone: str | None, timed: bool) -> Any:
    if isinstance(value, list):
        return [_days(item, zone, timed) for item in value]
    if timed and isinstance(value, str):
        value = _parsed(value, zone is not None)
    if isinstance(value, dt.timedelta):
        if not timed:
            raise ValueError("a duration meets plain numbers, whose unit is unknown")
        return value / dt.timedelta(days=1)
    if not isinstance(value, pd.Timestamp):
        return value
    if zone is None:
        raise ValueError("a date meets a column that holds no dates, so use pd.to_datetime")
    if value.tz is not None and not zone:
        raise ValueError("the date has a time zone and the column has none, so leave it out")
    if zone and value.tz is None:
        value = value.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward")
        if value is pd.NaT:
            raise ValueError(f"that time occurs twice in {zone}, so add its offset, as in +01:00")
    return value.as_unit("us").asm8.view(np.int64) / MICROSECONDS_A_DAY


def _parsed(text: str, has_dates: bool) -> Any:
    """Only forms that have one meaning: '01/02/2020' and a bare '3' have several."""
    try:
        if has_dates and text[:4].isdigit() and text[4:5] in ("", "-"):
            return pd.to_datetime(text, format="ISO8601")
        if (text[-1:].isalpha() and text.lstrip("-")[:1].isdigit()) or text.count(":") == 2:
            return pd.Timedelta(text)
    except ValueError:
        pass
    raise ValueError(f"write {text!r} as a date like '2024-01-31', or a duration like '3 days'")


def check_exact(sides: list[Any]) -> None:
    for column in (side.plain() for side in sides if isinstance(side, Column)):
        is_whole = column.kind == "numbers" and column.values.dtype.kind in "iu"
        if is_whole and max(-int(column.values.min()), int(column.values.max())) > 2**53:
            raise ValueError("numbers this long lose digits here, so compute the column first")


def as_ranks(sides: list[Any]) -> list[Any]:
    """For < and >: both sides as places among the categories, if those are in an order."""
    column = next((side for side in sides if isinstance(side, Column) and side.categories), None)
    if column is None or column.categories is None:
        return sides
    order, is_text = column.categories, column.content == "text"
    if not column.ordered and is_text and order != sorted(order):
        raise ValueError("the categories have no order, so use .cat.as_ordered(), or `in [...]`")
    if not column.ordered or (not is_text and order == sorted(order)):
        return sides
    ranks = {label: float(at) for at, label in enumerate(order)}

    def ranked(side: Any) -> Any:
        if isinstance(side, np.ndarray | list):
            raise TypeError("an ordered categorical can be compared with a level or a column only")
        if isinstance(side, Column) and side.ordered and side.categories != order:
            raise ValueError("the two columns order their categories differently")
        codes, labels = side.factorized if isinstance(side, Column) else (0, [side])
        for label in labels:
            if label not in ranks:
                raise ValueError(f"{label!r} is not among the ordered categories {order}")
        return np.array([ranks[label] for label in labels])[codes]

    return list(map(ranked, sides))
