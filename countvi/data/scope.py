"""Evaluates expressions by walking their trees. No text is ever handed to `eval`."""

import ast
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array, State
from countvi.data import functions
from countvi.data.column import MICROSECONDS_A_DAY, Column, to_column
from countvi.data.functions import CONSTANTS, CONTRASTS, OPERATORS, ROW_WISE, UFUNCS
from countvi.data.text import not_numbers
from countvi.data.transforms import BASES, SCALINGS, apply_basis
from countvi.errors import DataError, FormulaError
from countvi.formula import Expression
from countvi.formula.expression import function_name, source
from countvi.formula.syntax import suggestion

Columns = Mapping[str, Column]

_BUILT_IN = {*UFUNCS, *ROW_WISE, *SCALINGS, *BASES}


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
            value = self.value(expression.tree, columns)
            if isinstance(value, Column):
                return value
            if not isinstance(value, np.ndarray | np.generic | pd.Series | float | int):
                raise TypeError("it is not a column, so put its values in the data")
            if np.ndim(value) == 0:
                value = np.full(length, value)
            if np.shape(value) != (length,):
                raise TypeError(f"it must give one value a row, but has shape {np.shape(value)}")
            return to_column(value, expression.name)

    def value(self, node: ast.expr, columns: Columns) -> Any:
        def of(*nodes: ast.expr) -> list[Any]:
            return [self.value(each, columns) for each in nodes]

        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self.constants[name] if name in self.constants else _array(columns[name])
            case ast.List(items) | ast.Tuple(items):
                return [_scalar(item) for item in of(*items)]
            case ast.Dict(keys, values):
                return dict(zip(of(*filter(None, keys)), of(*values), strict=True))
            case ast.UnaryOp(ast.USub(), ast.Constant(int(number))):
                return -number
            case ast.UnaryOp(operator, operand):
                return functions.apply(OPERATORS[type(operator)], *of(operand))
            case ast.BinOp(left, operator, right):
                return functions.apply(OPERATORS[type(operator)], *of(left, right))
            case ast.BoolOp(operator, values):
                return reduce(OPERATORS[type(operator)], map(functions.numbers, of(*values)))
            case ast.Compare(left, operators, others):
                sides = of(left, *others)
                return reduce(np.logical_and, map(functions.compare, operators, sides, sides[1:]))
        assert isinstance(node, ast.Call)
        return self._call(node, columns)

    def arguments(self, call: ast.Call, columns: Columns) -> tuple[list[Any], dict[str, Any]]:
        options = {
            str(each.arg): _scalar(self.value(each.value, columns)) for each in call.keywords
        }
        return [self.value(node, columns) for node in call.args], options

    def _call(self, call: ast.Call, columns: Columns) -> Any:
        name = function_name(call)
        if name in self.functions:
            return self._call_given(call, columns)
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
        """A function from `context=` gets its columns as pandas Series of its own."""

        def given(node: ast.expr) -> Any:
            if isinstance(node, ast.Name) and node.id not in self.constants:
                return columns[node.id].to_pandas()
            value = self.value(node, columns)
            return pd.Series(value, copy=True) if isinstance(value, np.ndarray) else value

        options = {str(each.arg): given(each.value) for each in call.keywords}
        return np.asarray(self.functions[function_name(call)](*map(given, call.args), **options))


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
        return _scalar(scope.value(expression.tree, {}))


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
            for name in expression.names:
                if name in columns and (labels := columns[name].labels):
                    raise DataError(f"{message} {not_numbers(name, labels)}") from error
        about_data = columns and isinstance(error, ValueError)
        raise (DataError if about_data else FormulaError)(message) from error


def as_numbers(column: Column, name: str) -> Array:
    """Floats; dates count in days since 1970."""
    if column.zone is not None:
        return column.values / MICROSECONDS_A_DAY
    if column.labels is None:
        return column.values.astype(float, copy=False)
    if column.labels and not isinstance(column.labels[0], int | float):
        # The culprit may be in a row that was dropped, such as a row of units.
        raise not_numbers(name, column.factorized[1] + column.labels)
    return np.array(column.labels, float)[column.values]


def _array(column: Column) -> Array:
    if column.labels and not isinstance(column.labels[0], int | float):
        return np.array(column.labels, object)[column.values]
    return column.values if column.kind == "booleans" else as_numbers(column, "")


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _frozen(name: str, value: Any) -> Any:
    """A constant as plain data, so that the design keeps it as it was at the fit."""
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_frozen(name, item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise FormulaError(f"{name!r} in context= must be a number, text or a list of those.")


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
