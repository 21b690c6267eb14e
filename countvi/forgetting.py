"""How a stream discounts its old rows."""

from dataclasses import dataclass, replace
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.data.frames import as_frame
from countvi.data.notes import Notes
from countvi.errors import DataError
from countvi.model.rows import Rows

# In half-lives. The first leaves a thousandth of a weight, and the second less than its rounding.
_LONG_GAP, _TOTAL_GAP = 10, 53


@dataclass(frozen=True)
class Forgetting:
    half_life: float  # in rows, or in the units of `time`: days, for dates and durations
    time: str | None
    kind: str | None = None  # of that column, once it has been seen
    now: float = -np.inf  # the latest time so far

    @staticmethod
    def of(half_life: Any, time: Any) -> "Forgetting | None":
        if half_life is None:
            if time is not None:
                raise ValueError("time= says what half_life= is measured in. Give half_life= too.")
            return None
        if time is not None and not isinstance(time, str):
            raise TypeError(f"time must be the name of a column, not {type(time).__name__}.")
        is_duration = isinstance(half_life, timedelta | np.timedelta64)
        if is_duration and time is None:
            raise ValueError("A half_life that is a duration needs time=, the column of dates.")
        length = pd.Timedelta(half_life) / pd.Timedelta(days=1) if is_duration else half_life
        if (
            isinstance(length, bool)
            or not isinstance(length, Real)
            or not 0 < float(length) < np.inf
        ):
            raise ValueError(
                f"half_life must be a positive number, or a pandas.Timedelta, not {half_life!r}."
            )
        return Forgetting(float(length), time, "not numbers" if is_duration else None)

    def applied(
        self, data: Any, complete: Array, rows: Rows, notes: Notes
    ) -> tuple["Forgetting", float, Rows]:
        """After the `complete` rows of `data`: itself, the share of their weight that all earlier
        rows keep, and these rows with their own discounts."""
        weights = np.ones(len(rows)) if rows.weights is None else rows.weights
        if self.time is None:
            after, elapsed = self, weights.sum()
            ages = elapsed - np.cumsum(weights)
        else:
            kind, times = self._times(data, complete)
            self._check_gaps(times, notes)
            after = replace(self, kind=kind, now=max(self.now, float(times.max())))
            elapsed, ages = after.now - self.now, after.now - times
        discounted = replace(rows, weights=weights * 0.5 ** (ages / self.half_life))
        return after, float(0.5 ** (elapsed / self.half_life)), discounted

    def note(self, effective: float) -> str:
        unit = (
            "rows"
            if self.time is None
            else f"{'units' if self.kind == 'numbers' else 'days'} of {self.time!r}"
        )
        return (
            f"A row's weight halves every {self.half_life:g} {unit}, so the rows so far count as "
            f"{effective:,.0f}."
        )

    def _check_gaps(self, times: Array, notes: Notes) -> None:
        """One mistyped time can wipe out all other rows, and that cannot be undone."""
        is_update = np.isfinite(self.now)
        onward = np.sort(np.append(times[times > self.now], [self.now] * int(is_update)))
        gap = np.diff(onward).max(initial=0) / self.half_life
        jump = f"{self.time!r} jumps ahead by {gap:,.0f} half-lives, so the rows before that"
        if is_update and gap > _TOTAL_GAP:
            raise DataError(
                f"{jump} would lose all of their weight. Correct the latest time; if it is right, "
                "start a new stream."
            )
        if gap > _LONG_GAP:
            notes.warn(f"{jump} keep next to no weight. Check the earliest and latest times.")
        if (age := (self.now - times.max()) / self.half_life) > _LONG_GAP:
            notes.warn(
                f"Rows came {age:,.0f} half-lives behind the latest {self.time!r} so far, so they "
                "have next to no weight. If that latest time was a slip, start the stream again."
            )

    def _times(self, data: Any, complete: Array) -> tuple[str, Array]:
        assert self.time is not None
        values = as_frame(data).read(self.time).to_pandas()[complete]
        if values.isna().any():
            raise DataError(
                f"{self.time!r} is missing in some rows, so their age is unknown. Fill it."
            )
        if values.dtype.kind in "Mm":
            kind = (
                "durations"
                if values.dtype.kind == "m"
                else "dates with a time zone"
                if values.dt.tz
                else "dates"
            )
            origin = pd.Timedelta(0) if kind == "durations" else pd.Timestamp(0, tz=values.dt.tz)
            values = (values - origin) / pd.Timedelta(days=1)
        elif values.dtype.kind in "iuf" and np.isfinite(values).all():
            kind = "numbers"
        else:
            raise DataError(
                f"time={self.time!r} must hold finite numbers or dates. Convert it with "
                "pandas.to_numeric or pandas.to_datetime."
            )
        if self.kind not in (None, kind) and (self.kind != "not numbers" or kind == "numbers"):
            wanted = "dates" if self.kind == "not numbers" else self.kind
            raise DataError(
                f"{self.time!r} holds {kind}, where half_life= needs {wanted}. Convert it."
            )
        return kind, values.to_numpy(float)
