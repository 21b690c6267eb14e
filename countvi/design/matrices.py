"""The paper's general design: X and the blocks of Z, given as matrices."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from countvi.data.frames import to_source
from countvi.data.notes import Notes
from countvi.data.reader import Reader, default_names, matrices_as_columns
from countvi.data.scope import Scope
from countvi.data.table import check_missing_option, read_table
from countvi.design.recipe import Model
from countvi.design.training import Training, checked_survey, given_extras, remembered, train
from countvi.errors import DataError
from countvi.formula import Expression, Formula
from countvi.model.partitions import InMemory
from countvi.terms.limits import MAX_DENSE_COLUMNS
from countvi.terms.variables import Matrix, Product, Variable


def from_matrices(
    y: Any,
    X: Any,
    Z: Any = None,
    blocks: Sequence[int] | None = None,
    *,
    offset: Any = None,
    exposure: Any = None,
    weights: Any = None,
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
    y = np.asarray(y)[:, 0] if np.shape(y)[1:] == (1,) else y
    source = to_source(matrices_as_columns((y, X, Z), response.name, x_names, z_names))
    extras, notes = given_extras(offset, exposure, weights), Notes()
    tables = InMemory(read_table(source, names, extras, Scope()))
    text = f"{response.name} ~ X" + " + Z" * bool(z_names)
    found = checked_survey(Formula(text, response, ()), tables, missing, notes)
    given = {name: _matrix(columns) for name, columns in z_blocks.items()}
    model = Model(response, (), _matrix(x_names), given, (), ())
    zoned = {e.name: bool(kind.zone) for e, kind in found.kinds.items() if kind.zone is not None}
    reader = Reader(Scope(), remembered(extras), zoned, (x_names, z_names), found.columns)
    return train(text, model, reader, tables, source, found, notes)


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
    x_names = tuple(map(str, X.columns)) if hasattr(X, "columns") else default_names(n_fixed)
    return x_names, {f"u{b}": [f"u{b}[{at}]" for at in range(k)] for b, k in enumerate(sizes, 1)}


def _width(matrix: Any, title: str) -> int:
    try:
        shape = np.shape(matrix)
    except ValueError as error:
        raise DataError(f"The rows of {title} differ in length.") from error
    return shape[1] if len(shape) > 1 else 1


def _matrix(names: Sequence[str]) -> Matrix:
    variables = (Variable(name, Expression.column(name)) for name in names)
    return Matrix(tuple(Product(((variable, False),)) for variable in variables))
