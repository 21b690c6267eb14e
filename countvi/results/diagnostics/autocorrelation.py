"""The autocorrelation that a model leaves in time.

Residuals from a fitted path are negatively correlated even if the model is right. Given one draw
from the posterior they are independent, and so are that path's innovations.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from countvi.arrays import Array, Codes
from countvi.data.column import Column
from countvi.data.frames import as_frame
from countvi.errors import DataError
from countvi.model.layout import Series
from countvi.model.rows import Rows
from countvi.results.fit import Fit, Selection, weights_of
from countvi.terms.structured.clock import MAX_STEPS, clock_of
from countvi.terms.structured.series import TimeEffect

MOST_LAGS = 36
_MOST_ROWS = 10_000
_DRAWS = 10  # their mean is steadier than one, and no more variable
_FEWEST_PAIRS = 5
_TAIL = 1e-12


@dataclass(frozen=True)
class Timeline:
    """Where each row lies in time. The rows of different series are too far apart to pair."""

    name: str
    step: str
    places: Codes
    group: int | None = None  # the effect of that time, among the groupings

    @classmethod
    def of(cls, fit: Fit, data: Any, target: Selection, time: str | None) -> "Timeline | None":
        """By the column `time`; or else by the model's series, or its only column of dates."""
        for at, (term, group) in enumerate(
            zip(fit.design.groupings, target.rows.groups, strict=True)
        ):
            if isinstance(term, TimeEffect) and time in (None, term.by[0].name):
                # A forecast's errors go together by right, so other rows get no panel unasked.
                if data is not None and time is None:
                    return None
                places = term.dependence.unseen_codes(term.dependence.series, term.dependence.steps)
                own = places[np.minimum(group.codes, term.n_levels - 1)]
                own = np.where(group.codes < term.n_levels, own, group.codes)
                return cls(term.by[0].name, term.clock.step_text, own, at)
        if time is not None:
            return cls._of_column(time, _column(fit, data, target, time))
        seen = fit.design.columns_seen
        dated = [name for name in seen if seen[name].content.startswith("dates")]
        try:
            return cls.of(fit, data, target, dated[0]) if len(dated) == 1 else None
        except DataError:  # they are on no common step
            return None

    @classmethod
    def _of_column(cls, name: str, column: Column) -> "Timeline":
        times, places = np.unique(column.values, return_inverse=True)
        if column.content in ("text", "booleans") or len(times) < 2:
            raise DataError(f"time={name!r} must hold two or more whole numbers or dates.")
        clock = clock_of(times, column.content, column.zone, f"time={name!r}")
        return cls(name, clock.step_text, clock.steps(times, f"time={name!r}")[places])


@dataclass(frozen=True)
class Autocorrelation:
    lags: Array
    values: Array
    pairs: Array  # of times, at each lag


def autocorrelations(
    fit: Fit, rows: Rows, timeline: Timeline, rng: np.random.Generator
) -> dict[str, Autocorrelation]:
    """Of the counts' quantile residuals, and of the innovations of any effect of time."""
    posterior, order = fit.posterior, np.argsort(timeline.places, kind="stable")
    at = order[weights_of(rows)[order] > 0][-_MOST_ROWS:]
    rows, levels = rows[at], [np.unique(group.codes[at]) for group in rows.groups]
    if (group := timeline.group) is not None:
        known = np.arange(posterior.layout.groups[group].n_levels)[-_MOST_ROWS:]
        levels[group] = np.union1d(levels[group], known)
    drawn = posterior.draw(_DRAWS, rng, levels)
    trials = np.ones(len(rows)) if rows.trials is None else rows.trials
    given = trials, drawn.linear(rows), drawn.log_kappa
    below, upto = (posterior.likelihood.cdf(y, *given) for y in (rows.y - 1, rows.y))
    uniform = np.clip(below + rng.random(below.shape) * (upto - below), _TAIL, 1 - _TAIL)
    found = {"residuals": _autocorrelation(timeline.places[at], ndtri(uniform))}
    if group is not None and isinstance(times := posterior.layout.groups[group].dependence, Series):
        paths = drawn.groups[group][:, 0, levels[group].searchsorted(known)]
        rho = 1.0 if times.order else drawn.corr[:, [posterior.pair_names.index(times.name)]]
        found[f"innovations of {times.name}"] = _autocorrelation(*_innovations(times, paths, rho))
    return {name: each for name, each in found.items() if len(each.lags)}


def _innovations(times: Series, paths: Array, rho: Array | float) -> tuple[Codes, Array]:
    """Of `paths` over the last levels: their places, and their values up to a common scale."""
    series, steps = times.series[-paths.shape[1] :], times.steps[-paths.shape[1] :]
    back = max(times.order, 1)
    later = np.flatnonzero(series[back:] == series[:-back]) + back
    gaps = steps[later] - steps[later - 1]
    if times.order:
        values = np.diff(paths, back)[:, later - back] / np.sqrt(gaps)
    else:
        values = paths[:, later] - rho**gaps * paths[:, later - 1]
        values /= np.sqrt(np.maximum(1 - rho ** (2 * gaps), _TAIL))
    return times.unseen_codes(series[later], steps[later]), values


def _autocorrelation(places: Codes, values: Array) -> Autocorrelation:
    """Of each time's `values` (draws, sorted places) taken together, averaged over the draws."""
    times, first, counts = np.unique(places, return_index=True, return_counts=True)
    sums, gaps = np.add.reduceat(values, first, axis=1) / np.sqrt(counts), np.diff(times)
    sums /= np.sqrt(np.sum(sums**2, axis=1, keepdims=True) / max(len(times), 1))
    unit, found = max(int(np.gcd.reduce(gaps[gaps <= MAX_STEPS])), 1), list[Any]()
    for lag in unit * np.arange(1, min(MOST_LAGS, max(len(times) // 4, 1)) + 1):
        _, early, late = np.intersect1d(times + lag, times, True, True)
        if len(early) >= _FEWEST_PAIRS:
            found.append((lag, np.mean(sums[:, early] * sums[:, late]), len(early)))
    return Autocorrelation(*np.reshape(found, (-1, 3)).T)


def _column(fit: Fit, data: Any, target: Selection, name: str) -> Column:
    if data is not None:
        column = as_frame(data).read(name)
        if column.missing is not None and column.missing[target.complete].any():
            raise DataError(f"time={name!r} has missing values. Drop those rows.")
        return column.select(target.complete).plain()
    if name not in (columns := fit.training.columns or {}):
        raise DataError(f"The model does not read {name!r}. Pass the rows that hold it as data=.")
    return columns[name].plain()
