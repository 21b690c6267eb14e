"""A smooth's curves as matrices on the dense coefficients, and the grids that they are shown on.

A curve is the linear predictor with the smooth's columns (and level of `by=`) set in every term
that holds them, averaged over the training rows, less the average linear predictor.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations, product
from math import prod
from operator import or_
from typing import Any

import numpy as np

from countvi.arrays import Array
from countvi.data.column import Column, to_column
from countvi.design import Curve, Smooth
from countvi.errors import DataError, FormulaError
from countvi.results.arguments import unknown
from countvi.results.curves.averages import Effect, averaged, mean_of_variable
from countvi.results.curves.axes import PROBES, Axis, Points, columns_of, is_table
from countvi.results.estimates import edf
from countvi.results.fit import Fit
from countvi.terms.products.random_curves import CurveGrouping, RandomCurve
from countvi.terms.splines import Spline
from countvi.terms.variables import Variable

STEP = 1e-5  # of a central difference, as a share of the variable's range
_MOST_TURNS = 4  # a function of the column that turns more often is a cycle, and not a trend
_MOST_HALVINGS = 50
_MOST_CELLS = 10_000


@dataclass(frozen=True, eq=False)
class Curves:
    """A smooth, with those of its curves that were asked for."""

    fit: Fit
    smooth: Smooth
    chosen: tuple[Curve, ...]

    @classmethod
    def every(cls, fit: Fit) -> list["Curves"]:
        return [cls(fit, smooth, smooth.curves) for smooth in fit.design.smooths]

    @classmethod
    def named(cls, fit: Fit, name: Any) -> "Curves":
        """By the name of a smooth, or of one of its curves."""
        for each in cls.every(fit):
            if name == each.smooth.name:
                return each
            if found := tuple(curve for curve in each.chosen if curve.name == name):
                return replace(each, chosen=found)
        if str(name) in named_random_curves(fit):
            raise ValueError(f"{name} is a random curve. Compare its levels with predict_draws().")
        if any(name == grouping.name for grouping in fit.design.groupings):
            raise ValueError(f"{name} is no smooth. See random_effects and plot_random_effects().")
        raise unknown(
            "smooth", name, [*(s.name for s in fit.design.smooths), *named_random_curves(fit)]
        )

    def __str__(self) -> str:
        return self.smooth.name

    @property
    def is_varying(self) -> bool:
        return self.smooth.by is not None and self.smooth.by_levels is None

    @cached_property
    def axes(self) -> list[Axis]:
        smooth = self.smooth
        return [
            Axis(self.fit.design, variable, zone, span, cyclic=period is not None)
            for variable, zone, span, period in zip(
                smooth.axes, smooth.zones, self._spans(smooth.ranges), smooth.periods, strict=True
            )
        ]

    def curve_of(self, level: Any) -> Curve:
        if self.smooth.by_levels is None:
            raise ValueError(f"{self} has one curve. Use a smooth with by= a factor.")
        for curve, label in zip(self.smooth.curves, self.smooth.by_levels, strict=True):
            if level == curve.level or str(level) in (str(label), level_text(label)):
                return curve
        raise unknown(f"level of {self.smooth.by}", level, self.smooth.by_levels)

    def matrix(self, curve: Curve, points: Points) -> Array:
        """(points, dense). For `ti`, it is what no fewer of the variables could explain."""
        if self.smooth.kind != "tensor interaction":
            return self.whole(curve, points)
        subsets = (s for n in range(len(self.axes)) for s in combinations(self.axes, n))
        return self.whole(curve, points) + sum(
            (-1) ** len(others := [axis for axis in self.axes if axis not in kept])
            * self.whole(curve, _without(points, others, kept))
            for kept in subsets
        )

    def whole(self, curve: Curve, points: Points) -> Array:
        """Main effects included. A varying coefficient is the slope in `by=`, at its mean."""
        if not self.is_varying:
            return averaged(self.fit, self.smooth.part, points | self._level(curve), self._held)
        step, ends = self._multiplier
        low, high = (averaged(self.fit, self.smooth.part, points | end, self._held) for end in ends)
        return (high - low) / step

    def ticks(self, ranges: Any, least: int, per_edf: float) -> list[Array]:
        """For each axis, numbers that are close enough together for the curves' edf."""
        spans, basis = self._spans(ranges), self.smooth.basis
        wanted = per_edf * (self._edf ** (1 / len(spans)))
        ticks = [np.linspace(low, high, max(least, int(wanted))) for low, high in spans]
        if not isinstance(basis, Spline):
            return ticks
        # Knots follow the data, so where that is skewed the wiggles crowd into a short stretch.
        (x,), knots = ticks, basis.origin + basis.length * basis.breaks
        for _ in range(_MOST_HALVINGS):
            place = np.interp(x, knots, np.linspace(0, 1, len(knots)))
            if not (wide := np.diff(place) > 2 / wanted).any():
                break
            x = np.union1d(x, (x[:-1] + x[1:])[wide] / 2)
        return [x]

    def grid(self, ticks: list[Array]) -> Points:
        """Every combination, with the last axis changing fastest."""
        places = np.indices([len(each) for each in ticks]).reshape(len(ticks), -1)
        each = [axis.points(x)[at] for axis, x, at in zip(self.axes, ticks, places, strict=True)]
        return reduce(or_, each)

    def given(self, at: Any) -> Points:
        if len(self.axes) > 1 and not is_table(at):
            names = " and ".join(axis.name for axis in self.axes)
            raise DataError(f"For {self}, at= must be a dict or frame of {names}.")
        each = [axis.given(at) for axis in self.axes]
        if len({points.length for points in each} - {1}) > 1:
            raise DataError(f"at= needs equally many values for each variable of {self}.")
        return reduce(or_, each)

    def _spans(self, ranges: Any) -> list[tuple[float, float]]:
        """A cyclic smooth gets one whole period."""
        each = zip(map(tuple, ranges), self.smooth.ranges, self.smooth.periods, strict=True)
        return [span if p is None else (start, start + p) for span, (start, _), p in each]

    @cached_property
    def _edf(self) -> float:
        """A curve is as wiggly as any smooth that moves with it."""
        every, own = edf(self.fit), {name for axis in self.axes for name in axis.columns}
        found = (
            every[[curve.name for curve in other.curves]].max()
            ** min(len(self.axes) / len(other.axes), 1)
            for other in self.fit.design.smooths
            if other.period == self.smooth.period
            if own & {name for v in other.axes for name in columns_of(self.fit.design, v)}
        )
        return float(max([1.0, *found]))

    def _level(self, curve: Curve) -> Points:
        """With the raw values that make the level, if only one set of them does."""
        design, by = self.fit.design, self.smooth.by_variable
        if by is None or by.levels is None:
            return Points(1)
        code, names = by.levels.code_of[curve.level], columns_of(design, by)
        own, seen = Points(1, {}, {by.name: np.array([code])}), design.columns_seen
        if by.expression.is_column:
            value = seen[names[0]].series([curve.level]) if seen else [curve.level]
            return own | Points(1, {names[0]: to_column(value, names[0])})
        values: list[Any] = [seen[name].values if seen else None for name in names]
        if any(each is None for each in values) or prod(map(len, values)) > _MOST_CELLS:
            return own
        places = np.array(list(product(*(range(len(each)) for each in values)))).T
        columns = zip(names, values, places, strict=True)
        cells = Points(places.shape[1], {n: to_column(v, n).select(at) for n, v, at in columns})
        try:
            codes = by.levels.codes(*cells.table(design).column(by.expression).factorized, "")[0]
        except (DataError, FormulaError):
            return own
        return own | cells[np.flatnonzero(codes == code)] if (codes == code).sum() == 1 else own

    @cached_property
    def _multiplier(self) -> tuple[float, list[Points]]:
        """A short step of `by=` about its mean, and the step's ends."""
        by, design = self.smooth.by_variable, self.fit.design
        assert by is not None
        mean, axis = mean_of_variable(self.fit, self.smooth.part, by), Axis(design, by)
        step = 100 * STEP * (axis.width or 1 + abs(mean))
        ends = [axis.points(np.array([mean + side * step / 2])) for side in (-1, 1)]
        shared = {name for each in self.axes for name in each.columns} & set(axis.columns)
        return step, [replace(end, columns={}) for end in ends] if shared else ends

    def _held(self, effect: Effect) -> set[str]:
        """Cycles and the trend in one column are shown apart: each holds the others still."""
        own, other = self.smooth, effect.smooth
        if other and (other.axes, other.period) == (own.axes, own.period):
            return self._recurring
        if not self._repeats(own) and not (other and self._repeats(other)):
            return self._recurring
        names = {name for axis in self.axes for name in axis.columns}
        along = {v.name for v in effect.variables if names & set(columns_of(self.fit.design, v))}
        return (along - {v.name for v in own.inputs[len(own.axes) :]}) | self._recurring

    def _repeats(self, smooth: Smooth) -> bool:
        """Whether the data goes round a cyclic smooth more than once."""
        if smooth.period is None:
            return False
        axis = Axis(self.fit.design, smooth.axes[0])
        return np.ptp(smooth.ranges[0]) > 1.5 * smooth.period or axis.column is None

    @cached_property
    def _recurring(self) -> set[str]:
        """Variables that cycle along an axis, as a weekday does, or exist only at whole steps."""
        design, found = self.fit.design, set()
        shares = np.sort(np.random.default_rng(0).random(PROBES))
        every = design.predictors[self.smooth.part].without_random_effects.variables
        others = [variable for variable in every if variable not in self.smooth.inputs]
        probes = [
            axis.points(axis.span[0] + np.ptp(axis.span) * shares)
            for axis in self.axes
            if any(columns_of(design, v) == [axis.column] for v in others)
        ]
        probes += [
            Points(PROBES, {name: Column(np.rint(column.values).astype(np.int64))})
            for points in probes
            for name, column in points.columns.items()
            if name in design.columns_seen and design.columns_seen[name].is_whole
        ]
        for points in probes + (self._multiplier[1] if self.is_varying else []):
            for variable in others:
                if columns_of(design, variable) == list(points.columns):
                    found |= {variable.name} if _recurs(self.fit, variable, points) else set()
        return found


def named_random_curves(fit: Fit) -> dict[str, tuple[int, CurveGrouping, RandomCurve]]:
    """By the name of its sd: the place of each one's grouping, that grouping, and the curve."""
    return {
        covariance.names[0]: (at, grouping, curve)
        for at, grouping in enumerate(fit.design.groupings)
        if isinstance(grouping, CurveGrouping)
        for covariance, curve in zip(
            fit.design.layout.groups[at].covariances[-len(grouping.curves) :],
            grouping.curves,
            strict=True,
        )
    }


def _without(points: Points, axes: list[Axis], kept: tuple[Axis, ...]) -> Points:
    """With these axes left to be averaged over, and so any column that one shares with another."""
    names = {name for axis in axes for name in axis.columns}
    columns = {name: column for name, column in points.columns.items() if name not in names}
    own = (axis.variable.name for axis in kept)
    return Points(points.length, columns, {name: points.values[name] for name in own})


def level_text(level: Any) -> str:
    text = ":".join(map(level_text, level)) if isinstance(level, tuple) else str(level)
    return text if isinstance(level, str) else text.removesuffix(" 00:00:00")


def _recurs(fit: Fit, variable: Variable, points: Points) -> bool:
    try:
        values = points.read(fit.design, [variable])[variable.name]
    except (DataError, FormulaError):
        return True
    if values.ndim > 1:
        return False
    changes = np.sign(np.diff(values.astype(float)))
    changes = changes[changes != 0]
    if variable.levels is not None:
        return len(changes) > len(variable.levels) + _MOST_TURNS
    return bool(np.count_nonzero(np.diff(changes)) > _MOST_TURNS)
