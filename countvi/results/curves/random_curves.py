"""Random curves: the curve that all levels share, plus each level's own departure from it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from countvi.arrays import Array, Codes
from countvi.design import Curve, Smooth
from countvi.formula.formula import interaction_name
from countvi.memory import check_memory
from countvi.results.curves import bands
from countvi.results.curves.axes import Points
from countvi.results.curves.bands import View, default_points, table
from countvi.results.curves.curves import Curves, named_random_curves
from countvi.results.fit import Fit
from countvi.terms.products.random_curves import CurveGrouping, RandomCurve

_DRAWS = 2_000  # puts a band's ends within about 0.06 sds
_MOST_DRAWN = 20_000_000  # effects at a time


@dataclass(frozen=True, eq=False)
class LevelCurves:
    fit: Fit
    name: str
    group: int  # its place among the groupings
    grouping: CurveGrouping
    curve: RandomCurve

    @classmethod
    def every(cls, fit: Fit) -> dict[str, "LevelCurves"]:
        return {name: cls(fit, name, *found) for name, found in named_random_curves(fit).items()}

    @property
    def group_name(self) -> str:
        return interaction_name(self.grouping.by)

    @cached_property
    def common(self) -> Curves:
        """The average prediction along the variable, whichever terms hold it."""
        curve, part = self.curve, self.grouping.part
        shape = (curve.axis,), (curve.zone,), None, curve.margin.spline, curve.span[None, None]
        smooth = Smooth(self.name, *shape, part=part)
        return Curves(self.fit, smooth, smooth.curves)

    def matrices(self, view: View, points: Points) -> tuple[Array, Array]:
        """On the dense coefficients, and on a level's internal effects."""
        common, (curve,) = self.common, self.common.chosen
        own = _Departure(self.fit, common.smooth, common.chosen, self)
        linear = replace(view, which="linear")
        return view.combination(common, curve)(points), linear.combination(own, curve)(points)

    def mean_effects(self) -> Array:
        """Internal, shape (effects, levels)."""
        effects = self.fit.posterior.group_effects(self.group)
        bases = (
            each.basis if each.copies == 1 else np.eye(each.copies)
            for each in self.fit.design.layout.groups[self.group].covariances
        )
        return np.linalg.solve(block_diag(*bases), [effect.mean for effect in effects])

    def spans(self) -> Array:
        """The least and greatest value in each level's rows, or else in all: (levels, 2)."""
        fit, axis, period = self.fit, self.curve.axis, self.curve.margin.period
        spans = np.tile(self.common.axes[0].span, (self.grouping.n_levels, 1))
        if fit.training.columns is not None and period is None:
            codes, spans = fit.own_rows().rows.groups[self.group].codes, spans[:, ::-1].copy()
            x = Points(len(codes), fit.training.columns).read(fit.design, [axis])[axis.name]
            np.minimum.at(spans[:, 0], codes, x)
            np.maximum.at(spans[:, 1], codes, x)
        return spans

    def bands(self, view: View, points: Points, levels: Codes) -> Iterator[dict[str, Array]]:
        """For each of these sorted levels, from joint draws that are moved to the exact means."""
        posterior, (shared, own) = self.fit.posterior, self.matrices(view, points)
        common, means = posterior.combinations(shared).mean, self.mean_effects()
        wanted = [levels[:0]] * len(self.fit.design.groupings)
        step = _MOST_DRAWN // (_DRAWS * self.grouping.width)
        for start in range(0, len(levels), step):
            wanted[self.group] = levels[start : start + step]
            drawn = posterior.draw(_DRAWS, np.random.default_rng(0), wanted)
            base = drawn.dense @ shared.T
            for at, level in enumerate(wanted[self.group]):
                values = base + drawn.groups[self.group][..., at] @ own.T
                values += common + own @ means[:, level] - values.mean(0)
                yield view.band_of_draws(self.common, values)


@dataclass(frozen=True, eq=False)
class _Departure(Curves):
    """Its matrix is on one level's effects: the intercept, and all that follows the variable."""

    of: LevelCurves

    def whole(self, curve: Curve, points: Points) -> Array:
        name = self.of.curve.axis.name
        return self.of.grouping.along(self.of.curve, points.values[name]).T


def any_smooth(fit: Fit, term: str, at: Any, view: View) -> pd.DataFrame:
    """Of a random curve or of any other smooth."""
    if not isinstance(term, str) or (curves := LevelCurves.every(fit).get(term)) is None:
        return bands.smooth(fit, term, at, view)
    common, levels = curves.common, curves.grouping.levels
    points = default_points(common, common.smooth.ranges) if at is None else common.given(at)
    size = points.length * (128 * len(levels) + 32 * _DRAWS)
    check_memory(size, f"A table of {len(levels):,} curves", "Give fewer values in at=.")
    each = list(curves.bands(view, points, np.arange(len(levels))))
    statistics = {name: np.concatenate([band[name] for band in each]) for name in each[0]}
    every = points[np.tile(np.arange(points.length), len(levels))]
    return table(common, every, {curves.group_name: levels.repeat(points.length)}, statistics)
