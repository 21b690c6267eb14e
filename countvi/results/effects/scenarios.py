"""A population's mean under each of several settings of some columns, from one set of draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array, Codes
from countvi.data.frames import as_frame
from countvi.memory import check_memory
from countvi.model.rows import Rows
from countvi.numerics.threads import numerics
from countvi.posterior.draws import Draws
from countvi.results.arguments import Seed
from countvi.results.effects import averages
from countvi.results.effects.averages import Weighted
from countvi.results.effects.estimability import (
    are_estimable,
    has_empty_cells,
    stood_in_for,
    strict_only_in,
)
from countvi.results.effects.population import Columns, Population
from countvi.results.effects.quantity import Quantity
from countvi.results.effects.variables import Usage
from countvi.results.fit import Fit
from countvi.results.prediction import numbers_a_draw

# Past so many predictions in all, the rows are sampled. docs/effects.md gives the error.
MOST_PREDICTIONS = 40_000_000
FEWEST_ROWS, FEWEST_ROWS_A_CELL = 2_000, 50
MOST_STRATA = 200
# Past so many drawn group effects, which take 8 bytes each, fewer draws are made.
MOST_EFFECTS, FEWEST_DRAWS = 40_000_000, 200


@dataclass(frozen=True, eq=False)
class Scenarios:
    fit: Fit
    usage: Usage
    population: Population
    quantity: Quantity
    extras: dict[str, Any]  # offset= and the like, as numbers or as the names of columns
    offsets: dict[int, float]  # by part, a value that replaces all of its offsets
    on_link_scale: bool

    def means(self, settings: Sequence[Columns], draws: int, seed: Seed) -> Array:
        """(draws, settings, cells), with NaN for what is not estimable."""
        size = len(settings) * len(self.population.labels)
        remedy = "Give fewer values in at= or by=, or take fewer draws."
        check_memory(32.0 * draws * size, f"A table of {size:,} means with {draws:,} draws", remedy)
        rng, whole, probe = np.random.default_rng(seed), self, self
        if strata := self._strata(settings):
            whole, probe = (
                replace(self, population=p) for p in (strata[0], strata[0].representatives)
            )
        with numerics():
            first = whole._rows(settings, 0)
            levels = self._levels([first[0]])
            groups = zip(levels, self.fit.design.layout.groups, strict=False)
            # One row of each stratum would number unseen levels in its own way.
            if strata and any(codes[-1] >= group.n_levels for codes, group in groups):
                strata, probe, first = None, self, self._rows(settings, 0)
                levels = self._levels([first[0]])
            for at in range(1, len(settings) * bool(self._moved_groups(settings))):
                levels = self._levels([probe._rows(settings, at)[0]], levels)
            drawn = self.fit.posterior.draw(self._count(draws, levels), rng, levels)
            means = whole._in_proportion(settings, drawn, first[0], strata[1]) if strata else None
            if means is None:
                means = self._each_in_turn(settings, drawn, None if strata else first)
            return _extended(means, draws, rng)

    def _each_in_turn(
        self, settings: Sequence[Columns], drawn: Draws, first: tuple[Rows | None, Array] | None
    ) -> Array:
        population, average = self.population, self._average(drawn, len(settings))
        out = np.full((len(drawn.dense), len(settings), len(population.labels)), np.nan)
        for at in range(len(settings)):
            rows, estimable = first if first and at == 0 else self._rows(settings, at)
            if rows is not None:
                means = average(Weighted(rows, population.weights, population.cells))
                out[:, at] = np.where(estimable, means, np.nan)
        return out

    def _strata(self, settings: Sequence[Columns]) -> tuple[Population, Any] | None:
        """A few sets of rows, in each of which every setting multiplies all means alike."""
        names, design = set(settings[0]), self.fit.design
        zero_part = [e for p in design.predictors if p.name == "zi" for e in p.expressions]
        if (
            len(settings) == 1
            or any(len(values) > 1 for values in settings[0].values())
            or has_empty_cells(self.usage)
            or self.on_link_scale
            or not self.quantity.is_proportional
            or names & set(self.usage.columns_of(zero_part))
        ):
            return None
        return self.population.stratified(self.usage.partners(names), MOST_STRATA)

    def _in_proportion(
        self, settings: Sequence[Columns], drawn: Draws, first: Any, shares: Any
    ) -> Array | None:
        """One row of each stratum shows how its mean follows from that under the first setting."""
        strata, probe = self.population, replace(self, population=self.population.representatives)
        base = self._average(drawn, 1)(Weighted(first, strata.weights, strata.cells))
        out = np.empty((len(drawn.dense), len(settings), shares.shape[1]))
        for at in range(len(settings)):
            rows = probe._rows(settings, at)[0]
            assert rows is not None
            values = self.quantity.of(self.quantity.predictors(drawn, rows))
            if at == 0:
                base /= values
            out[:, at] = (base * values) @ shares
        # Under a vague prior, draws may overflow or underflow.
        return out if (np.isfinite(out) & (out > 0)).all() else None

    def _average(self, drawn: Draws, n_settings: int) -> Callable[[Weighted], Array]:
        if self.on_link_scale or self.quantity.which == "linear":
            return partial(averages.on_link_scale, self.quantity, drawn)
        cost = len(drawn.dense) * n_settings
        cost *= 10 if self.quantity.integrated and not self.quantity.is_exponential else 1
        least = max(FEWEST_ROWS, FEWEST_ROWS_A_CELL * len(self.population.labels))
        if len(self.population) <= (size := max(MOST_PREDICTIONS // cost, least)):
            return partial(averages.exact, self.quantity, drawn)
        return averages.Subsampled(self.quantity, drawn, size)

    def _count(self, draws: int, levels: list[Codes]) -> int:
        groups = zip(levels, self.fit.design.layout.groups, strict=False)
        effects = sum(len(codes) * group.dimension for codes, group in groups)
        count = min(draws, max(MOST_EFFECTS // max(effects, 1), FEWEST_DRAWS))
        remedy = "Take fewer draws, or use random_effects='average'."
        check_memory(
            8.0 * count * numbers_a_draw(self.fit, levels), f"A set of {count:,} draws", remedy
        )
        return count

    def _levels(self, tables: list[Rows | None], known: Sequence[Codes] = ()) -> list[Codes]:
        for rows in filter(None, tables):
            codes = [np.unique(group.codes) for group in self.quantity.fitted(rows).groups]
            known = list(map(np.union1d, known, codes)) if known else codes
        return list(known)

    def _moved_groups(self, settings: Sequence[Columns]) -> list[str]:
        return [name for name in settings[0] if name in self.usage.grouping_columns]

    def _rows(self, settings: Sequence[Columns], at: int) -> tuple[Rows | None, Array]:
        """The rows under one setting, and which cells are estimable."""
        population = self.population
        columns, estimable = population.with_values(settings[at]), np.ones(len(population), bool)
        if has_empty_cells(self.usage):
            estimable = are_estimable(
                self.usage, self.quantity.parts_read, columns, len(population)
            )
            if not estimable.any():
                return None, estimable
            columns = stood_in_for(columns, estimable)
        # A model may read no column at all, and the rows still need a length.
        rows = self._encoded(columns or {"": pd.Series(np.zeros(len(population)))})
        offsets = [rows.offset, *rows.part_offsets]
        for part, value in self.offsets.items():
            offsets[part] = np.full(len(rows), value)
        rows = replace(rows, offset=offsets[0], part_offsets=tuple(offsets[1:]))
        rows = self._with_own_new_levels(rows, settings, at)
        return rows, np.logical_and.reduceat(estimable, population.starts)

    def _encoded(self, columns: Columns) -> Rows:
        design, usage = strict_only_in(self.fit.design, self.quantity.parts_read), self.usage
        kept = [design.groupings[at].name for at in usage.groups]
        rows = design.encode(columns, random_effects=kept, means_only=True, **self.extras).rows
        if not usage.integrated:
            return rows
        names = usage.columns_of(variable.expression for variable in usage.group_inputs)
        table = design.reader.read(as_frame(columns), names, {}, True)
        groups = {at: rows.groups[at] for at in usage.groups}
        groups |= {at: design.groupings[at].of_any_level(table) for at in usage.integrated}
        rows = replace(rows, groups=tuple(groups[at] for at in sorted(groups)))
        return design.keeping(rows, [design.groupings[at].name for at in groups])

    def _with_own_new_levels(self, rows: Rows, settings: Sequence[Columns], at: int) -> Rows:
        """Unseen levels are numbered afresh in each setting, but different ones share no effect."""
        groups, design = list(rows.groups), self.fit.design
        for place in self.usage.groups if self._moved_groups(settings) else ():
            group, codes = design.layout.groups[place], groups[place].codes
            if group.dependence is None and (new := codes >= group.n_levels).any():
                names = set(self.usage.columns_of(design.groupings[place].by)) & set(settings[0])
                keys = [[each[name].iloc[0] for name in names] for each in settings]
                shift = keys.index(keys[at]) << 32
                groups[place] = replace(groups[place], codes=codes.astype(np.int64) + new * shift)
        return replace(rows, groups=tuple(groups))


def _extended(means: Array, draws: int, rng: np.random.Generator) -> Array:
    """More draws, by a smoothed bootstrap that keeps their mean and their covariance."""
    if (count := len(means)) == draws:
        return means
    is_positive = not (means <= 0).any()
    values = (np.log(means) if is_positive else means).reshape(count, -1)
    away, extra = values - values.mean(0), draws - count
    noise = rng.standard_normal((extra, count)) @ away / np.sqrt(count)
    more = values.mean(0) + 0.8 * away[np.arange(extra) % count] + 0.6 * noise
    return np.vstack(
        [means, (np.exp(more) if is_positive else more).reshape(extra, *means.shape[1:])]
    )
