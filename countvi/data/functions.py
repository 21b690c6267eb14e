"""Every function that a formula may call without `context=`. Each works row by row."""

import ast
import datetime as dt
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from countvi.data.column import Column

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


def compare(operator: ast.cmpop, left: Any, right: Any) -> Any:
    if is_text(left) != is_text(right):
        raise NotNumbers("text cannot be compared with numbers")
    if isinstance(operator, ast.In | ast.NotIn):
        if not isinstance(right, list):
            raise TypeError("`in` needs a list of values")
        return np.isin(left, right, invert=isinstance(operator, ast.NotIn))
    return OPERATORS[type(operator)](_per_row(left), _per_row(right))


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
    "np.isin": lambda x, values: compare(ast.In(), x, values),
    "np.digitize": lambda x, bins, right=False: np.digitize(numbers(x), list(bins), right),
}

CONTRASTS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    **{
        f"contr.{name}": getattr(TRANSFORMS["contr"], name)
        for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
    },
}
