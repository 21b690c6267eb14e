"""A pandas index as plain data, and back."""

import datetime as dt
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from countvi.arrays import State
from countvi.data.column import zone_name

# Objects that their own text rebuilds. A subclass comes before its parent.
_AS_TEXT: dict[str, tuple[type, Any]] = {
    "NaT": (type(pd.NaT), lambda _: pd.NaT),
    "NA": (type(pd.NA), lambda _: pd.NA),
    "timestamp": (dt.datetime, pd.Timestamp),
    "date": (dt.date, dt.date.fromisoformat),
    "time": (dt.time, dt.time.fromisoformat),
    "decimal": (Decimal, Decimal),
    "uuid": (UUID, UUID),
}


def index_to_state(index: pd.Index) -> State:
    return {"names": [_label(name) for name in index.names], **_values(index)}


def index_from_state(state: State) -> pd.Index:
    return _index(state).set_names([_read_label(name) for name in state["names"]])


def _values(index: Any) -> State:
    match index:
        case pd.RangeIndex():
            return {"type": "range", "range": [index.start, index.stop, index.step]}
        case pd.MultiIndex():
            levels = [_values(level) for level in index.levels]
            return {"type": "multi", "levels": levels, "codes": list(map(np.asarray, index.codes))}
        case pd.CategoricalIndex():
            coded = {"categories": _values(index.categories), "codes": np.asarray(index.codes)}
            return {"type": "categories", "ordered": bool(pd.Categorical(index).ordered), **coded}
        case pd.IntervalIndex():
            ends = [_values(index.left), _values(index.right)]
            return {"type": "intervals", "ends": ends, "closed": index.closed}
        case pd.PeriodIndex():
            return {"type": "periods", "ticks": index.asi8, "freq": index.freqstr}
        case pd.DatetimeIndex() | pd.TimedeltaIndex():
            zone = zone_name(getattr(index, "tz", None)) or None
            naive = index if zone is None else pd.DatetimeIndex(index).tz_convert(None)
            ticks, dtype = naive.to_numpy().view("i8"), str(naive.dtype)
            clock = {"dtype": dtype, "zone": zone, "freq": index.freqstr}
            return {"type": "times", "ticks": ticks, **clock}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        return {"type": "numbers", "values": index.to_numpy()}
    return {"type": "objects", "values": list(map(_label, index)), "dtype": str(index.dtype)}


def _index(state: State) -> pd.Index:
    match state["type"]:
        case "range":
            return pd.RangeIndex(*state["range"])
        case "multi":
            levels: Any = [_index(level) for level in state["levels"]]
            return pd.MultiIndex(levels, state["codes"])
        case "categories":
            dtype = pd.CategoricalDtype(_index(state["categories"]), state["ordered"])
            return pd.CategoricalIndex(pd.Categorical.from_codes(state["codes"], dtype=dtype))
        case "intervals":
            left, right = map(_index, state["ends"])
            return pd.IntervalIndex.from_arrays(left, right, state["closed"])  # type: ignore
        case "periods":
            return pd.PeriodIndex.from_ordinals(state["ticks"], freq=state["freq"])  # type: ignore
        case "times":
            return _times(state)
        case "numbers":
            return pd.Index(state["values"])
    objects = pd.Index(list(map(_read_label, state["values"])), dtype=object, tupleize_cols=False)
    try:
        return objects.astype(state["dtype"])
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return objects  # the dtype belongs to a library, or a version of one, that is absent


def _times(state: State) -> pd.Index:
    if np.dtype(state["dtype"]).kind not in "mM":
        raise ValueError(f"{state['dtype']!r} is not a type of time")
    index: Any = pd.Index(state["ticks"].view(state["dtype"]))
    if state["zone"] is not None:
        index = index.tz_localize("UTC").tz_convert(state["zone"])
    try:
        return type(index)(index, freq=state["freq"])
    except ValueError:
        return index  # the frequency had rules, such as holidays, that its name doesn't carry


def _label(value: Any) -> Any:
    """Any other kind of object is kept as its text."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, tuple):
        return tuple(map(_label, value))
    kind = next((name for name, (cls, _) in _AS_TEXT.items() if isinstance(value, cls)), None)
    return str(value) if kind is None else [kind, str(value)]


def _read_label(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_read_label, value))
    return _AS_TEXT[value[0]][1](value[1]) if isinstance(value, list) else value
