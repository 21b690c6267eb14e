"""Finds the slopes whose default prior is scaled by a few far rows, and not by the rest."""

import numpy as np

from countvi.arrays import Array
from countvi.model.layout import Layout
from countvi.model.rows import Rows
from countvi.penalties.fixed import FixedPrior

ENOUGH_ROWS, _MOST_CELLS = 1000, 4_000_000  # to tell the spread of a column
# A Normal column's prior sd is about the one that its spread suggests. Far rows make it so many
# times smaller.
_TIGHTER = 5.0
_DIGITS = 11  # of a column that is rebuilt from the internal ones


def sds_for_middle_rows(layout: Layout, prior: FixedPrior, rows: Rows, slopes: Array) -> Array:
    """For each of the `slopes` whose prior is far tighter than the spread of its column suggests,
    the sd that it does suggest; with room in the intercept to match. Zero for the rest."""
    count = min(ENOUGH_ROWS, _MOST_CELLS // layout.n_raw + 1)
    rows, out = rows[:: len(rows) // count + 1], np.zeros(layout.n_fixed)
    internal = layout.from_raw(rows.raw().T)[:, : layout.n_fixed]
    columns, start = np.linalg.solve(layout.to_beta.T, internal.T), 0
    for part in layout.parts:
        first, start = start, start + part.n_fixed
        if not len(own := first + np.flatnonzero(slopes[first:start])):
            continue
        middles, spreads = np.transpose([_middle_and_spread(column) for column in columns[own]])
        suggested = part.fixed_sd / np.sqrt(part.n_fixed) / spreads
        root = np.linalg.qr((layout.to_beta[own] * prior.internal_sds).T, mode="r")
        given_the_others = 1 / np.linalg.norm(np.linalg.inv(root), axis=1)
        out[own] = suggested * (suggested > _TIGHTER * given_the_others)
        if layout.fixed_names[first].endswith("Intercept") and prior.is_default[first]:
            out[first] = np.linalg.norm(middles * out[own])
    return out


def _middle_and_spread(column: Array) -> tuple[float, float]:
    """Of its distinct values, since a column that is mostly zero has a scale too."""
    size = np.abs(column).max() or 1.0
    values = np.unique(np.round(column / size, _DIGITS)) * size
    middle = np.median(values)
    return middle, 2 * np.median(np.abs(values - middle)) or np.inf
