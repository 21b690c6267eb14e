"""Fitting in real time, as rows arrive."""

import re
import threading
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import repeat
from os import PathLike
from typing import Any

from countvi.arrays import State
from countvi.data.notes import Notes
from countvi.data.table import describe_missing
from countvi.design import Design, Training, is_dask, learn
from countvi.errors import ConvergenceWarning, DataError, warn
from countvi.families import FAMILIES, Family
from countvi.fitting import reported
from countvi.forgetting import Forgetting
from countvi.inference.convex.stream import ConvexStream
from countvi.inference.online.stream import RefinedStream
from countvi.inference.settings import MAX_ITER
from countvi.io import archive
from countvi.io.design import design_from_state, design_to_state
from countvi.io.posterior import Codec
from countvi.io.streams import sums_from_state, sums_to_state
from countvi.model.partitions import InMemory
from countvi.numerics.threads import numerics
from countvi.options import likelihood_of, settings_of
from countvi.priors import Priors
from countvi.results import Results
from countvi.terms.groups import refuse_structured

_METHODS: dict[str, type[RefinedStream | ConvexStream]] = {
    "refined": RefinedStream,
    "convex": ConvexStream,
}
# Each factor of ten below this would cost four more sets of sums.
_SMALLEST_KAPPA = 1e-3
_UNCONVERGED = (
    "Some of the stream's rows were absorbed before their fit had converged, and their sums cannot "
    "be redone. Start again with a longer warm-up, a higher max_iter or the default priors."
)
_NO_STRUCTURE = (
    "Fit all rows with glmm; or in a stream, follow a drift with half_life=, and a map with "
    "s(x, y) or (1 | area)."
)
_MOST_NOTES = 50  # a stream must not grow with its rows
_MORE_NOTES = "Later updates gave more warnings like these, about other values."
_QUOTED = re.compile(r"(?<!^)'.*'|\d[\d.e+-]*|-")
_HELD_KAPPA = (
    "Algorithm 2 holds κ near its warm-up value, so do not rely on its posterior of κ. The default "
    "method learns κ as the rows arrive."
)


@dataclass(frozen=True)
class _Moment:
    """All that a stream knows. An update builds a new one, so it is all or nothing."""

    design: Design
    sums: RefinedStream | ConvexStream
    missing: str
    dropped: dict[str, int]
    n_dropped: int
    notes: tuple[str, ...]
    nobs: float
    forgetting: Forgetting | None


_MOMENT = Codec(_Moment, "missing dropped n_dropped notes nobs")
_FORGETTING = Codec(Forgetting, "half_life time kind now")


class Stream:
    """A fit that grows with the data. It keeps sums and no rows. `online` and `load` make one."""

    def __init__(self, moment: _Moment) -> None:
        self._now = moment
        self._updating = threading.RLock()  # readers need none, since a moment never changes

    def __reduce__(self) -> tuple[Any, ...]:
        return Stream, (self._now,)

    def __repr__(self) -> str:
        return f"<countvi.Stream {self._now.design.formula!r}, {self.nobs:,} observations>"

    @property
    def nobs(self) -> float:
        """The number of observations so far, the warm-up included."""
        total = self._now.nobs
        return int(total) if total.is_integer() else total

    def update(
        self,
        rows: Any,
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        trials: Any = None,
    ) -> None:
        """Learn from more rows. After an error or Ctrl-C, the stream is as it was before.

        Updates from several threads take turns. Their warnings join the summary's notes.

        Parameters
        ----------
        rows
            One row as a dict, or a frame of any size. New levels of a grouping factor join the
            model.
        offset, exposure, weights, trials
            For these rows, where the warm-up had an array. A column name carries over by itself.
        """
        extras = {"offset": offset, "exposure": exposure, "weights": weights, "trials": trials}
        with self._updating:
            self._update(rows, extras)

    def _update(self, rows: Any, extras: dict[str, Any]) -> None:
        now = self._now
        design, encoded = now.design.extended(_in_memory(rows), missing=now.missing, **extras)
        sums, forgetting, new, of_time = now.sums, now.forgetting, encoded.rows, Notes()
        if forgetting and len(new):
            assert isinstance(sums, RefinedStream)
            forgetting, share, new = forgetting.applied(rows, encoded.complete, new, of_time)
            sums = sums.discounted(share)
        with numerics():
            if design.layout is not now.design.layout:
                sums = sums.grown(design.layout)
            if len(new):
                sums = sums.updated(new)
        if now.sums.converged and not sums.converged:
            warn(_UNCONVERGED, ConvergenceWarning)
        dropped = dict(Counter(now.dropped) + Counter(encoded.dropped))
        n_dropped = now.n_dropped + encoded.n_dropped
        notes = _noted(now.notes, (*encoded.notes, *of_time.sentences))
        if encoded.n_dropped:
            earlier = describe_missing(now.dropped, now.n_dropped, "drop")
            notes = (
                describe_missing(dropped, n_dropped, "drop"),
                *(n for n in notes if n != earlier),
            )
        totals = dropped, n_dropped, notes, now.nobs + encoded.rows.total
        self._now = _Moment(design, sums, now.missing, *totals, forgetting)

    def result(self) -> Results:
        """The posterior as of now. Later updates do not change it."""
        now = self._now
        with numerics():
            posterior = now.sums.posterior()
        if not now.sums.converged:
            messages = (*posterior.record.warnings, _UNCONVERGED)
            record = replace(posterior.record, converged=False, warnings=messages)
            posterior = replace(posterior, record=record)
        notes = now.notes + ((now.forgetting.note(now.sums.n_rows),) if now.forgetting else ())
        totals = now.nobs, now.dropped, now.n_dropped, notes
        return reported(
            Training(now.design, None, None, *totals, {}, forgets=bool(now.forgetting)), posterior
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the stream to one file, atomically. After `load`, it goes on bit for bit."""
        now = self._now
        state = _MOMENT.write(now) | sums_to_state(now.sums)
        state["design"] = design_to_state(now.design)
        state["forgetting"] = now.forgetting and _FORGETTING.write(now.forgetting)
        archive.write(path, "stream", state)


def online(
    formula: str,
    warmup: Any,
    *,
    ranges: Mapping[str, Any] | None = None,
    family: str | Family = "negbin",
    method: str = "refined",
    priors: Priors | None = None,
    offset: Any = None,
    exposure: Any = None,
    weights: Any = None,
    trials: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    max_iter: int = MAX_ITER,
    half_life: Any = None,
    time: str | None = None,
    zi: None = None,
    hurdle: None = None,
    dispersion: None = None,
    truncated: bool = False,
) -> Stream:
    """Start a real-time fit from a batch of warm-up rows.

    Parameters
    ----------
    formula
        As in `glmm`.
    warmup
        The first rows. They settle the knots, the scalings, the default priors and the levels of
        fixed factors. `check_warmup` judges whether they are enough.
    ranges
        For the variable of a smooth, the ``(low, high)`` that later rows will cover.
    method
        ``"refined"`` learns κ and the variances as rows arrive. ``"convex"`` is Algorithm 2 of
        Murru and Wand (2026).
    half_life
        To follow a drifting process: a row's weight halves with every so many later rows.
    time
        A column of numbers or dates. `half_life` is then in its units: for dates, days or a
        ``pandas.Timedelta``. Ages count from the latest time so far, so rows may come late.
    family, priors, offset, exposure, weights, trials, missing, context, max_iter
        As in `glmm`. The family must be log-concave: Negative Binomial, Poisson or binomial.
    zi, hurdle, dispersion, truncated
        Refused: only `glmm` fits these.
    """
    likelihood = likelihood_of(family, method, truncated, zi, hurdle, dispersion)
    if not likelihood.is_log_concave:
        names = ", ".join(repr(name) for name, each in FAMILIES.items() if each.is_log_concave)
        raise ValueError(
            f"A stream never sees a row again, which is safe only with the families {names}, and "
            "without zi=, hurdle=, dispersion= or truncated=. Fit this model with glmm."
        )
    settings = settings_of(likelihood, method, priors, max_iter)
    if method not in _METHODS:
        raise ValueError(
            "method='exact' reads every row thousands of times, and a stream sees each once. Leave "
            "method= out, or fit all rows with glmm."
        )
    if (forgetting := Forgetting.of(half_life, time)) and method != "refined":
        raise ValueError("method='convex' cannot forget. Leave out method=, or half_life=.")
    settings = replace(settings, smallest_kappa=_SMALLEST_KAPPA)
    training = learn(
        formula,
        _in_memory(warmup),
        offset=offset,
        exposure=exposure,
        weights=weights,
        trials=trials,
        likelihood=likelihood,
        missing=missing,
        context=context,
        ranges=ranges,
        streaming=True,
    )
    assert isinstance(training.rows, InMemory)
    design = training.design
    refuse_structured(design.layout.groups, "A stream", _NO_STRUCTURE)
    rows, of_time = training.rows.part, Notes()
    if forgetting:
        assert training.complete is not None
        forgetting, _, rows = forgetting.applied(warmup, training.complete, rows, of_time)
    with numerics():
        sums = _METHODS[method].start(design.layout, rows, settings)
    if not sums.converged:
        warn(_UNCONVERGED, ConvergenceWarning)
    notes = (*training.notes, *of_time.sentences, *[_HELD_KAPPA] * (method == "convex"))
    totals = training.dropped, training.n_dropped, notes, float(training.nobs)
    return Stream(_Moment(design, sums, missing, *totals, forgetting))


def stream_from_state(state: State, context: Mapping[str, Any] | None) -> Stream:
    design, stored = design_from_state(state["design"], context), state.get("forgetting")
    sums, forgetting = (
        sums_from_state(state, design.layout, context),
        stored and _FORGETTING.read(stored),
    )
    state = {"nobs": sums.n_rows} | state
    return Stream(_MOMENT.read(state, design=design, sums=sums, forgetting=forgetting))


def _noted(notes: tuple[str, ...], new: tuple[str, ...]) -> tuple[str, ...]:
    """Past a limit, a warning is kept only if it is the first of its kind."""
    for note in new:
        kinds = map(_QUOTED.sub, repeat(""), notes)
        if len(notes) >= _MOST_NOTES and note not in notes and _QUOTED.sub("", note) in kinds:
            note = _MORE_NOTES
        notes += (note,) * (note not in notes)
    return notes


def _in_memory(data: Any) -> Any:
    if is_dask(data):
        raise DataError(
            "A stream takes rows that are in memory. Pass each partition of the Dask frame in "
            "turn, as partition.compute(), or fit the whole frame with glmm."
        )
    return data
