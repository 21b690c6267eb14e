"""Curves, their slopes and their differences, with pointwise or simultaneous bands."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit

from countvi.arrays import Array
from countvi.design import Curve
from countvi.errors import DataError
from countvi.families.family import exponential
from countvi.memory import check_memory
from countvi.numerics.threads import numerics
from countvi.posterior.marginals import Sample
from countvi.results.arguments import check_choice, check_flag, tails
from countvi.results.curves.axes import Points
from countvi.results.curves.curves import STEP, Curves
from countvi.results.estimates import STATISTICS, describe, prob_positive
from countvi.results.fit import Fit, once

# The matrix on the dense coefficients that gives a quantity at some points.
Combination: TypeAlias = Callable[[Points], Array]

# The fewest points along each variable, and the points for each edf, by the number of variables.
_GRID = {1: (100, 8), 2: (30, 4), 3: (12, 2)}
_BAND_DRAWS = 4_000  # puts the coverage of a simultaneous 95% band within about 0.7%
_CHUNK = 1_024


@dataclass(frozen=True)
class View:
    """The options that `smooth` and `plot_smooths` share."""

    which: str = "linear"
    alpha: float = 0.05
    simultaneous: bool = False
    derivative: bool = False
    reference: Any = None
    of_difference: bool = False

    def __post_init__(self) -> None:
        check_choice("which", self.which, ("linear", "mean"))
        check_flag("simultaneous", self.simultaneous)
        check_flag("derivative", self.derivative)
        tails(self.alpha)
        if self.derivative and (self.which == "mean" or self.reference is not None):
            raise ValueError(
                "derivative=True gives the slope on the scale of the link, so leave out which= and "
                "reference=."
            )

    def combination(self, curves: Curves, curve: Curve) -> Combination:
        is_mean = self.which == "mean" and self.reference is None
        matrix = partial(curves.whole if is_mean else curves.matrix, curve)
        if self.derivative:
            if len(curves.axes) > 1:
                raise ValueError(f"{curves} is a surface. Leave out derivative=True.")
            return partial(_slope, curves, matrix)
        origin: Array | float = 0.0
        if self.reference is not None:
            if (point := curves.given(self.reference)).length != 1:
                raise DataError(f"reference= must be one value of each variable of {curves}.")
            origin = matrix(point)
        elif self.which == "mean" and not curves.is_varying:
            origin = -curves.fit.design.dense_mean * curves.fit.design.in_part(curves.smooth.part)
        return lambda points: matrix(points) - origin

    def is_ratio(self, curves: Curves) -> bool:
        """Whether its "mean" is the exponential of a difference, and not an inverse link."""
        return self.of_difference or self.reference is not None or curves.is_varying

    def band(self, curves: Curves, combination: Combination, points: Points) -> dict[str, Array]:
        """`STATISTICS` on the scale of `which`, and the probability of being above zero."""
        columns: dict[str, list[Array]] = {n: [np.zeros(0)] for n in (*STATISTICS, "prob_positive")}
        fit, farthest = curves.fit, np.zeros(_BAND_DRAWS)
        for start in range(0, points.length, _CHUNK):
            matrix = combination(points[start : start + _CHUNK])
            with numerics():
                marginal = fit.posterior.combinations(matrix)
                for name, each in (
                    describe(marginal, self.alpha) | prob_positive(marginal)
                ).items():
                    columns[name].append(each)
            if self.simultaneous:
                moves = marginal.sd > 1e-9 * marginal.sd.max()  # as all but the reference do
                away = np.abs(_dense_draws(fit) @ matrix[moves].T - marginal.mean[moves])
                farthest = np.maximum(farthest, (away / marginal.sd[moves]).max(1, initial=0))
        band = {name: np.concatenate(each) for name, each in columns.items()}
        return self._finished(curves, band, farthest)

    def band_of_draws(self, curves: Curves, values: Array) -> dict[str, Array]:
        """`STATISTICS` of a curve's draws, (draws, points)."""
        band = describe(Sample(values), self.alpha)
        moves = band["sd"] > 1e-9 * band["sd"].max(initial=0)
        away = np.abs(values - band["mean"])[:, moves] / band["sd"][moves]
        return self._finished(curves, band, away.max(1, initial=0))

    def on_scale(self, curves: Curves, linear: Array) -> Array:
        if self.which == "linear":
            return linear
        return expit(linear) if self._is_chance(curves) else exponential(linear)

    def _is_chance(self, curves: Curves) -> bool:
        link = curves.fit.posterior.likelihood.link(curves.smooth.part)
        return link == "logit" and not self.is_ratio(curves)

    def _finished(
        self, curves: Curves, band: dict[str, Array], farthest: Array
    ) -> dict[str, Array]:
        if self.simultaneous:
            reach = np.quantile(farthest, 1 - self.alpha) * band["sd"]
            band["lower"] = np.minimum(band["lower"], band["mean"] - reach)
            band["upper"] = np.maximum(band["upper"], band["mean"] + reach)
        if self.which == "mean":
            band |= {name: self.on_scale(curves, band[name]) for name in ("mean", "lower", "upper")}
            band["sd"] = (
                band["mean"] * band["sd"] * (1 - band["mean"] if self._is_chance(curves) else 1)
            )
        return band


def smooth(fit: Fit, term: str, at: Any, view: View) -> pd.DataFrame:
    curves, frames = Curves.named(fit, term), []
    given = None if at is None else curves.given(at)
    if given is not None:
        rows = given.length * len(curves.chosen)
        check_memory(128 * rows, f"A table of {rows:,} points", "Give fewer values in at=.")
    for curve in curves.chosen:
        points = default_points(curves, curve.ranges) if given is None else given
        band = view.band(curves, view.combination(curves, curve), points)
        del band["prob_positive"]
        by = curves.smooth.by_levels
        level = {} if by is None else {curves.smooth.by: by[curves.smooth.code_of(curve)]}
        frames.append(table(curves, points, level, band))
    return pd.concat(frames, ignore_index=True)


def smooth_difference(
    fit: Fit, term: str, level: Any, reference: Any, at: Any, view: View
) -> pd.DataFrame:
    curves = Curves.named(fit, term)
    combination, shared = difference(curves, level, reference, needs_range=at is None)
    points = default_points(curves, shared) if at is None else curves.given(at)
    return table(curves, points, {}, view.band(curves, combination, points))


def difference(
    curves: Curves, level: Any, reference: Any, needs_range: bool = True
) -> tuple[Combination, Array]:
    """One level's curve less another's, and the ranges that both were fitted on."""
    first, second = curves.curve_of(level), curves.curve_of(reference)
    if first == second:
        raise ValueError(f"level and reference are both {level!r}. Give two different levels.")
    both = np.array([first.ranges, second.ranges])
    shared = np.column_stack([both[..., 0].max(0), both[..., 1].min(0)])
    is_open = [period is None for period in curves.smooth.periods]
    if needs_range and (shared[:, 0] > shared[:, 1])[is_open].any():
        raise DataError(
            f"The levels {level!r} and {reference!r} of {curves} share no range. Call "
            "smooth_difference with at= to compare them where one has no data."
        )
    return lambda points: curves.matrix(first, points) - curves.matrix(second, points), shared


def default_points(curves: Curves, ranges: Any) -> Points:
    return curves.grid(curves.ticks(ranges, *_GRID[len(ranges)]))


def _slope(curves: Curves, matrix: Combination, points: Points) -> Array:
    (low, back), (high, on) = (curves.axes[0].shifted(points, side * STEP) for side in (-1, 1))
    return np.asarray((matrix(high) - matrix(low)) / np.reshape(on - back, (-1, 1)))


@once
def _dense_draws(fit: Fit) -> Array:
    return fit.posterior.draw(_BAND_DRAWS, np.random.default_rng(0)).dense


def table(
    curves: Curves, points: Points, level: dict[Any, Any], statistics: dict[str, Array]
) -> pd.DataFrame:
    """A variable that is named like a statistic gets a trailing underscore."""
    places = {name: x for axis in curves.axes for name, x in axis.labelled(points).items()} | level
    renamed = {}
    for name, values in places.items():
        label = name
        while label in statistics or (label != name and label in places):
            label += "_"
        renamed[label] = values
    return pd.DataFrame(renamed | statistics)
