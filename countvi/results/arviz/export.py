"""Decides what goes to ArviZ: which rows, which groups of draws, and what is too large."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Codes
from countvi.design import Kept
from countvi.errors import DataError, warn
from countvi.memory import check_memory
from countvi.model.layout import Series
from countvi.model.rows import Rows
from countvi.results.arguments import Seed, check_choice, check_count, check_flag
from countvi.results.arviz import groups
from countvi.results.fit import Fit, Selection
from countvi.results.prediction import levels_in, numbers_a_draw

# The most numbers that "auto" puts in one variable: 320 MB.
MOST_CELLS = 40_000_000
_SWITCH = ("auto", True, False)


def to_inference_data(
    fit: Fit,
    draws: int,
    chains: int,
    seed: Seed,
    log_likelihood: bool | str,
    posterior_predictive: bool,
    random_effects: Kept,
    data: Any,
    predictions: Any,
    offset: Any,
    exposure: Any,
    trials: Any,
) -> Any:
    check_count("draws", draws)
    check_count("chains", chains)
    check_choice("log_likelihood", log_likelihood, _SWITCH)
    check_flag("posterior_predictive", posterior_predictive)
    needs_rows = posterior_predictive or log_likelihood not in ("auto", False)
    seen, new = _observed_and_new(fit, data, predictions, offset, exposure, trials, needs_rows)
    shape, count, rng = (chains, draws), int(chains) * int(draws), np.random.default_rng(seed)
    scored = _wants_log_likelihood(log_likelihood, seen, count)
    with_groups = _wants_groups(fit, random_effects, count)
    n_seen = float(seen.rows.total) if seen and (scored or posterior_predictive) else 0
    used = [target.rows for target in (new, seen if n_seen else None) if target]
    levels = _levels(fit, used, bool(with_groups))
    per_draw = (scored + posterior_predictive) * n_seen + (len(new.rows) if new else 0)
    per_draw += 2 * groups.n_curve_points(fit) + numbers_a_draw(fit, levels, bool(used))
    # Rows with weights are written out as often as they count.
    repeats = n_seen * (fit.design.layout.n_raw + 8) * bool(seen and seen.rows.weights is not None)
    remedy = (
        "Take fewer draws, give fewer rows, or set log_likelihood, posterior_predictive and "
        "random_effects to False."
    )
    check_memory(8 * (count * per_draw + repeats), f"The export of {count:,} draws", remedy)
    if seen and (scored or posterior_predictive):
        seen = _repeated(seen)
    drawn = fit.posterior.draw(count, rng, levels)

    posterior, name = fit.posterior, fit.design.response
    out = {"posterior": groups.parameters(fit, drawn, shape, with_groups)}
    if drawn.stats:
        out["sample_stats"] = groups.Group(shape)
        for statistic, values in drawn.stats.items():
            out["sample_stats"].add(statistic, values.copy())
    common = name, posterior, drawn, shape
    if seen:
        rows, labels = seen.rows, _labels(seen)
        out["observed_data"] = groups.observed(name, rows, labels)
        if rows.weights is not None:
            out["constant_data"] = groups.Group(())
            out["constant_data"].add("weights", rows.weights.copy(), ("obs", labels))
        if scored:
            out["log_likelihood"] = groups.log_likelihood(*common, rows, labels)
        if posterior_predictive:
            out["posterior_predictive"] = groups.new_counts(*common, rows, labels, rng)
    if new:
        out["predictions"] = groups.new_counts(*common, new.rows, _labels(new), rng)
    return groups.container(out)


def _observed_and_new(
    fit: Fit, data: Any, predictions: Any, offset: Any, exposure: Any, trials: Any, needs_rows: bool
) -> tuple[Selection | None, Selection | None]:
    given = [value for value in (offset, exposure, trials) if value is not None]
    n_frames = (data is not None) + (predictions is not None)
    if given and not n_frames:
        raise DataError("offset=, exposure= and trials= describe data= or predictions=.")
    if n_frames == 2 and any(np.ndim(value) for value in given):
        raise DataError("With both data= and predictions=, name a column, and give no array.")
    new = None if predictions is None else fit.target(predictions, offset, exposure, trials)
    if data is None:
        return fit.own_rows() if fit.has_rows or needs_rows else None, new
    seen = fit.target(data, offset, exposure, trials, response=True)
    return seen, new and replace(new, rows=_apart(fit, new.rows, seen.rows))


def _apart(fit: Fit, rows: Rows, others: Rows) -> Rows:
    """Each frame numbers its own unseen levels, so those of `rows` move past the others'."""
    moved = []
    for group, other, factor in zip(
        rows.groups, others.groups, fit.design.layout.groups, strict=True
    ):
        codes = group.codes + other.codes.max(initial=0) * (group.codes >= factor.n_levels)
        if isinstance(times := factor.dependence, Series):  # a time is the same in both frames
            series, steps = times.places(group.codes)
            past = series + 1 + times.places(other.codes)[0].max(initial=0)
            codes = np.where(
                series > times.series[-1], times.unseen_codes(past, steps), group.codes
            )
        moved.append(replace(group, codes=codes))
    return replace(rows, groups=tuple(moved))


def _wants_groups(fit: Fit, choice: Kept, count: int) -> list[int]:
    size = sum(f.n_levels * f.dimension for f in fit.design.layout.groups)
    is_auto = isinstance(choice, str) and choice == "auto"
    return fit.design.kept_groups(_fits("random_effects", size, count) if is_auto else choice)


def _levels(fit: Fit, used: list[Rows], every: bool) -> list[Codes]:
    known: list[Codes] = [np.arange(factor.n_levels) for factor in fit.design.layout.groups]
    if not used:
        return known if every else []
    found = levels_in(used)
    return [np.union1d(*pair) for pair in zip(known, found, strict=True)] if every else found


def _wants_log_likelihood(choice: bool | str, seen: Selection | None, count: int) -> bool:
    if seen is None or choice != "auto":
        return seen is not None and bool(choice)
    weights = seen.rows.weights
    if weights is not None and (weights % 1).any():
        warn(
            "The log-likelihood is left out, because fractional weights don't make whole "
            "observations. Pass log_likelihood=False to silence this.",
            UserWarning,
        )
        return False
    return _fits("log_likelihood", len(seen.rows) if weights is None else weights.sum(), count)


def _fits(option: str, size: float, count: int) -> bool:
    if size * count <= MOST_CELLS:
        return True
    warn(
        f"The draws leave out {option}, which would take {8e-9 * size * count:.1f} GB for "
        f"{size:,.0f} values in {count:,} draws. Take fewer draws, pass {option}=True if you "
        f"have the memory, or pass {option}=False to silence this.",
        UserWarning,
    )
    return False


def _repeated(target: Selection) -> Selection:
    """Each row as often as its weight says."""
    rows = target.rows
    if rows.weights is None:
        return target
    if (fractional := rows.weights % 1 != 0).any():
        raise DataError(
            f"Some weights are fractional, such as {rows.weights[fractional][0]:g}, so the rows "
            "are not whole observations, which log_likelihood and posterior_predictive need."
        )
    rows = replace(rows[np.repeat(np.arange(len(rows)), rows.weights.astype(int))], weights=None)
    return Selection(rows, np.ones(len(rows), bool), pd.RangeIndex(len(rows)))


def _labels(target: Selection) -> pd.Index:
    """The data's index where ArviZ can select by it, and otherwise positions in the data."""
    index = target.index
    usable = index.nlevels == 1 and index.is_unique and not index.hasnans
    return (index if usable else pd.RangeIndex(len(index)))[target.complete]
