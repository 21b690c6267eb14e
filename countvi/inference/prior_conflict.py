"""Widens the default prior of slopes where the data contradict it.

That prior keeps every row's predictor moderate. With a skewed x, a plain slope puts the farthest
rows hundreds of units out, where they are saturated and say nothing, so the prior would set it.
"""

from collections.abc import Callable

import numpy as np

from countvi.arrays import Array
from countvi.inference.elbo import Elbo
from countvi.inference.mode import find_mode
from countvi.inference.optimizer import Optimum, ascend
from countvi.passes.sources import Partitions
from countvi.penalties.far_rows import ENOUGH_ROWS, sds_for_middle_rows
from countvi.penalties.fixed import in_conflict, is_felt

# A slope gets a further prior sd of so many times its size, until it stays within half of that.
_ROOM, _SETTLED, _MOST_ROUNDS = 4.0, 0.5, 8
# One that keeps growing while the bound rises by less than this, after the first round, is bounded
# on one side only, as under complete separation. Its prior goes back to what it was.
_LEAST_RISE = 1.0
_STEPS, _TOLERANCE = 40, 0.1
# A flat prior overshoots in small data. So a slope keeps only the size that it has for sure, so
# many posterior sds below its estimate; but at least so many times its default sd, which on a
# logit makes the customary 2.5 for each sd of the predictor.
_SURE, _LEAST_WIDENING = 2.0, 2.0


def resolve_conflict(elbo: Elbo, mode: Optimum, max_iter: int) -> Optimum:
    """The mode, under the prior that `elbo` is left with."""
    prior, mode = elbo.prior, _scaled_to_middle_rows(elbo, mode, max_iter)
    free, before = _contested(elbo, mode, in_conflict), prior.extra_sds
    while (free & prior.layout.is_slope).any():
        unwidened = prior.fixed.default_sds
        found, unbounded = _widened(elbo, mode, free)
        if not unbounded.any():
            kept = _sds_to_keep(elbo, found, unwidened)
            prior.widen(np.where(free, kept, 0.0 if before is None else before))
            found = ascend(elbo, [found.point.position], max_iter, move_kappa=True)
            if found.converged:
                return found
        prior.widen(before)
        free &= ~unbounded & unbounded.any()
    return mode


def _scaled_to_middle_rows(elbo: Elbo, mode: Optimum, max_iter: int) -> Optimum:
    """A row that lies far enough out shrinks a slope to nothing, without any sign of conflict."""
    prior, source = elbo.prior, elbo.source
    if not (_contested(elbo, mode, is_felt).any() and isinstance(source, Partitions)):
        return mode
    rows, slopes = source.some_rows(ENOUGH_ROWS), prior.layout.is_slope & prior.fixed.is_default
    if not (extra_sds := sds_for_middle_rows(prior.layout, prior.fixed, rows, slopes)).any():
        return mode
    prior.widen(extra_sds)
    found = find_mode(elbo, elbo.start(), max_iter)
    if found.converged or found.point.height > mode.point.height + _LEAST_RISE:
        return found
    prior.widen(None)
    return mode


def _widened(elbo: Elbo, mode: Optimum, free: Array) -> tuple[Optimum, Array]:
    """The optimum once the `free` effects have room, and those that no room is enough for."""
    prior, found = elbo.prior, mode
    extra_sds = np.zeros(len(free)) if prior.extra_sds is None else prior.extra_sds
    for done in range(_MOST_ROUNDS):
        sizes = _sizes(elbo, found)
        if not (growing := free & (sizes > _SETTLED * extra_sds)).any():
            break
        extra_sds, before = np.where(growing, _ROOM * sizes, extra_sds), found.point
        prior.widen(extra_sds)
        found = ascend(elbo, [before.position], _STEPS, _TOLERANCE, move_kappa=True)
        if not found.converged or (done and found.point.height < before.height + _LEAST_RISE):
            break
    limits = _SETTLED * prior.fixed.default_sds
    return found, free & (_sizes(elbo, found) > limits)


def _sds_to_keep(elbo: Elbo, found: Optimum, unwidened: Array) -> Array:
    layout, at = elbo.prior.layout, elbo.prior.fixed_positions
    covariance = elbo.pattern.corner(found.point.covariance)[at][:, at]
    spreads = np.sqrt(np.vecdot(layout.to_beta @ covariance, layout.to_beta))
    sure = _sizes(elbo, found) - np.where(layout.is_slope, _SURE * spreads, 0)
    # The intercept gets more, so that it hardly matters where a predictor has its zero.
    return np.maximum(sure, _LEAST_WIDENING * unwidened) * np.where(layout.is_slope, 1, _ROOM)


def _contested(elbo: Elbo, mode: Optimum, test: Callable[[Array, Array, Array], Array]) -> Array:
    """The slopes, with the intercept, of each part in which some internal slope meets a test."""
    prior, layout, pattern = elbo.prior, elbo.prior.layout, elbo.pattern
    positions, out = prior.structure.positions[: layout.n_fixed], np.zeros(layout.n_fixed, bool)
    # A prior that ties effects together would fill in the sparse block.
    if (
        not (mode.converged and prior.fixed.is_default.any())
        or positions.max() >= pattern.corner_size
    ):
        return out
    spreads = np.sqrt(mode.point.covariance[pattern.diagonal[positions]])
    conflicts = test(_away(elbo, mode), spreads, prior.fixed.internal_sds)
    slopes, start = layout.is_slope & prior.fixed.is_default, 0
    for part in layout.parts:
        own = slice(start, start := start + part.n_fixed)
        if (conflicts & layout.is_slope)[own].any() and slopes[own].any():
            out[own] = slopes[own]
            out[own.start] |= layout.fixed_names[own.start].endswith("Intercept")
    return out & prior.fixed.is_default


def _away(elbo: Elbo, optimum: Optimum) -> Array:
    return optimum.point.position.mean[elbo.prior.fixed_positions] - elbo.prior.fixed.mean


def _sizes(elbo: Elbo, optimum: Optimum) -> Array:
    return np.abs(elbo.prior.layout.to_beta @ _away(elbo, optimum))
