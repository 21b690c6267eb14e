"""Reads linear combinations of the fixed effects, in each form that a user may give them."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.data.notes import listed
from countvi.design import Design
from countvi.errors import DataWarning, warn
from countvi.results.arguments import unknown

_FORMS = (
    "Give a dict of multipliers by coefficient, such as {'a': 1, 'b': -1}, a dict of such dicts, "
    "or an array with a column for each coefficient."
)


def contrast_matrix(given: Any, design: Design) -> tuple[list[Any], Array, Array]:
    """Each combination's label, its multipliers of the coefficients, and if it is estimable."""
    labels, rows = _by_name(given)
    names, every = design.coef_names, design.coef_names + design.aliased
    if rows:
        given = [_multipliers(row, every) for row in rows]
    try:
        matrix = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(f"The combinations cannot be read as numbers. {_FORMS}") from None
    if not rows and matrix.shape[1:] != (len(names),):
        raise ValueError(
            f"The model has {len(names)} coefficients, but the combinations have shape "
            f"{matrix.shape}. {_FORMS}"
        )
    if not (np.isfinite(matrix).all() and matrix.any(axis=1).all()):
        raise ValueError("The multipliers of a combination must be finite, and not all zero.")
    if matrix.ndim != 2:
        raise ValueError(f"Each multiplier must be one number. {_FORMS}")
    matrix = np.pad(matrix, [(0, 0), (0, len(every) - matrix.shape[1])])
    labels, estimable = (
        labels or [_written(row, every) for row in matrix],
        _estimable(matrix, design),
    )
    for row, column in np.argwhere(matrix[:, len(names) :] * ~estimable[:, None])[:1]:
        raise ValueError(
            f"{labels[row]!r} is not estimable: {design.aliased[column]!r} is aliased, because the "
            "fit had no rows to tell it from the others (an empty cell, say). Compare cells that "
            "have rows, as means() with by= does."
        )
    if not estimable.all():
        warn(
            f"Not estimable, and so NaN: {listed(map(repr, compress(labels, ~estimable)))}. The "
            f"value would depend on which columns were dropped ({listed(design.aliased)}). "
            "Compare cells that have rows, or fit again without the aliased terms.",
            DataWarning,
        )
    return labels, matrix[:, : len(names)], estimable


def _estimable(matrix: Array, design: Design) -> Array:
    """The columns are the kept coefficients of all parts, and then the aliased ones."""
    found, start = np.ones(len(matrix), bool), len(design.coef_names)
    scaled = matrix / np.abs(matrix).max(1, keepdims=True)
    for part, predictor in enumerate(design.predictors):
        white = predictor.fixed.whitening
        raw = np.empty((predictor.fixed.matrix.width, len(matrix)))
        raw[white.kept] = scaled[:, design.fixed_span(part)].T
        raw[white.aliased] = scaled[:, start : (start := start + len(white.aliased))].T
        found &= ~white.broken(raw).any(0)
    return found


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


def _multipliers(row: Mapping[Any, Any], names: Sequence[str]) -> list[Any]:
    for name in row:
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
