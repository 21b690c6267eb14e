"""Effects of time: `ar1(t)` and `rw(t)`, for one series or for one in each level of `by=`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array, Codes
from countvi.data.checks import check_labels
from countvi.data.levels import Levels
from countvi.data.notes import Notes, listed
from countvi.data.scope import option_value
from countvi.data.survey import Survey
from countvi.data.table import Table
from countvi.errors import DataError, FormulaError
from countvi.formula import Interaction, StructuredCall
from countvi.model.layout import GroupEffects, Series
from countvi.model.rows import Membership
from countvi.terms.groups import GroupTerm
from countvi.terms.structured.clock import REGULAR_SHARE, Clock, clock_of
from countvi.terms.variables import Values

MAX_WALK_GRID = 2_000_000  # the steps that a second-order walk may fill in between its times
MAX_WALK_CELLS = 60_000_000  # times × series, since each series' constraint is a dense column
# 20244, 202412, 2024366 and 20241231: what a year adds, and the last part's base and largest value.
_DATE_SPELLINGS = (10, 10, 4), (100, 100, 53), (1000, 1000, 366), (10_000, 100, 31)
# Gaps of so many steps, which are mostly this near to one length, are a coarser step in disguise.
_LONG_GAP, _NEARLY_EQUAL = 20, 0.15
_FEW_ODD = 20  # pairs, which seldom leave the sign of a clear correlation in doubt


@dataclass(frozen=True, eq=False)
class TimeEffect(GroupTerm):
    name: str
    by: Interaction  # the time, and then any series
    clock: Clock
    series_levels: Levels | None
    dependence: Series

    @property
    def n_levels(self) -> int:
        return len(self.dependence.steps)

    @property
    def effects(self) -> tuple[str, ...]:
        return ("Intercept",)

    @cached_property
    def levels(self) -> pd.Index:
        times = self.clock.index(self.dependence.steps).rename(self.by[0].name)
        if self.series_levels is None:
            return times
        series = self.series_levels.index[self.dependence.series].rename(self.by[1].name)
        return pd.MultiIndex.from_arrays([series, times])

    def memberships(self, values: Values, length: int) -> list[Membership]:
        return [Membership(self.codes(values), np.ones((1, length)))]

    def check(self, table: Table, values: Values, notes: Notes) -> None:
        if self.series_levels and (unseen := self._series(table)[1]):
            check_labels(self.by[1].name, unseen, notes, self.series_levels, "series")
        if self.clock.scale == "numbers" and self.codes(values).max() >= self.n_levels:
            fitted = self.clock.index(self.dependence.steps[self.dependence.fitted])
            _check_spelled_dates(self.name, np.union1d(fitted, table.numbers(self.by[0])), notes)

    def factor(self, within: dict[int, Codes]) -> GroupEffects:
        return GroupEffects(self.name, self.n_levels, (), dependence=self.dependence)

    def _codes(self, table: Table) -> Codes:
        places, times = pd.factorize(table.column(self.by[0]).plain().values)
        steps, (series, unseen) = self.clock.steps(times, self.name)[places], self._series(table)
        if unseen and self.dependence.order:
            raise DataError(
                f"{self.by[1].name!r} has the level {unseen[0]!r}, which the fit never saw, and a "
                f"random walk such as {self.name} needs fitted times to start from. Drop those "
                "rows, pass random_effects=False, or fit ar1(), which can start a new series."
            )
        codes = self.dependence.unseen_codes(series, steps)
        at = np.minimum(self._known.searchsorted(codes), self.n_levels - 1)
        return np.where(self._known[at] == codes, at, codes)

    @cached_property
    def _known(self) -> Codes:
        return self.dependence.unseen_codes(self.dependence.series, self.dependence.steps)

    def _series(self, table: Table) -> tuple[Codes, list[Any]]:
        if self.series_levels is None:
            return np.zeros(table.length, np.intp), []
        return self.series_levels.codes(*table.column(self.by[1]).factorized, self.by[1].name)


def time_effect(
    call: StructuredCall, survey: Survey, context: Mapping[str, Any], notes: Notes
) -> TimeEffect:
    name, kind, order = call.name, survey.kinds[call.variable], _order(call, context)
    seen, levels = survey.times[call.inputs], None
    if call.by:
        levels = Levels.sorted(seen, call.by.name)
        check_labels(call.by.name, levels.labels, notes)
    each = [seen[label] for label in levels.labels] if levels else list(seen.values())
    if max(map(len, each)) < (fewest := max(order + 1, 2)):
        where = f" in some level of {call.by.name!r}" if call.by else ""
        raise DataError(
            f"{name} needs {fewest} or more distinct times{where}, and {call.variable.name!r} has "
            f"only {max(map(len, each))}. Remove the term."
        )
    if (
        order == 2
        and levels
        and (lone := [label for label in levels.labels if len(seen[label]) < 2])
    ):
        notes.warn(
            f"In {name}, some series have one time and so no slope: {listed(map(repr, lone))}. "
            "Their predictions at other times take it as 0, and are too sure. Drop those rows, or "
            "use order=1 or (s(t) | g)."
        )
    distinct, places = np.unique(np.concatenate(each), return_inverse=True)
    clock = clock_of(distinct, kind.content, kind.zone, name)
    series = np.repeat(np.arange(len(each)), list(map(len, each)))
    steps = clock.steps(distinct, name)[places]
    _remark_on_steps(call, clock, distinct, np.diff(steps)[np.diff(series) == 0], notes)
    return TimeEffect(
        name, call.inputs, clock, levels, _laid_out(name, order, series, steps, clock)
    )


def _order(call: StructuredCall, context: Mapping[str, Any]) -> int:
    if call.function == "ar1":
        return 0
    order = 1 if call.option is None else option_value(call.option, context)
    if not isinstance(order, int | float) or order not in (1, 2):
        raise FormulaError(f"In {call.name}, order must be 1 or 2, not {order!r}.")
    return int(order)


def _laid_out(name: str, order: int, series: Codes, steps: Codes, clock: Clock) -> Series:
    # Two times can share a step, where a clock change repeats an hour.
    new = np.append(True, (np.diff(series) != 0) | (np.diff(steps) != 0))
    series, steps = series[new], steps[new]
    starts = np.flatnonzero(np.diff(series, prepend=-1))
    lengths = np.maximum.reduceat(steps, starts) - steps[starts] + 1
    size = int(lengths.sum()) if order == 2 else len(steps)
    if size - len(steps) > MAX_WALK_GRID:
        at = np.where(np.diff(series) == 0, np.diff(steps), 0).argmax()
        before, after = clock.index(steps[at : at + 2])
        raise DataError(
            f"{name} of order 2 needs every step of its range, and {size - len(steps):,} have no "
            f"rows, where the limit is {MAX_WALK_GRID:,}. The longest gap is from {before} to "
            f"{after}. Use coarser times, order=1, or a smooth."
        )
    if order and size * len(starts) > MAX_WALK_CELLS:
        raise DataError(
            f"{name} has {size:,} times in {len(starts):,} series, and the limit for their product "
            f"is {MAX_WALK_CELLS:,}. Use ar1() or a random curve, (s(t) | g), which have no limit."
        )
    if order < 2:
        return Series(name, order, series, steps, np.ones(size, bool))
    shifts = np.cumsum(lengths) - lengths - steps[starts]
    every, fitted = np.repeat(np.arange(len(starts)), lengths), np.zeros(size, bool)
    fitted[steps + shifts[series]] = True
    return Series(name, order, every, np.arange(size) - shifts[every], fitted)


def _remark_on_steps(
    call: StructuredCall, clock: Clock, times: Array, gaps: Codes, notes: Notes
) -> None:
    time, common = call.variable.text, int(np.gcd.reduce(gaps))
    if call.function == "ar1" and 0 < (odd := (gaps % 2).sum()) < min(_FEW_ODD, len(gaps) / 4):
        notes.warn(
            f"In {call.name}, only {odd} of the {len(gaps)} gaps are an odd number of steps, and "
            "only those tell a positive correlation from a negative one. The fit reports the "
            "likelier sign alone. If the times are meant to be two steps apart, count them in "
            "twos, and round the others."
        )
    if clock.scale != "numbers":
        notes.add(f"In {call.name}, a step is {clock.step_text}.")
        usual = np.median(gaps)
        if usual >= _LONG_GAP and np.mean(np.abs(gaps / usual - 1) < _NEARLY_EQUAL) > REGULAR_SHARE:
            notes.warn(
                f"The times of {call.name} are about {usual:,.0f} steps of {clock.step_text} "
                "apart, but its parameters and their priors are for one step. For months, convert "
                "them with .dt.to_period('M'), in the time zone that they were recorded in."
            )
        return
    _check_spelled_dates(call.name, times, notes)
    if common > 1 and call.function == "ar1":
        notes.warn(
            f"The times of {call.name} are all multiples of {common} apart, but its correlation "
            f"and that correlation's prior are for a step of 1. Write ar1({time} // {common})."
        )


def _check_spelled_dates(name: str, times: Array, notes: Notes) -> None:
    """Of sorted numbers that read as 202412 or the like, on both sides of a jump."""
    times = times.astype(float)
    for a_year, a_cycle, last in _DATE_SPELLINGS:
        if (
            1800 < times[0] // a_year <= times[-1] // a_year < 2200
            and times[0] // a_cycle != times[-1] // a_cycle
            and ((times % a_cycle >= 1) & (times % a_cycle <= last)).all()
        ):
            notes.warn(
                f"The times of {name}, such as {times[0]:.0f}, look like dates held as numbers, "
                "which jump at each new year or month. If so, convert them with pd.to_datetime."
            )
