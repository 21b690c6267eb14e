"""Numbers as text, with as many digits as their intervals call for."""

from collections.abc import Sequence

import numpy as np

from countvi.arrays import Array

_MOST_DIGITS = 15


def formatted_row(values: Sequence[float] | Array) -> list[str]:
    """A row that ends in an interval, with digits enough to resolve a fortieth of that."""
    with np.errstate(invalid="ignore"):
        width = float(values[-1] - values[-2])
    return [_number(value, width / 4 if 0 < width < np.inf else np.inf) for value in values]


def _number(value: float, spread: float) -> str:
    """Three significant digits at least, and a fixed point where that stays short."""
    size = abs(value)
    if not 0 < size < np.inf:
        return f"{value:.3f}"
    first = int(np.floor(np.log10(size)))
    digits = int(np.clip(first + 2 - np.floor(np.log10(spread)), 3, _MOST_DIGITS))
    if size < 1e-3 or size >= 1e6:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(1 if size >= 100 else 3, digits - 1 - first)}f}"
