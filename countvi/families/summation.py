"""What follows from a distribution's probabilities alone, by adding them up or searching them."""

from collections.abc import Callable

import numpy as np

from countvi.arrays import Array
from countvi.errors import DataError

_MOST_TERMS = 1 << 21
_MOST_CELLS = 1 << 20
LARGEST_COUNT = 1e200


def power_sums(
    log_density: Callable[..., Array], last: Array, *parameters: Array, powers: int = 1
) -> Array:
    """Σ yᵏ P(y) over y ≤ `last`, for each k below `powers`. The arrays broadcast."""
    shape = np.broadcast(last, *parameters).shape
    last, *flat = (np.broadcast_to(x, shape).ravel() for x in (last, *parameters))
    sums, active, start = np.zeros((powers, len(last))), np.flatnonzero(last >= 0), 0
    while len(active):
        if start > _MOST_TERMS:
            raise DataError(
                f"The family's probabilities don't add up to 1 by the count {start:,}. Check its "
                "log_density, or give it mean, variance and survival methods for large counts."
            )
        width = max(min(max(start, 8), _MOST_CELLS // len(active)), 1)
        y = np.arange(start, start + width, dtype=float)[:, None]
        logs = log_density(np.minimum(y, last[active]), *(x[active] for x in flat))
        masses = np.where(y <= last[active], np.exp(logs), 0)
        sums[:, active] += (y ** np.arange(powers)).T @ masses
        start += width
        spent = (sums[0, active] > 1 - 1e-6) & (masses[-1] * start < 1e-14)
        active = active[(last[active] >= start) & ~spent & np.isfinite(sums[0, active])]
    return sums.reshape(powers, *shape)


def least_count(survival: Callable[[Array, Array], Array], chance: Array, guess: Array) -> Array:
    """The least y with P(Y > y) ≤ `chance`, by doubling and then halving.

    `survival` takes counts and the positions that they are for.
    """
    low, high = np.full(len(chance), -1.0), np.full(len(chance), np.inf)
    at, y = np.arange(len(chance)), np.floor(np.minimum(guess, LARGEST_COUNT))
    while len(at):
        beyond = survival(y, at) > chance[at]
        low[at[beyond]], high[at[~beyond]] = y[beyond], y[~beyond]
        at = at[is_open(low[at], high[at])]
        y = np.floor(np.where(np.isinf(high[at]), 2 * low[at] + 1, (low[at] + high[at]) / 2))
    return np.minimum(high, LARGEST_COUNT)


def is_open(low: Array, high: Array) -> Array:
    """Whether a search goes on. Rounding can leave a bracket just over one `resolution` wide."""
    return (high - low > 1.5 * resolution(low)) & (low < LARGEST_COUNT)


def resolution(count: Array) -> Array:
    """How closely a search finds a count."""
    return np.maximum(1, np.floor(1e-11 * count))


def flattened(*arrays: Array | float) -> tuple[tuple[int, ...], list[Array]]:
    """Their common shape, and each as fresh floats of that size."""
    shape = np.broadcast(*arrays).shape
    return shape, [np.array(np.broadcast_to(x, shape), float, order="C").ravel() for x in arrays]
