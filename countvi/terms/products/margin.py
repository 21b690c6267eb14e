"""A spline of one variable, split into its straight line and what bends away from that."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from countvi.arrays import Array
from countvi.data.notes import Notes
from countvi.data.survey import Survey
from countvi.formula import SmoothCall
from countvi.terms.knots import choose_basis
from countvi.terms.splines import Spline

_EVEN_POINTS = 200


@dataclass(frozen=True, eq=False)
class Margin:
    """Over the variable's distinct values, the constant, the line and the bends are orthogonal,
    and each has a mean square of 1. So no product of them depends on the variable's origin."""

    spline: Spline
    centre: float
    spread: float
    trend: Array  # (1 or 2, k): the constant and the line that are taken out of the spline
    size: float  # the root mean square of what is left

    @property
    def k(self) -> int:
        return self.spline.transform.shape[1]

    @property
    def period(self) -> float | None:
        return self.spline.length if self.spline.cyclic else None

    @property
    def unit(self) -> float:
        """Bends penalised in the variable's units are this multiple of those here."""
        return self.size * self.spline.unit

    def lines(self, x: Array) -> Array:
        """The constant and, unless it is cyclic, the line: shape (1 or 2, n)."""
        return np.array([np.ones(len(x)), (x - self.centre) / self.spread][: len(self.trend)])

    def bends(self, x: Array) -> Array:
        """Shape (k, n)."""
        first, touched = self.spline.evaluate(x)
        splines = np.zeros((len(self.spline.transform), len(x)))
        np.put_along_axis(splines, first + np.arange(4)[:, None], touched, axis=0)
        return (self.spline.transform.T @ splines - self.trend.T @ self.lines(x)) / self.size

    def is_past(self, x: Array) -> bool:
        """Whether some values lie beyond the ends of the basis."""
        shares = (x - self.spline.origin) / self.spline.length
        return not self.spline.cyclic and bool((np.abs(shares - 0.5) > 0.5).any())


def margin_of(
    call: SmoothCall,
    survey: Survey,
    declared: Mapping[str, Array],
    context: Mapping[str, Any],
    notes: Notes,
) -> Margin:
    sketch = survey.sketches[call.variables]
    spline, x = choose_basis(call, sketch, declared, context, notes), sketch.distinct
    assert isinstance(spline, Spline)
    if call.variables[0].name in declared:  # a stream's later rows will fill the range
        x = spline.origin + spline.length * (np.arange(_EVEN_POINTS) + 0.5) / _EVEN_POINTS
    no_trend = np.zeros((2 - spline.cyclic, spline.transform.shape[1]))
    whole = Margin(spline, float(x.mean()), float(x.std()), no_trend, 1.0)
    lines, columns = whole.lines(x), whole.bends(x)
    trend = np.linalg.lstsq(lines.T, columns.T)[0]
    size = np.linalg.norm(columns - trend.T @ lines) / np.sqrt(len(x))
    return replace(whole, trend=trend, size=float(size))
