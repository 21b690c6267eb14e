"""The short steps that a slope is taken over, and the jumps that would make it meaningless."""

from collections.abc import Callable, Iterator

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
# A step so many times longer changes a transform about so many times more, if it has a slope. A
# square root at zero changes by the root of that, and the limit lies between the two.
_LONGER, _LEAST_GROWTH = 64, 16
_COMMONEST = 256  # of the rows' values, which are tried along with the two ends


def either_side(
    name: str, seen: ColumnSummary, values: pd.Series, stretch: int = 1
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
    step *= stretch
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
    low, high = ends[:-_ROWS_A_STRETCH], ends[_ROWS_A_STRETCH:]
    for expression, period in _transforms(usage, name):
        along = _along(usage, expression, name, rows, len(low))
        places, width = np.array([low, (low + high) / 2, high]), 0.0
        for _ in range(_HALVINGS):
            values = along(seen.series(places.ravel()))
            changes, width = _changes(values, period), width or np.ptp(values)
            left, right = changes
            start, end = np.where(left >= right, places[:2], places[1:])
            places = np.array([start, (start + end) / 2, end])
        if changes.max() > _JUMP * width:
            return expression.name
    return None


def steep_transform(usage: Usage, name: str, seen: ColumnSummary, rows: Columns) -> str | None:
    """One that has no slope at a row's value, as sqrt(x) and I(x == 0) at 0; and where."""
    values = rows[name]
    for expression, period in _transforms(usage, name):
        ends = values.iloc[[values.argmin(), values.argmax()]]
        some = pd.concat([ends, values.value_counts().index[:_COMMONEST].to_series()])
        along = _along(usage, expression, name, rows, len(some))
        sides = (either_side(name, seen, some, stretch) for stretch in (1, _LONGER))
        short, long = (along(pd.concat([below, some, above])) for below, above, _ in sides)
        least = _LEAST_GROWTH * _changes(short, period).max(0) - _STEP**2 * np.abs(short).max()
        if _changes(long, period).max() < least.max():
            return f"{expression.name} is a step or is vertical at {some.iloc[least.argmax()]}"
    return None


def _along(
    usage: Usage, expression: Expression, name: str, rows: Columns, count: int
) -> Callable[[pd.Series], Array]:
    """From 3 × count values of the column to the transform, (its columns, 3, count).
    Its other columns are drawn from the rows, and are the same in each three."""
    names, rng = usage.columns_of([expression]), np.random.default_rng(0)
    others = {n: rows[n].iloc[rng.integers(len(rows[n]), size=count)] for n in names}
    others = taken(others, np.tile(np.arange(count), 3))

    def along(values: pd.Series) -> Array:
        frame = as_frame(others | {name: values.reset_index(drop=True)})
        table = usage.design.reader.read(frame, names, {}, True)
        return table.numbers(expression).reshape(-1, 3, count).astype(float)

    return along


def _changes(values: Array, period: float | None) -> Array:
    """From each of those three to the next, the largest among the transform's columns."""
    changes = np.diff(values, axis=1)
    changes = changes if period is None else (changes + period / 2) % period - period / 2
    return np.abs(changes).max(0)


def _transforms(usage: Usage, name: str) -> Iterator[tuple[Expression, float | None]]:
    """With the period of any cyclic smooth of it, at which it may wrap round."""
    design = usage.design
    periods = {v.name: p for s in design.smooths for v, p in zip(s.axes, s.periods, strict=True)}
    variables = [v for p in design.predictors for v in p.without_random_effects.variables]
    variables += usage.group_inputs
    found = {v.expression: periods.get(v.name) for v in variables}
    for expression in [*found, *(offset for p in design.predictors for offset in p.offsets)]:
        if not expression.is_column and name in usage.columns_of([expression]):
            yield expression, found.get(expression)
