"""Smooths with their bands, and differences between the curves of two levels."""

from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.design import Curve
from countvi.errors import DataError
from countvi.inference.threads import numerics
from countvi.results.arguments import check_choice
from countvi.results.counts import mean_of
from countvi.results.curves import Term
from countvi.results.estimates import describe, prob_positive
from countvi.results.fit import Fit

# Along each variable, by the number of variables.
_POINTS = {1: 100, 2: 30}


def smooth(fit: Fit, term: str, at: Any, which: str, alpha: float) -> pd.DataFrame:
    check_choice("which", which, ("linear", "mean"))
    chosen, frames = Term.named(fit.design, term), []
    for curve in chosen.curves:
        grid = _grid(chosen, curve.ranges, at)
        band = band_of(fit, chosen, curve, grid, which == "mean", alpha)
        levels = {} if chosen.smooth.by_levels is None else {chosen.smooth.by: curve.level}
        frames.append(_frame(_axes(chosen, grid) | levels, band))
    return pd.concat(frames, ignore_index=True)


def smooth_difference(
    fit: Fit, term: str, level: Any, reference: Any, at: Any, alpha: float
) -> pd.DataFrame:
    chosen = Term.named(fit.design, term)
    first, second = chosen.curve_of(level), chosen.curve_of(reference)
    if first == second:
        raise ValueError(f"level and reference are both {level!r}. Give two different levels.")
    both = np.array([first.ranges, second.ranges])
    shared = np.column_stack([both[..., 0].max(0), both[..., 1].min(0)])
    if at is None and chosen.smooth.period is None and (shared[:, 0] > shared[:, 1]).any():
        raise DataError(
            f"The levels {level!r} and {reference!r} of {chosen} share no range. Give at= to "
            "compare them where one has no data."
        )
    grid = _grid(chosen, shared, at)
    matrix = chosen.matrix(first, grid) - chosen.matrix(second, grid)
    mixture = fit.posterior.combinations(matrix)
    return _frame(_axes(chosen, grid), describe(mixture, alpha) | prob_positive(mixture))


def band_of(
    fit: Fit, term: Term, curve: Curve, grid: Array, on_response: bool, alpha: float
) -> dict[str, Array]:
    matrix = term.matrix(curve, grid, on_response)
    with numerics():
        band = describe(fit.posterior.combinations(matrix), alpha)
    if not on_response:
        return band
    exponentials = {name: mean_of(values) for name, values in band.items()}
    return exponentials | {"sd": exponentials["mean"] * band["sd"]}


def _grid(term: Term, ranges: Any, at: Any) -> Array:
    return term.grid(ranges, _POINTS[len(ranges)]) if at is None else term.numbers(at)


def _axes(term: Term, grid: Array) -> dict[Any, Any]:
    names = term.smooth.variables
    return {name: term.smooth.to_axis(grid[axis], axis) for axis, name in enumerate(names)}


def _frame(places: dict[Any, Any], statistics: dict[str, Array]) -> pd.DataFrame:
    """A variable that is named like a statistic gets a trailing underscore."""
    renamed = {name + "_" * (name in statistics): values for name, values in places.items()}
    return pd.DataFrame(renamed | statistics)
