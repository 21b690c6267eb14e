"""Random curves: each level's prediction along a variable, with its own effects and traits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from countvi.arrays import Array, Codes
from countvi.data.notes import listed
from countvi.design import Curve
from countvi.errors import DataWarning, warn
from countvi.formula.formula import interaction_name
from countvi.memory import check_memory
from countvi.results.curves import bands
from countvi.results.curves.averages import averaged_level, term_effects
from countvi.results.curves.axes import Points, columns_of
from countvi.results.curves.bands import View, default_points, table
from countvi.results.curves.curves import Curves, named_random_curves
from countvi.results.fit import Fit
from countvi.terms.products.random_curves import CurveGrouping, RandomCurve

_DRAWS = 2_000  # puts a band's ends within about 0.06 sds
_MOST_DRAWN = 20_000_000  # effects at a time
_MOST_KINDS = 64  # of levels with the same traits, whose matrices are kept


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
        smooth = self.curve.as_smooth(self.name, self.grouping.part)
        return Curves(self.fit, smooth, smooth.curves)

    def means(self, view: View, points: Points, levels: Codes) -> Iterator[Array]:
        """For each of these levels, on the scale of the link."""
        for level, matrices in zip(levels, self._matrices(view, points, levels), strict=True):
            yield self._mean(level, *matrices)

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
        groupings, lineage = self.fit.design.groupings, self._lineage
        wanted = [levels[:0]] * len(groupings)
        step = _MOST_DRAWN // (_DRAWS * sum(groupings[group].width for group in lineage))
        for start in range(0, len(levels), step):
            some = levels[start : start + step]
            for group, codes in lineage.items():
                wanted[group] = np.unique(codes[some])
            drawn = self.fit.posterior.draw(_DRAWS, np.random.default_rng(0), wanted)
            for level, (shared, own) in zip(some, self._matrices(view, points, some), strict=True):
                values = drawn.dense @ shared.T
                for group, matrix in own.items():
                    at = wanted[group].searchsorted(lineage[group][level])
                    values += drawn.groups[group][..., at] @ matrix.T
                values += self._mean(level, shared, own) - values.mean(0)
                yield view.band_of_draws(self.common, values)

    def _matrices(
        self, view: View, points: Points, levels: Codes
    ) -> Iterator[tuple[Array, dict[int, Array]]]:
        """For each level: on the dense coefficients, and on its effects in each grouping."""
        common, (curve,), linear = self.common, self.common.chosen, replace(view, which="linear")
        traits = self._traits

        @lru_cache(_MOST_KINDS)
        def alike(level: int) -> tuple[Array, dict[int, Array]]:
            own = _OfLevel(self.fit, common.smooth, common.chosen, traits[level : level + 1])
            each = {g: linear.combination(replace(own, group=g), curve) for g in self._lineage}
            return view.combination(own, curve)(points), {g: f(points) for g, f in each.items()}

        first: dict[tuple[Any, ...], int] = {}
        for level in levels.tolist():
            kind = tuple(column.values[level] for column in traits.columns.values())
            yield alike(first.setdefault(kind, level))

    def _mean(self, level: int, shared: Array, own: dict[int, Array]) -> Array:
        dense, effects = self._mean_coefficients
        parts = (matrix @ effects[group][:, level] for group, matrix in own.items())
        return sum(parts, shared @ dense)

    @cached_property
    def _mean_coefficients(self) -> tuple[Array, dict[int, Array]]:
        """Internal: the dense ones, and in each grouping those of each level, (effects, levels)."""
        posterior, layout, found = self.fit.posterior, self.fit.design.layout, {}
        for group, codes in self._lineage.items():
            bases = (
                each.basis if each.copies == 1 else np.eye(each.copies)
                for each in layout.groups[group].covariances
            )
            means = [effect.mean[codes] for effect in posterior.group_effects(group)]
            found[group] = np.linalg.solve(block_diag(*bases), means)
        return posterior.dense_coefficients, found

    @cached_property
    def _lineage(self) -> dict[int, Codes]:
        """Each level's code in its own grouping, and in those that it is nested in."""
        groups = self.fit.design.layout.groups
        own = groups[self.group]
        parents = {at: codes for at, codes in own.within.items() if groups[at].part == own.part}
        return {self.group: np.arange(own.n_levels), **parents}

    @cached_property
    def _traits(self) -> Points:
        """By level, the columns that vary only between levels, as a subject's treatment does."""
        fit, along = self.fit, set(self.common.axes[0].columns)
        if (columns := fit.training.columns) is None:
            for effect in term_effects(fit, self.grouping.part):
                names = {name for v in effect.variables for name in columns_of(fit.design, v)}
                if names & along and (others := listed(sorted(names - along))):
                    warn(
                        f"These results hold no rows, so the curves of {self.name} are averaged "
                        f"over {others} even where a level has one value. For that, use predict().",
                        DataWarning,
                    )
                    break
            return Points(self.grouping.n_levels)
        codes = fit.own_rows().rows.groups[self.group].codes
        first = np.unique(codes, return_index=True)[1]
        variables = fit.design.predictors[self.grouping.part].variables
        names = {name for v in variables for name in columns_of(fit.design, v)} - along
        found = {name: columns[name].select(first) for name in sorted(names)}
        kept = {
            n: c for n, c in found.items() if np.array_equal(c.values[codes], columns[n].values)
        }
        return Points(len(first), kept)


@dataclass(frozen=True, eq=False)
class _OfLevel(Curves):
    """With a level's traits set. Given a `group`, its matrix is on the level's effects there."""

    traits: Points
    group: int | None = None

    def whole(self, curve: Curve, points: Points) -> Array:
        if self.group is None:
            return super().whole(curve, points | self.traits)
        return averaged_level(self.fit, self.group, points | self.traits, self._held)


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
