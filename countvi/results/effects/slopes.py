"""The short steps that a slope is taken over, and the jumps that would make it meaningless."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.data.column import MICROSECONDS_A_DAY, to_column
from countvi.data.column_summary import ColumnSummary
from countvi.data.frames import as_frame
from countvi.data.scope import as_numbers
from countvi.formula import Expression
from countvi.results.effects.population import Columns, taken
from countvi.results.effects.variables import Usage

# Of a slope's difference, as a share of the column's range: its error, and rounding's, are 1e-10.
_STEP = 1e-6
# A jump is this share of a transform's range, left in a stretch after so many halvings.
_JUMP, _HALVINGS = 1e-3, 36
_STRETCHES, _ROWS_A_STRETCH = 128, 4


def either_side(
    name: str, seen: ColumnSummary, values: pd.Series
) -> tuple[pd.Series, pd.Series, float]:
    """Values a short step apart about each of these, and that step (in days, for time).

    They stay inside the data's range where the value does, since a transform may end there.
    """
    assert seen.moments is not None
    (low, _, high), x = seen.moments, as_numbers(to_column(values, name), name)
    step = _STEP * (high - low or 1 + abs(low))
    if low > 0:  # a logarithm bends sharply near zero
        step = max(min(step, 100 * _STEP * low), step / 1000)
    step = max(step, _STEP**2 * max(abs(low), abs(high)))
    # With a step and a start that floats, or microseconds, hold exactly, every step is the same.
    unit = 1 / MICROSECONDS_A_DAY if seen.kind in ("dates", "durations") else 0.0
    step = max(round(step / unit), 2) * unit if unit else 2.0 ** np.floor(np.log2(step))
    start = x - step / 2
    start = np.where((low <= x) & (x <= high), np.clip(start, low, max(high - step, low)), start)
    if not unit:
        return pd.Series(start), pd.Series(start + step), step
    below = seen.series(start)
    return below, below + pd.Timedelta(microseconds=round(step / unit)), step


def jumping_transform(usage: Usage, name: str, seen: ColumnSummary, rows: Columns) -> str | None:
    """One that is not continuous in the column, as floor(x) and I(x > 0) are not."""
    assert seen.moments is not None
    ends = np.linspace(seen.moments[0], seen.moments[-1], _STRETCHES + 1).repeat(_ROWS_A_STRETCH)
    low, high, rng = ends[:-_ROWS_A_STRETCH], ends[_ROWS_A_STRETCH:], np.random.default_rng(0)
    for expression, period in _transforms(usage, name):
        names = usage.columns_of([expression])
        others = {n: rows[n].iloc[rng.integers(len(rows[n]), size=len(low))] for n in names}
        others = taken(others, np.tile(np.arange(len(low)), 3))
        places, width = np.array([low, (low + high) / 2, high]), 0.0
        for _ in range(_HALVINGS):
            frame = as_frame(others | {name: seen.series(places.ravel())})
            table = usage.design.reader.read(frame, names, {}, True)
            values: Array = table.numbers(expression).reshape(-1, *places.shape).astype(float)
            changes, width = np.diff(values, axis=1), width or np.ptp(values)
            changes = changes if period is None else (changes + period / 2) % period - period / 2
            left, right = np.abs(changes).max(0)
            start, end = np.where(left >= right, places[:2], places[1:])
            places = np.array([start, (start + end) / 2, end])
        if np.abs(changes).max() > _JUMP * width:
            return expression.name
    return None


def _transforms(usage: Usage, name: str) -> Iterator[tuple[Expression, float | None]]:
    """With the period of any cyclic smooth of it, at which it may wrap round."""
    design = usage.design
    periods = {v.name: p for s in design.smooths for v, p in zip(s.axes, s.periods, strict=True)}
    variables = [v for p in design.predictors for v in p.without_random_effects.variables]
    variables += [v for at in usage.groups for v in design.groupings[at].inputs]
    found = {v.expression: periods.get(v.name) for v in variables}
    for expression in [*found, *(offset for p in design.predictors for offset in p.offsets)]:
        if not expression.is_column and name in usage.columns_of([expression]):
            yield expression, found.get(expression)
