"""Counts times in whole steps, whether they are numbers, durations or dates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array, Codes
from countvi.data.column import dates
from countvi.errors import DataError

HOUR = 3_600_000_000  # microseconds
DAY = 24 * HOUR
MAX_STEPS = 2**31 - 1  # from the first time, which is what a code can hold
# Where this share of the times keeps to a step, the others are slips, not a finer step.
REGULAR_SHARE = 0.75
_FEWEST_REGULAR = 4  # gaps: fewer agree by chance
_MONTH_END = 31
_UNITS = {"week": 7 * DAY, "day": DAY, "hour": HOUR, "minute": HOUR // 60, "second": HOUR // 3600}


@dataclass(frozen=True)
class Clock:
    """Times are as a `Column` holds them: numbers, days for durations, microseconds for dates."""

    scale: str  # "numbers", "durations", "elapsed", "local" (the wall clock) or "months"
    origin: int
    step: int  # 1 for numbers, months for "months", and otherwise microseconds
    zone: str | None = None
    day: int = 0  # of the month; a shorter month has its last day
    time_of_day: int = 0

    def steps(self, times: Array, name: str) -> Codes:
        steps = np.rint((self._ticks(times) - self.origin) / self.step)
        if (far := np.abs(steps) > MAX_STEPS).any():
            raise DataError(
                f"In {name}, the time {self.text(times[far][0])} is over {MAX_STEPS:,} steps from "
                f"the first, {self.index(np.zeros(1, int))[0]}. Correct it, or use coarser times."
            )
        if (off := ~self._keeps(times)).any():
            raise DataError(
                f"In {name}, the time {self.text(times[off][0])} is not a whole number of steps of "
                f"{self.step_text} from {self.index(np.zeros(1, int))[0]}. Correct that time."
            )
        return steps.astype(np.int64)

    def index(self, steps: Codes) -> pd.Index:
        """The times of these steps, as the data had them."""
        return self._shown(self._times(steps))

    def text(self, time: Any) -> str:
        return str(self._shown(np.array([time]))[0]).removesuffix(" 00:00:00")

    @property
    def step_text(self) -> str:
        if self.scale == "numbers":
            return "1"
        units = {"year": 12, "month": 1} if self.scale == "months" else _UNITS | {"microsecond": 1}
        unit = next(unit for unit, size in units.items() if self.step % size == 0)
        count = self.step // units[unit]
        return f"{count} {unit}{'s' * (count > 1)}"

    def _shown(self, times: Array) -> pd.Index:
        if self.scale == "durations":
            return pd.TimedeltaIndex(self._ticks(times).view("m8[us]"))
        return pd.Index(times) if self.zone is None else dates(times, self.zone)

    def _keeps(self, times: Array) -> Array:
        ticks = self._ticks(times)
        if self.scale not in ("local", "months"):
            return (ticks - self.origin) % self.step == 0
        steps = np.rint((ticks - self.origin) / self.step).astype(np.int64)
        # The second test is for an hour that a clock change skips.
        return (self._wall(steps) == _local(times, self.zone)) | (self._times(steps) == times)

    def _ticks(self, times: Array) -> Array:
        if self.scale == "durations":
            return np.rint(times * DAY).astype(np.int64)
        if self.scale == "numbers":
            return times if times.dtype == np.int64 else times.astype(float)
        ticks = times if self.scale == "elapsed" else _local(times, self.zone)
        return _months(ticks) if self.scale == "months" else ticks

    def _wall(self, steps: Codes) -> Array:
        ticks = self.origin + self.step * steps.astype(np.int64)
        if self.scale != "months":
            return ticks
        last = _month_starts(ticks + 1) - DAY
        return np.minimum(_month_starts(ticks) + (self.day - 1) * DAY, last) + self.time_of_day

    def _times(self, steps: Codes) -> Array:
        ticks = self._wall(steps)
        if self.scale in ("local", "months") and self.zone:
            first = np.ones(len(ticks), bool)
            index: Any = dates(ticks, "").tz_localize(self.zone, first, "shift_forward")
            return np.asarray(index.as_unit("us").asi8)
        return ticks / DAY if self.scale == "durations" else ticks


def clock_of(times: Array, content: str, zone: str | None, name: str) -> Clock:
    """The coarsest clock that the sorted distinct `times` keep to; for numbers, the step is 1."""
    if content == "numbers":
        if (fractional := times % 1 != 0).any():
            raise DataError(
                f"In {name}, the time {times[fractional][0]} is not a whole number of steps. Give "
                "dates or whole numbers, such as np.rint(12 * year) for months held as fractions."
            )
        return Clock("numbers", int(times[0]), 1)
    candidates = _candidates(times, content, zone)
    for clock, _ in candidates:
        if clock._keeps(times).all():
            return clock
    for clock, strays in candidates:
        if strays is not None:
            raise _no_common_step(name, clock, strays)
    # Visits on any days, or in any hours, have that step even if no two are adjacent.
    scales = ["durations"] if zone is None else ["local", "elapsed"]
    for unit, scale in [(DAY, scales[0]), (HOUR, scales[-1]), (0, scales[-1])]:
        ticks = Clock(scale, 0, 1, zone)._ticks(times)
        step = int(np.gcd.reduce(gaps := np.diff(ticks)))
        if step and (step % unit == 0 if unit else np.mean(gaps == step) > 1 - REGULAR_SHARE):
            return Clock(scale, int(ticks[0]), step, zone)
    clock = candidates[-1][0]
    raise _no_common_step(name, clock, times[~clock._keeps(times)])


def _candidates(times: Array, content: str, zone: str | None) -> list[tuple[Clock, Array | None]]:
    """A clock on each scale with the commonest gap as its step, and any times that slip from it."""
    clocks = [Clock("durations" if content == "durations" else "elapsed", 0, 1, zone)]
    if zone is not None:
        wall = _local(times, zone)
        days = (wall - _month_starts(_months(wall))) // DAY + 1
        for day in (_MONTH_END, _commonest(days)):
            clocks.insert(-1, Clock("months", 0, 1, zone, day, _commonest(wall % DAY)))
        clocks.insert(-1, Clock("local", 0, 1, zone))
    found = []
    for clock in clocks:
        ticks = clock._ticks(times)
        if not (gaps := np.diff(ticks))[gaps > 0].size:
            continue
        step = int(np.gcd.reduce(gaps)) if clock.scale == "months" else _commonest(gaps[gaps > 0])
        if clock.scale == "local" and step <= HOUR:
            continue  # hours pass evenly through a clock change, while days follow the wall clock
        origin = int(ticks[(ticks % step == _commonest(ticks % step)).argmax()])
        clock = Clock(clock.scale, origin, step, zone, clock.day, clock.time_of_day)
        kept = clock._keeps(times)
        regular = kept if clock.scale == "months" else gaps % step == 0
        usual = kept.sum() if clock.scale == "months" else (gaps == step).sum()
        slips = regular.mean() >= REGULAR_SHARE and usual >= max(_FEWEST_REGULAR, len(gaps) / 2)
        found.append((clock, times[~kept] if slips else None))
    return found


def _no_common_step(name: str, clock: Clock, strays: Array) -> DataError:
    return DataError(
        f"The times of {name} are on no common step: {clock.text(strays[0])} is off the usual one "
        f"of {clock.step_text}. Correct it, round the times, as with .dt.floor('h') or "
        ".dt.to_period('W'), or give whole numbers of steps."
    )


def _local(times: Array, zone: str | None) -> Array:
    index: Any = dates(times, zone or "")
    return np.asarray(index.tz_localize(None).asi8)


def _months(microseconds: Array) -> Array:
    return microseconds.view("M8[us]").astype("M8[M]").view(np.int64)


def _month_starts(months: Array) -> Array:
    return months.view("M8[M]").astype("M8[us]").view(np.int64)


def _commonest(values: Array) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])
