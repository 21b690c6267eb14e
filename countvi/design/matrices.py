"""The paper's general design: X and the blocks of Z, given as matrices."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from countvi.data.frames import as_frame
from countvi.data.notes import Notes
from countvi.data.reader import MatrixNames, default_names, names_of
from countvi.data.scope import Scope
from countvi.data.table import check_missing_option, read_table
from countvi.design.predictor import Predictor
from countvi.design.response import check_extras
from countvi.design.training import PLAIN, Training, checked_survey, given_extras, reader_of, train
from countvi.errors import DataError
from countvi.families.likelihood import Likelihood
from countvi.formula import Expression, Formula
from countvi.model.partitions import InMemory
from countvi.terms.fixed import FixedEffects, GivenBlock
from countvi.terms.limits import MAX_DENSE_COLUMNS
from countvi.terms.variables import ModelMatrix, Product, Variable


def from_matrices(
    y: Any,
    X: Any,
    Z: Any = None,
    blocks: Sequence[int] | None = None,
    *,
    offset: Any = None,
    exposure: Any = None,
    weights: Any = None,
    trials: Any = None,
    likelihood: Likelihood = PLAIN,
    missing: str = "drop",
) -> Training:
    """A design with the fixed columns X, and a variance for each run of `blocks` columns of Z."""
    check_missing_option(missing)
    x_names, z_blocks = _names(X, Z, blocks)
    z_names = tuple(name for names in z_blocks.values() for name in names)
    response = Expression.column("y" if "y" not in x_names else "the response")
    names = [response.name, *x_names, *z_names]
    if len(set(names)) < len(names):
        raise DataError(f"The columns of X need distinct names, but are {list(x_names)}.")
    if np.shape(y)[1:] == (1,):
        y = y.iloc[:, 0] if hasattr(y, "iloc") else np.asarray(y)[:, 0]
    matrix_names = MatrixNames(x_names, z_names, names_of(Z))
    frame = as_frame(matrix_names.columns((y, X, Z), response.name))
    extras, notes = given_extras(offset, exposure, weights, trials), Notes()
    check_extras(likelihood, extras)
    tables = InMemory(read_table(frame, names, extras, Scope()))
    formula = Formula(f"{response.name} ~ X" + " + Z" * bool(z_names), response, ())
    found = checked_survey([formula], likelihood, extras, tables, missing, notes)
    given = (GivenBlock(name, _matrix(columns)) for name, columns in z_blocks.items())
    predictor = Predictor((FixedEffects(_matrix(x_names)), *given))
    reader = replace(reader_of(Scope(), extras, found), matrix_names=matrix_names)
    return train(formula, likelihood, [predictor], reader, tables, frame, found, notes)


def _names(
    X: Any, Z: Any, blocks: Sequence[int] | None
) -> tuple[tuple[str, ...], dict[str, list[str]]]:
    n_fixed, n_random = _width(X, "X"), 0 if Z is None else _width(Z, "Z")
    if not n_fixed:
        raise DataError("X needs at least one column. For an intercept, give a column of ones.")
    if n_fixed + n_random > MAX_DENSE_COLUMNS:
        raise DataError(
            f"X and Z have {n_fixed + n_random:,} columns, and the limit is {MAX_DENSE_COLUMNS:,}. "
            "For a factor with many levels, use a formula with a random effect: (1 | group)."
        )
    sizes = [n_random] * bool(n_random) if blocks is None else np.ravel(blocks).tolist()
    if not all(isinstance(s, Integral) and int(s) > 0 for s in sizes) or sum(sizes) != n_random:
        raise DataError(
            f"blocks must be positive whole numbers that add up to the {n_random} columns of Z, "
            f"not {sizes}."
        )
    x_names = names_of(X) or default_names(n_fixed)
    return x_names, {f"u{b}": [f"u{b}[{at}]" for at in range(k)] for b, k in enumerate(sizes, 1)}


def _width(matrix: Any, title: str) -> int:
    if names := names_of(matrix):
        return len(names)
    try:
        shape = np.shape(matrix)
    except ValueError as error:
        raise DataError(f"The rows of {title} differ in length.") from error
    return shape[1] if len(shape) > 1 else 1


def _matrix(names: Sequence[str]) -> ModelMatrix:
    variables = (Variable(name, Expression.column(name)) for name in names)
    return ModelMatrix(tuple(Product(((variable, False),)) for variable in variables))
