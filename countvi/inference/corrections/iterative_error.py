"""Checks the iterative factor's variances against exact ones, which its solves can give.

It leaves out long paths through a crossing. Those matter where levels have very few rows, or fall
into clusters that barely meet.
"""

import numpy as np

from countvi.arrays import Array
from countvi.inference.elbo import Elbo
from countvi.inference.optimizer import Optimum

_PROBES = 24
# The error in an effect's sd as a share of it, and in a variance parameter in its posterior sds:
# past the first pair the direct factor is worth its cost, and past the second, a warning.
_NOTICEABLE, _MISLEADING = np.array([0.015, 0.05]), np.array([0.03, 0.3])


def iterative_errors(elbo: Elbo, mode: Optimum) -> Array:
    prior, pattern, point = elbo.prior, elbo.pattern, mode.point
    slots = zip(pattern.slot_starts, pattern.slots, strict=True)
    each = _PROBES // len(pattern.slots) + 1
    places = pattern.corner_size + np.array(
        [
            np.linspace(start, start + s.n_levels * s.width - 1, each, dtype=int)
            for start, s in slots
        ]
    )
    units = np.zeros((places.size, pattern.size))
    units[np.arange(places.size), places.ravel()] = 1
    factor = prior.factorise(point.position.precision.copy(), point.multipliers)
    exact, cells = (
        np.vecdot(factor.solve(units), units).reshape(places.shape),
        pattern.diagonal[places],
    )
    missed = np.where(exact > 0, exact - point.covariance[cells], 0)
    # The slope of the bound in a log sd holds Σ (prior precision × variance) over its levels.
    precisions = factor.matrix[cells] - point.position.precision[cells]
    slopes = (precisions * missed).mean(1) * [slot.n_levels for slot in pattern.slots]
    information = (
        np.array([slot.n_levels for slot in pattern.slots])
        * 2
        * ((1 - precisions * exact) ** 2).mean(1)
    )
    return np.array(
        [np.abs(missed / exact).max() / 2, np.abs(slopes / np.sqrt(information + 1)).max()]
    )


def is_noticeable(errors: Array) -> bool:
    return bool((errors > _NOTICEABLE).any())


def warning_of(errors: Array) -> tuple[str, ...]:
    if not (errors > _MISLEADING).any():
        return ()
    return (
        "The crossed factors are too large to factorise exactly, and the approximation suits them "
        f"poorly: intervals of group effects are up to {errors[0]:.0%} too narrow, and their sds "
        f"about {errors[1]:.1f} posterior sds too low. Pool levels that have few rows, or use "
        "method='exact'.",
    )
