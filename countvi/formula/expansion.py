"""Expands `a * b`, `a / b` and the rest into terms, and chooses each factor's coding.

Both are left to formulaic, which sees only stand-in names.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import pandas as pd
from formulaic import Formula as FormulaicFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from countvi.errors import FormulaError

MAX_TERMS = 20_000
MAX_DEGREE = 8

Products = list[tuple[int, ...]]


def expand(code: str, shown: str, intercept: bool) -> tuple[Products, Products]:
    """The terms of `code`, lowest degree first, and those that a minus did not find to remove.

    Its variables are v0, v1, ...
    """
    parser = DefaultFormulaParser(include_intercept=intercept)
    try:
        tree = parser.get_ast(code)
        _count_terms(tree, shown)
        terms: Any = parser.get_terms(code)
        absent = [_positions(term, shown) for term in _absent(tree)]
    except FormulaError:
        raise
    except (FormulaicError, ValueError, TypeError, LookupError, RecursionError) as error:
        raise FormulaError(
            f"Cannot read {shown.strip()!r}: an operator lacks a term on one side. Terms are "
            "joined by +, -, *, : or /."
        ) from error
    products = [_positions(term, shown) for term in terms.root]
    return sorted(dict.fromkeys(products), key=len), [product for product in absent if product]


def _absent(tree: Any) -> Iterator[Any]:
    pending = [tree]
    while pending:
        if isinstance(node := pending.pop(), ASTNode):
            pending += node.args
            if node.operator.symbol == "-":
                *left, right = (set(side.to_terms()) for side in node.args)
                yield from sorted(right.difference(*left))


def _positions(term: Any, shown: str) -> tuple[int, ...]:
    names = [factor.expr for factor in term.factors if factor.expr != "1"]
    if len(names) > MAX_DEGREE:
        raise FormulaError(f"{shown.strip()!r} has an interaction of over {MAX_DEGREE} variables.")
    return tuple(int(name[1:]) for name in names)


def _count_terms(node: Any, shown: str) -> int:
    """A bound on the work of expanding, found without expanding."""
    count = 0
    while isinstance(node, ASTNode) and node.operator.symbol in "+-":
        node, *others = node.args
        count += sum(_count_terms(other, shown) for other in others)
    if not isinstance(node, ASTNode):
        return count + 1
    left, right = (_count_terms(argument, shown) for argument in node.args)
    if node.operator.symbol in ("**", "^"):
        count += _count_power(left, str(list(node.args)[1]), shown)
    else:
        count += {"*": left * right + left + right, ":": left * right}.get(
            node.operator.symbol, left + right
        )
    if count > MAX_TERMS:
        raise FormulaError(f"{shown.strip()!r} expands to too many terms. Use fewer interactions.")
    return count


def _count_power(base: int, exponent: str, shown: str) -> int:
    if base == 1:
        raise FormulaError(
            f"In {shown.strip()!r}, a power crosses terms, so it would leave a single term "
            "unchanged. For a square, write I(x**2)."
        )
    if not exponent.isdecimal() or not 1 <= int(exponent) <= MAX_DEGREE:
        raise FormulaError(f"In {shown.strip()!r}, a power must be from 1 to {MAX_DEGREE}.")
    return base ** int(exponent)


@lru_cache(maxsize=256)
def full_rank_codings(
    terms: tuple[tuple[int, ...], ...], categorical: tuple[bool, ...]
) -> tuple[tuple[tuple[int, bool], ...], ...]:
    """Products of (variable, whether it is coded by contrasts) that span `terms` once."""
    if not any(categorical):
        return tuple(tuple((at, False) for at in term) for term in terms)
    sample = pd.DataFrame(
        {
            f"v{at}": pd.Categorical(["a", "b"]) if is_factor else [0.0, 1.0]
            for at, is_factor in enumerate(categorical)
        }
    )
    spelled = [":".join(f"v{at}" for at in term) or "1" for term in terms]
    formula: Any = FormulaicFormula(spelled, _ordering="none")
    return tuple(
        tuple((int(part.factor.expr[1:]), part.reduced) for part in product.factors)
        for term in formula.get_model_matrix(sample, output="numpy").model_spec.structure
        for product in term.scoped_terms
    )
