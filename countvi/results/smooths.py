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
from countvi.results.fitted import Fitted

# Along each variable, by the number of variables.
_POINTS = {1: 100, 2: 30}


class Smooths(Fitted):
    """The part of `Results` that reports smooths."""

    def smooth(
        self, term: str, at: Any = None, *, which: str = "linear", alpha: float = 0.05
    ) -> pd.DataFrame:
        """A smooth with its pointwise credible band.

        Parameters
        ----------
        term
            A smooth, such as ``"s(day):year"``, or one curve, such as ``"s(day):year[1991]"``.
        at
            Values of its variable, or a dict or frame of both variables of a surface. By default,
            a grid over the range that each curve was fitted on.
        which
            ``"linear"`` is centred, to average zero over the training rows; the levels of ``by=``
            keep their differences in height. ``"mean"`` is the mean count, with every other term
            at its average, no group effects and no offset. A varying coefficient is not centred,
            and its ``"mean"`` is the rate ratio for one unit of its ``by=``.
        alpha
            The posterior probability outside the band, at each point.

        Returns
        -------
        pandas.DataFrame
            The variables and any level of ``by=``, then ``mean``, ``sd``, ``lower``, ``upper``.
        """
        check_choice("which", which, ("linear", "mean"))
        chosen, frames = Term.named(self._design, term), []
        for curve in chosen.curves:
            grid = _grid(chosen, curve.ranges, at)
            band = self._band(chosen, curve, grid, which == "mean", alpha)
            levels = {} if chosen.smooth.by_levels is None else {chosen.smooth.by: curve.level}
            frames.append(_frame(_axes(chosen, grid) | levels, band))
        return pd.concat(frames, ignore_index=True)

    def smooth_difference(
        self, term: str, level: Any, reference: Any, at: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """One level's curve less another's, on the log scale, with its pointwise band.

        Parameters
        ----------
        term
            A smooth whose ``by=`` is a factor, such as ``"s(day):year"``.
        level, reference
            Two of its levels. The difference includes that of their intercepts, so its
            exponential is the rate ratio of `level` to `reference`.
        at, alpha
            As in `smooth`. The default grid covers the range that both levels were fitted on.

        Returns
        -------
        pandas.DataFrame
            The variables, then ``mean``, ``sd``, ``lower``, ``upper`` and ``prob_positive``.
        """
        chosen = Term.named(self._design, term)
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
        mixture = self._posterior.combinations(matrix)
        return _frame(_axes(chosen, grid), describe(mixture, alpha) | prob_positive(mixture))

    def _band(
        self, term: Term, curve: Curve, grid: Array, on_response: bool, alpha: float
    ) -> dict[str, Array]:
        matrix = term.matrix(curve, grid, on_response)
        with numerics():
            band = describe(self._posterior.combinations(matrix), alpha)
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
