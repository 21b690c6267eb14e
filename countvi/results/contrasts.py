"""Reads linear combinations of the fixed effects, in each form that a user may give them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.results.arguments import unknown

_FORMS = (
    "Give a dict of multipliers by coefficient, such as {'a': 1, 'b': -1}, a dict of such dicts, "
    "or an array with a column for each coefficient."
)


def contrast_matrix(
    given: Any, names: Sequence[str], aliased: Sequence[str]
) -> tuple[list[Any], Array]:
    """A label for each combination, and their multipliers of the coefficients `names`."""
    labels, rows = _by_name(given)
    if rows:
        given = [_multipliers(row, names, aliased) for row in rows]
    try:
        matrix = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(f"The combinations cannot be read as numbers. {_FORMS}") from None
    if matrix.shape[1:] != (len(names),):
        raise ValueError(
            f"The model has {len(names)} coefficients, but the combinations have shape "
            f"{matrix.shape}. {_FORMS}"
        )
    if not (np.isfinite(matrix).all() and matrix.any(axis=1).all()):
        raise ValueError("The multipliers of a combination must be finite, and not all zero.")
    return labels or [_written(row, names) for row in matrix], matrix


def _by_name(given: Any) -> tuple[list[Any], Sequence[Mapping[Any, Any]]]:
    """Any labels, and the combinations; neither, if they don't name their coefficients."""
    if isinstance(given, pd.DataFrame | pd.Series) and not given.keys().is_unique:
        raise ValueError("A coefficient is named twice in the combinations. Name each once.")
    if isinstance(given, pd.DataFrame):
        return list(given.index), given.fillna(0).to_dict("records")
    if isinstance(given, pd.Series):
        given = given.to_dict()
    if not isinstance(given, Mapping):
        return [], []
    if given and all(isinstance(row, Mapping) for row in given.values()):
        return list(given), list(given.values())
    return [], [given]


def _multipliers(row: Mapping[Any, Any], names: Sequence[str], aliased: Sequence[str]) -> list[Any]:
    for name in row:
        if name in aliased:
            raise ValueError(f"{name!r} is aliased, so it has no estimate. Leave it out.")
        if name not in names:
            raise unknown("coefficient", name, names)
    return [row.get(name, 0) for name in names]


def _written(row: Array, names: Sequence[str]) -> str:
    """With what is added before what is taken away."""
    terms = (
        f"{'-' if value < 0 else '+'} {'' if abs(value) == 1 else f'{abs(value):.12g} '}{name}"
        for value, name in sorted(zip(row, names, strict=True), key=lambda term: term[0] < 0)
        if value
    )
    return " ".join(terms).removeprefix("+ ")
