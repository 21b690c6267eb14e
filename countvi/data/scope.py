"""Evaluates expressions by walking their trees. No text is ever handed to `eval`."""

import ast
import datetime as dt
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array, State
from countvi.data import functions
from countvi.data.column import MICROSECONDS_A_DAY, Column, to_column
from countvi.data.functions import (
    CONSTANTS,
    CONTRASTS,
    OPERATORS,
    ORDERINGS,
    ROW_WISE,
    UFUNCS,
    as_days,
    as_ranks,
    check_exact,
)
from countvi.data.levels import crossed, tidied
from countvi.data.text import not_numbers
from countvi.data.transforms import BASES, SCALINGS, apply_basis
from countvi.errors import DataError, FormulaError
from countvi.formula import Expression
from countvi.formula.expression import INTERACTIONS, function_name, source
from countvi.formula.syntax import suggestion

Columns = Mapping[str, Column]

_BUILT_IN = {*UFUNCS, *ROW_WISE, *SCALINGS, *BASES, *INTERACTIONS}
_ON_ONE_SCALE = {"np.isin", "np.maximum", "np.minimum", "np.clip", "np.digitize"}
_BARE: State = {"duration": False, "categories": None, "ordered": False}


@dataclass(frozen=True)
class Scope:
    """What the names in a formula mean, other than columns."""

    functions: dict[str, Callable[..., Any]] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)
    learned: dict[str, State] = field(default_factory=dict)  # by the text of the call

    @classmethod
    def bind(
        cls, expressions: list[Expression], columns: Collection[str], context: Mapping[str, Any]
    ) -> "Scope":
        """Take from `context` only what the expressions use. Columns come first."""
        called = {function_name(call) for each in expressions for call in each.calls}
        read = {name for each in expressions for name in each.names if name not in columns}
        known = {**CONSTANTS, **context}
        scope = cls(
            {name: context[name] for name in sorted(called) if callable(context.get(name))},
            {name: _frozen(name, known[name]) for name in sorted(read) if name in known},
        )
        scope.check(expressions)
        return scope

    def check(self, expressions: Iterable[Expression]) -> None:
        for expression in expressions:
            for name in map(function_name, expression.calls):
                if name not in _BUILT_IN and name not in self.functions:
                    raise _unknown_function(name, expression)

    def columns_of(self, expressions: Iterable[Expression]) -> list[str]:
        names = (name for expression in expressions for name in expression.names)
        return list(dict.fromkeys(name for name in names if name not in self.constants))

    def evaluate(self, expression: Expression, columns: Columns, length: int) -> Column:
        if expression.is_column and expression.name not in self.constants:
            return columns[expression.name]
        with explained(expression, columns):
            value = self._operand(expression.tree, columns)
            if isinstance(value, Column):
                if value.values.shape[-1] != length:
                    raise TypeError(f"it must give one value a row, not {len(value.values)}")
                return value
            if not isinstance(value, np.ndarray | np.generic | pd.Series | float | int):
                raise TypeError("it is not a column, so put its values in the data")
            if np.ndim(value) == 0:
                value = np.full(length, value)
            if np.shape(value) != (length,):
                raise TypeError(f"it must give one value a row, but has shape {np.shape(value)}")
            return to_column(value, expression.name)

    def value(self, node: ast.expr, columns: Columns) -> Any:
        return _array(self._operand(node, columns))

    def _operand(self, node: ast.expr, columns: Columns) -> Any:
        """A value; but a column, or what a function from `context=` gives, stays a `Column`."""

        def of(*nodes: ast.expr) -> list[Any]:
            return [self.value(each, columns) for each in nodes]

        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self.constants[name] if name in self.constants else columns[name]
            case ast.List(items) | ast.Tuple(items):
                return [_scalar(item) for item in of(*items)]
            case ast.Dict(keys, values):
                return dict(zip(of(*filter(None, keys)), of(*values), strict=True))
            case ast.UnaryOp(ast.USub(), ast.Constant(int(number))):
                return -number
            case ast.UnaryOp(operator, operand):
                return functions.apply(OPERATORS[type(operator)], *of(operand))
            case ast.BinOp(left, operator, right):
                sides = self._alike([left, right], columns, operator)
                if any(isinstance(side, pd.Timestamp | pd.Timedelta) for side in sides):
                    return OPERATORS[type(operator)](*sides, dtype=object)  # of two constants
                return functions.apply(OPERATORS[type(operator)], *sides)
            case ast.BoolOp(operator, values):
                return reduce(OPERATORS[type(operator)], map(functions.numbers, of(*values)))
            case ast.Compare(left, operators, others):
                pairs = zip(operators, pairwise([left, *others]), strict=True)
                tests = (
                    functions.comparison(op, *self._alike(two, columns, op)) for op, two in pairs
                )
                return reduce(np.logical_and, tests)
        assert isinstance(node, ast.Call)
        return self._call(node, columns)

    def _alike(
        self, nodes: Sequence[ast.expr], columns: Columns, operator: Any = None
    ) -> list[Any]:
        """Values that meet in one operation, on one scale: days, or an ordered column's ranks."""
        sides = [self._operand(node, columns) for node in nodes]
        if isinstance(operator, ORDERINGS):
            sides = as_ranks(sides)
        if isinstance(operator, ast.Eq | ast.NotEq | ast.In | ast.NotIn | ast.Mod):
            check_exact(sides)
        if not any(isinstance(side, Column | np.ndarray) for side in sides):
            return sides
        timed = [side for side in sides if isinstance(side, Column)]
        for node in nodes:
            timed += self._columns_within(node, columns)
        return list(map(_array, as_days(sides, timed)))

    def _columns_within(self, node: ast.AST, columns: Columns) -> Iterator[Column]:
        for child in ast.iter_child_nodes(node):
            if isinstance(node, ast.Call) and function_name(node) in self.functions:
                return  # what comes out of it may be in any units
            if (
                isinstance(child, ast.Name)
                and child.id in columns
                and child is not getattr(node, "func", None)
            ):
                yield columns[child.id]
            elif not isinstance(child, ast.Compare):
                yield from self._columns_within(child, columns)

    def arguments(self, call: ast.Call, columns: Columns) -> tuple[list[Any], dict[str, Any]]:
        options = {
            str(each.arg): _scalar(self.value(each.value, columns)) for each in call.keywords
        }
        return [self.value(node, columns) for node in call.args], options

    def _call(self, call: ast.Call, columns: Columns) -> Any:
        name = function_name(call)
        if name in self.functions:
            return self._call_given(call, columns)
        if name in INTERACTIONS:
            return _interaction([self._operand(node, columns) for node in call.args], call)
        if name in _ON_ONE_SCALE and not call.keywords:
            arguments, options = self._alike(call.args, columns), dict[str, Any]()
        else:
            arguments, options = self.arguments(call, columns)
        if name in SCALINGS:
            x, state = SCALINGS[name](*arguments, **options)[0], self.learned[source(call)]
            return (functions.numbers(x) - state["centre"]) / state["spread"]
        if name in BASES:
            return apply_basis(name, arguments, options, self.learned[source(call)])
        if name in UFUNCS:
            return functions.apply(UFUNCS[name], *arguments, **options)
        return (ROW_WISE.get(name) or CONTRASTS[name])(*arguments, **options)

    def _call_given(self, call: ast.Call, columns: Columns) -> Any:
        """A function from `context=` gets pandas Series of its own, in the dtypes of the fit."""
        function, keys = self.functions[function_name(call)], [str(k.arg) for k in call.keywords]
        given = [self._operand(n, columns) for n in (*call.args, *(k.value for k in call.keywords))]

        def apply(values: list[Any], unit: str = "us") -> Any:
            series, n = [_series(value, unit) for value in values], len(call.args)
            return function(*series[:n], **dict(zip(keys, series[n:], strict=True)))

        # One that is written for numbers gets durations in days, and categories as values.
        columns_given = [value for value in given if isinstance(value, Column)]
        bare = [replace(v, **_BARE) if isinstance(v, Column) else v for v in given]
        try:
            result = apply(given)
        except (TypeError, AttributeError, ValueError):
            if not any(column.duration or column.categories for column in columns_given):
                raise
            result = apply(bare)
        if any(column.duration for column in columns_given):
            # These run on durations too: d // 7, which then rounds nothing, and a cast to float,
            # which then depends on their unit.
            with suppress(Exception):
                if _kind_of(result) == "m" or not _are_same(result, apply(given, "ns")):
                    result = result if _kind_of(in_days := apply(bare)) == "m" else in_days
        if np.ndim(result) != 1:
            return np.asarray(result)
        column = to_column(result, source(call))
        if column.missing is not None and column.content != "text":
            return to_column(np.asarray(result), source(call))
        return column.plain()  # since mapping categories to numbers gives categories


def option_value(expression: Expression, context: Mapping[str, Any]) -> Any:
    """The value of an option such as `k=` or a factor's contrasts, which no column enters."""
    known = {**CONSTANTS, **CONTRASTS, **context}
    for name in expression.names:
        if name not in known:
            raise FormulaError(f"The option {expression.text} needs {name!r} in context=.")
    scope = Scope(constants=known)
    for name in map(function_name, expression.calls):
        if name not in CONTRASTS and name not in UFUNCS:
            raise _unknown_function(name, expression)
    with explained(expression, {}):
        value = _scalar(scope.value(expression.tree, {}))
    return value / dt.timedelta(days=1) if isinstance(value, dt.timedelta) else value


@contextmanager
def explained(expression: Expression, columns: Columns) -> Iterator[None]:
    """Turn whatever goes wrong in a calculation into an error that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (DataError, FormulaError):
        raise
    except (TypeError, ValueError, LookupError, ArithmeticError, AttributeError) as error:
        cause = str(error).rstrip(".").replace("<lambda>()", "it")
        message = f"Cannot compute {expression.text}: {cause}."
        if isinstance(error, functions.NotNumbers):
            texts = [n for n in expression.names if n in columns and columns[n].content == "text"]
            factors = [n for n in expression.names if n in columns and columns[n].labels]
            if len(factors) > 1:
                message += f" For the combinations of factors, write {':'.join(factors)}."
            if texts:
                cause = str(not_numbers(texts[0], columns[texts[0]].labels or []))
                raise DataError(message if len(factors) > 1 else f"{message} {cause}") from error
        about_data = columns and isinstance(error, ValueError)
        raise (DataError if about_data else FormulaError)(message) from error


def as_numbers(column: Column, name: str) -> Array:
    """Floats; dates count in days since 1970."""
    column = column.plain()
    if column.labels:
        # The culprit may be in a row that was dropped, such as a row of units.
        raise not_numbers(name, column.factorized[1] + column.labels)
    if column.zone is not None:
        return column.values / MICROSECONDS_A_DAY
    return column.values.astype(float, copy=False)


def _array(value: Any) -> Any:
    if not isinstance(value, Column) or value.fields:
        return value
    if value.missing is not None and value.values.dtype.kind != "f":
        raise ValueError("a function in it gives missing values")
    if value.content == "text":
        return np.array(value.labels, object)[value.values]
    return value.values if value.kind == "booleans" else as_numbers(value, "")


def _kind_of(value: Any) -> str | None:
    return getattr(getattr(value, "dtype", None), "kind", None)


def _are_same(first: Any, second: Any) -> bool:
    if _kind_of(first) != "f":
        return bool(np.all(np.asarray(first) == np.asarray(second)))
    return np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)


def _series(value: Any, unit: str) -> Any:
    if isinstance(value, Column) and not value.fields:
        series = value.to_pandas()
        series = series.dt.as_unit(unit) if series.dtype.kind == "m" else series
        return series if value.missing is None else series.mask(value.missing)
    return pd.Series(value, copy=True) if isinstance(value, np.ndarray) else value


def _interaction(parts: list[Any], call: ast.Call) -> Column:
    """One factor for the combinations of several, with levels such as "north:3"."""
    if (
        len(parts) < 2
        or call.keywords
        or not all(isinstance(p, Column) and not p.fields for p in parts)
    ):
        raise TypeError("it takes two or more columns, and no options")
    codes, cells = crossed(parts)
    labels = [":".join(str(tidied([part])[0]) for part in cell) for cell in cells]
    if len(set(labels)) < len(labels):
        raise ValueError(
            "two combinations have the same name, so remove the colons from the levels"
        )
    return Column(codes, labels=labels)


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _frozen(name: str, value: Any) -> Any:
    """A constant as plain data, so that the design keeps it as it was at the fit."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "mM":
        return _frozen(name, pd.Index(np.ravel(value))[0 if value.ndim == 0 else slice(None)])
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_frozen(name, item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dt.date | pd.Period):
        return to_column([value], name).factorized[1][0]
    if isinstance(value, dt.timedelta):
        return pd.Timedelta(value)
    raise FormulaError(
        f"{name!r} in context= must be a number, text, a date, a duration or a list of those."
    )


def _unknown_function(name: str, expression: Expression) -> FormulaError:
    if name == "C":
        return FormulaError(f"In {expression.text}, C() must be the outermost call.")
    hint = suggestion(name, [*sorted(_BUILT_IN), "offset", "s", "C"])
    if name.rpartition(".")[2] in ("mean", "std", "sd", "var", "median", "min", "max", "sum"):
        hint = " A row must not depend on the others: center() and scale() remember the fit's."
    return FormulaError(
        f"In {expression.text}, {name}() is not a built-in transform.{hint} Compute the column "
        "first, or pass a function of your own in context=."
    )
