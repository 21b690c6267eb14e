"""Random curves, `(s(x) | g)`: a line and bends for each level, with variances that all share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from countvi.arrays import Array, Codes, chunks
from countvi.data.notes import Notes
from countvi.data.survey import widest
from countvi.data.table import Table
from countvi.errors import FormulaError
from countvi.formula import SmoothCall
from countvi.model.layout import Covariance, GroupEffects
from countvi.model.rows import Membership
from countvi.terms.coding import VariableCoder
from countvi.terms.groups import Grouping
from countvi.terms.knots import requested_k
from countvi.terms.products.margin import Margin
from countvi.terms.smooths import Smooth, warn_past_range
from countvi.terms.variables import ModelMatrix, Values, Variable

DEFAULT_K = 8
MAX_K = 100  # over a level's curves, since its cost is cubic


@dataclass(frozen=True, eq=False)
class RandomCurve:
    name: str  # without its group: "s(x)"
    axis: Variable
    zone: str | None
    margin: Margin
    has_line: bool  # not if it is cyclic, or a bar has that slope already
    span: Array  # (2,) the least and greatest values seen

    def line(self, values: Values) -> Array:
        return self.margin.lines(values[self.axis.name])[1:]

    def bends(self, values: Values) -> Array:
        return self.margin.bends(values[self.axis.name])

    def as_smooth(self, name: str, part: int) -> Smooth:
        """One with no coefficients, that stands for it where curves are read."""
        shape = (self.axis,), (self.zone,), None, self.margin.spline, self.span[None, None]
        return Smooth(name, *shape, part=part)


@dataclass(frozen=True, eq=False)
class CurveGrouping(Grouping):
    """A level's effects are those of its bars, then the curves' lines, then their bends."""

    curves: tuple[RandomCurve, ...]

    @property
    def effects(self) -> tuple[str, ...]:
        return (*super().effects, *(curve.axis.name for curve in self.lined))

    @property
    def width(self) -> int:
        return len(self.effects) + sum(curve.margin.k for curve in self.curves)

    @property
    def inputs(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys([*super().inputs, *(curve.axis for curve in self.curves)]))

    def memberships(self, values: Values, length: int) -> list[Membership]:
        out = np.empty((self.width, length))
        for at in chunks(length, self.width):
            some = {curve.axis.name: values[curve.axis.name][at] for curve in self.curves}
            columns = [self.basis.T @ self.matrix.columns(values, at)]
            columns += [curve.line(some) for curve in self.lined]
            columns += [curve.bends(some) for curve in self.curves]
            np.concatenate(columns, out=out[:, at])
        return [Membership(self.codes(values), out)]

    def grown(self, table: Table, values: Values, notes: Notes) -> Self:
        curves = []
        for curve in self.curves:
            x = values[curve.axis.name]
            if curve.margin.is_past(x):
                warn_past_range(curve.axis, f"{curve.name}|{self.name}", notes)
            span = widest(curve.span, np.array([x.min(), x.max()]))
            curves.append(curve if (span == curve.span).all() else replace(curve, span=span))
        term = super().grown(table, values, notes)
        return term if tuple(curves) == self.curves else replace(term, curves=tuple(curves))

    def factor(self, within: dict[int, Codes]) -> GroupEffects:
        plain = super().factor(within)
        each = [(curve.axis.name, curve.margin.spread, 1) for curve in self.lined]
        each += [(curve.name, curve.margin.unit, curve.margin.k) for curve in self.curves]
        own = (
            Covariance((f"{name}|{self.name}",), (), np.array([[1 / unit]]), copies)
            for name, unit, copies in each
        )
        return replace(plain, covariances=(*plain.covariances, *own))

    @property
    def lined(self) -> list[RandomCurve]:
        return [curve for curve in self.curves if curve.has_line]


def random_curves(
    calls: list[SmoothCall],
    group: str,
    bars: ModelMatrix,
    coder: VariableCoder,
    margin: Callable[[SmoothCall], Margin],
) -> tuple[RandomCurve, ...]:
    titled = [replace(call, title=f"{call.name}|{group}", default_k=DEFAULT_K) for call in calls]
    if (width := sum(requested_k(call, coder.context) for call in titled)) > MAX_K:
        raise FormulaError(
            f"The random curves by {group} have k={width:,} in all, and the limit is {MAX_K}. "
            "Lower k, and leave the fine detail to a curve that all share: s(x) + (s(x) | g)."
        )
    curves = []
    for call, own in zip(calls, titled, strict=True):
        axis, zone = coder.number(call.variables[0]), coder.survey.kinds[call.variables[0]].zone
        has_line = call.period is None and axis.name not in bars.names
        span = coder.survey.sketches[call.variables].ranges[0]
        curves.append(RandomCurve(call.name, axis, zone, margin(own), has_line, span))
    return tuple(curves)
