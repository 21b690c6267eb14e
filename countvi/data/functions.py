"""Every function that a formula may call without `context=`. Each works row by row."""

import ast
import datetime as dt
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from countvi.data.column import MICROSECONDS_A_DAY, Column

CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf, "TRUE": True, "FALSE": False}

# np.sum, np.mean and the like are left out: with them a row would depend on its batch.
UFUNCS: dict[str, np.ufunc] = {
    f"np.{name}": function
    for name, function in vars(np).items()
    if isinstance(function, np.ufunc) and function.signature is None and function.nout == 1
}
_BARE = "log log2 log10 log1p exp exp2 expm1 sqrt abs sin cos tan tanh floor ceil"
UFUNCS |= {name: UFUNCS[f"np.{name}"] for name in _BARE.split()}

OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.BitAnd: np.logical_and,
    ast.And: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
    ast.Invert: np.logical_not,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)


class NotNumbers(TypeError):
    """Text met an operation on numbers."""


def is_text(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "OU"


def numbers(value: Any) -> Any:
    if isinstance(value, list | dict) or value is None:
        raise TypeError(f"a column or a number is needed in place of a {type(value).__name__}")
    if isinstance(value, Column):
        raise TypeError("a basis has several columns, so it must be the outermost call")
    if isinstance(value, dt.timedelta):
        return np.asarray(value / dt.timedelta(days=1))
    if is_text(value):
        raise NotNumbers("text cannot be used as a number")
    return np.asarray(value, float)


def apply(function: np.ufunc, /, *arguments: Any, **options: Any) -> Any:
    # One argument more would be NumPy's `out`, which overwrites the caller's data.
    if len(arguments) != function.nin or options:
        raise TypeError(f"{function.__name__} takes {function.nin} argument(s), and no options")
    return function(*map(numbers, arguments))


def comparison(operator: ast.cmpop, left: Any, right: Any) -> Any:
    if is_text(left) != is_text(right):
        raise NotNumbers("text cannot be compared with numbers")
    if isinstance(operator, ast.In | ast.NotIn):
        if not isinstance(right, list):
            raise TypeError("`in` needs a list of values")
        return np.isin(_as_written(left, right), right, invert=isinstance(operator, ast.NotIn))
    sides = _as_written(left, [right]), _as_written(right, [left])
    return OPERATORS[type(operator)](*map(_per_row, sides))


def _as_written(values: Any, constants: list[Any]) -> Any:
    """A float32 column's 0.2 is a little over 0.2, but is meant to equal it."""
    for constant in constants if isinstance(values, np.ndarray) and values.dtype == float else ():
        if isinstance(constant, float) and float(str(single := np.float32(constant))) == constant:
            values = np.where(values == float(single), constant, values) if single % 1 else values
    return values


def _per_row(value: Any) -> Any:
    return (
        np.asarray(value, object)
        if is_text(value) and not isinstance(value, list)
        else numbers(value)
    )


def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    return np.where(numbers(condition), _per_row(if_true), _per_row(if_false))


def _clip(x: Any, a_min: Any = None, a_max: Any = None) -> Any:
    bounds = (None if bound is None else numbers(bound) for bound in (a_min, a_max))
    return np.clip(numbers(x), *bounds)


ROW_WISE: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "numeric": numbers,
    "exp10": lambda x: 10 ** numbers(x),
    "np.where": _where,
    "np.clip": _clip,
    "np.round": lambda x, decimals=0: np.round(numbers(x), decimals),
    "np.isin": lambda x, values: comparison(ast.In(), x, values),
    "np.digitize": lambda x, bins, right=False: np.digitize(numbers(x), list(bins), right),
}

CONTRASTS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    **{
        f"contr.{name}": getattr(TRANSFORMS["contr"], name)
        for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
    },
}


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
