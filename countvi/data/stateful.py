"""Makes every call in a formula a function of one row: learns its state, or refuses it."""

import ast
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from countvi.arrays import State
from countvi.data.column import Column
from countvi.data.functions import numbers
from countvi.data.scope import Scope, explained
from countvi.data.table import Table
from countvi.data.transforms import BASES, SCALINGS, Moments, learn_basis, learn_scaling
from countvi.errors import DataError, FormulaError
from countvi.formula import Expression
from countvi.formula.expression import function_name, source
from countvi.model.partitions import InMemory, Parts

_Seen = tuple[Moments, list[Any]] | None  # a scaling's moments and options, if there were rows


def learn_calls(expressions: list[Expression], tables: Parts[Table], scope: Scope) -> Scope:
    """Innermost calls first, with one pass for each depth."""
    pending = {source(call): call for e in expressions for call in _stateful(e, scope)}
    while pending:
        each = [Expression.of(call) for call in pending.values()]
        ready = [e for e in each if not any(source(c) in pending for c in _stateful(e, scope)[1:])]
        learned = {e.text: _basis(e, tables, scope) for e in ready if e.function in BASES}
        if scalings := [e for e in ready if e.function in SCALINGS]:
            seen = tables.fold(partial(_observe, scalings, scope), _combine)
            learned |= {e.text: _scaling(e, s) for e, s in zip(scalings, seen, strict=True)}
        scope = replace(scope, learned=scope.learned | learned)
        pending = {text: call for text, call in pending.items() if text not in learned}
    return scope


def check_row_wise(expressions: list[Expression], table: Table) -> None:
    """Try the functions from `context=` on a few rows by themselves."""
    n, scope = table.length, table.scope
    for expression in expressions:
        if n < 2 or not any(function_name(call) in scope.functions for call in expression.calls):
            continue
        whole = table.column(expression)
        ends = [int(whole.values.argmin()) % n, int(whole.values.argmax()) % n]
        for rows in [*([at] for at in (*ends, n // 2, n - 1)), range(min(n, 200))[::-2]]:
            at = np.array(rows)
            columns = {name: column.select(at) for name, column in table.columns.items()}
            if not _agree(scope.evaluate(expression, columns, len(at)), whole.select(at)):
                raise FormulaError(
                    f"In {expression.text}, a row's value depends on the other rows, so a forecast "
                    "would depend on its batch. Compute the column first, or use center() or "
                    "scale(), which remember the fit's."
                )


def _agree(alone: Column, batched: Column) -> bool:
    if alone.missing is not None or alone.content != batched.content:
        return False
    if alone.labels is not None or batched.labels is not None:
        return alone.to_pandas().tolist() == batched.to_pandas().tolist()
    return np.allclose(alone.values, batched.values, rtol=1e-9, atol=0)


def _stateful(expression: Expression, scope: Scope) -> list[ast.Call]:
    names = {*SCALINGS, *BASES} - set(scope.functions)
    return [call for call in expression.calls if function_name(call) in names]


def _arguments(expression: Expression, scope: Scope, table: Table) -> tuple[list[Any], State]:
    assert isinstance(expression.tree, ast.Call)
    if not expression.tree.args:
        raise FormulaError(f"{expression.text} needs a column as its first argument.")
    arguments, options = scope.arguments(expression.tree, table.columns)
    if any(isinstance(v, np.ndarray) and v.ndim for v in (*arguments[1:], *options.values())):
        raise FormulaError(f"{expression.text} takes one column, then constants.")
    # Through the table, so that an undefined value is reported where it arises.
    table.with_scope(scope).column(Expression.of(expression.tree.args[0]))
    return [np.broadcast_to(numbers(arguments[0]), table.length), *arguments[1:]], options


def _observe(scalings: list[Expression], scope: Scope, table: Table) -> list[_Seen]:
    if not table.length:
        return [None] * len(scalings)
    seen: list[_Seen] = []
    for expression in scalings:
        with explained(expression, table.columns):
            arguments, options = _arguments(expression, scope, table)
            x, *settings = SCALINGS[str(expression.function)](*arguments, **options)
            seen.append((Moments.of(x, table.weights), settings))
    return seen


def _combine(first: list[_Seen], second: list[_Seen]) -> list[_Seen]:
    return [(a[0] + b[0], a[1]) if a and b else a or b for a, b in zip(first, second, strict=True)]


def _scaling(expression: Expression, seen: _Seen) -> State:
    if seen is None:
        return {}  # there are no rows, which the survey reports
    try:
        return learn_scaling(seen[0], *seen[1])
    except (TypeError, ValueError) as error:
        raise DataError(f"Cannot compute {expression.text}: {error}.") from error


def _basis(expression: Expression, tables: Parts[Table], scope: Scope) -> State:
    if not isinstance(tables, InMemory):
        raise FormulaError(
            f"{expression.text} needs all rows at once, which a Dask frame does not give. Use s(), "
            "or powers such as I(x**2)."
        )
    table = tables.part
    if not table.length:
        return {}
    with explained(expression, table.columns):
        arguments, options = _arguments(expression, scope, table)
        return learn_basis(str(expression.function), arguments, options, table.weights)
