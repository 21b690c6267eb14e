"""Averages of a quantity over each cell's rows, in each draw.

Where rows × draws is too large, a sample of the rows is averaged exactly. The sample's error is
then taken off, as an expansion about the mean draw gives it, since that is cheap for all rows.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from countvi.arrays import Array, Codes, chunks
from countvi.model.layout import Layout
from countvi.model.rows import Rows
from countvi.posterior.draws import Draws
from countvi.results.effects.quantity import DrawnPredictors, Quantity
from countvi.results.fit import blocks

_STEP = 0.01  # of central differences in a predictor
_ROWS_AT_ONCE = 1 << 15


@dataclass(frozen=True)
class Weighted:
    """Rows in the order of their cells, each of which has some."""

    rows: Rows
    weights: Array
    cells: Codes

    @property
    def n_cells(self) -> int:
        return int(self.cells[-1]) + 1

    def totals(self, values: Array) -> Array:
        return np.bincount(self.cells, self.weights * values)

    def add(self, values: Array, at: slice, out: Array) -> None:
        """Add the values of the rows `at`, along the last axis, to their cells'."""
        cells, starts = np.unique(self.cells[at], return_index=True)
        out[..., cells] += np.add.reduceat(values * self.weights[at], starts, axis=-1)


def exact(quantity: Quantity, drawn: Draws, every: Weighted) -> Array:
    """(draws, cells), as every average here is."""
    out = np.zeros((len(drawn.dense), every.n_cells))
    for at, rows in blocks(every.rows, 8 * len(out)):
        every.add(quantity.of(quantity.predictors(drawn, rows)), at, out)
    return out


def on_link_scale(quantity: Quantity, drawn: Draws, every: Weighted) -> Array:
    """The quantity at the averages of the predictors."""
    layout, rows = quantity.posterior.layout, every.rows
    offsets = np.array([every.totals(offset) for offset in (rows.offset, *rows.part_offsets)])
    fitted, ones = replace(every, rows=quantity.fitted(rows)), np.ones((len(offsets), len(rows)))
    means = _linear_totals(layout, drawn, fitted, ones) + offsets[:, None]
    variances = np.zeros_like(means) if quantity.integrated else None
    if variances is not None:
        for at, block in blocks(rows, len(drawn.dense)):
            every.add(np.asarray(quantity.variances(drawn, block)), at, variances)
    trials = None if rows.trials is None else np.rint(every.totals(rows.trials))
    return quantity.of(DrawnPredictors(means, variances, drawn.log_kappa, trials))


@dataclass(eq=False)
class Subsampled:
    """Averages of a positive quantity. One sample serves every call, so comparisons are precise."""

    quantity: Quantity
    drawn: Draws
    size: int
    sample: tuple[Codes, Array] | None = None  # positions, and how many rows each stands for

    def __call__(self, every: Weighted) -> Array:
        expansion = self._expansion(every.rows)
        self.sample = self.sample or _sample(every, expansion[0], self.size)
        at, copies = self.sample
        some = Weighted(every.rows[at], every.weights[at] * copies, every.cells[at])
        error = self._log_average(some, expansion[:, at]) - self._log_average(every, expansion)
        # Only values that underflow or overflow leave the error undefined.
        return exact(self.quantity, self.drawn, some) * np.exp(
            -np.where(np.isfinite(error), error, 0)
        )

    def _expansion(self, rows: Rows) -> Array:
        """At the mean draw, each row's value, then its slopes and its curvatures by part."""
        quantity, centre, found = self.quantity, _mean_draw(self.drawn), []
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            at = quantity.predictors(centre, rows[start : start + _ROWS_AT_ONCE])
            value, parts = quantity.of(at), range(len(at.means))
            up, down = (
                np.vstack([quantity.of(at.moved(p, s)) for p in parts]) for s in (_STEP, -_STEP)
            )
            found.append(
                np.vstack([value, (up - down) / (2 * _STEP), (up + down - 2 * value) / _STEP**2])
            )
        return np.hstack(found)

    def _log_average(self, every: Weighted, expansion: Array) -> Array:
        """To first order in the dense coefficients, and to second in each group effect."""
        layout, drawn = self.quantity.posterior.layout, self.drawn
        every = replace(every, rows=self.quantity.fitted(every.rows))
        value, (slopes, curvatures) = every.totals(expansion[0]), np.split(expansion[1:], 2)
        change = _linear_totals(layout, drawn, every, slopes).sum(0)
        change -= change.mean(0)
        for at, group in enumerate(every.rows.groups):
            for column, values in enumerate(group.values):
                bends = _by_level(drawn, every, at, curvatures[layout.groups[at].part] * values**2)
                for levels in chunks(bends.shape[0], len(change)):
                    if (own := bends[levels]).nnz:
                        effects = drawn.groups[at][:, column, levels]
                        change += (effects - effects.mean(0)) ** 2 @ own / 2
        return np.asarray(np.log(value) + change / value)


def _sample(every: Weighted, values: Array, size: int) -> tuple[Codes, Array]:
    """Evenly through each cell's rows in the order of their values, and more often where those
    are large. Every cell gets the same share."""
    shares = np.nan_to_num(values / every.totals(values)[every.cells], nan=1.0, posinf=1.0)
    chances = every.weights * (1 + shares)
    chances *= size // every.n_cells / np.bincount(every.cells, chances)[every.cells]
    order = np.lexsort((values, every.cells))
    sure = chances[order] >= 1
    passed = np.floor(np.cumsum(chances[order] * ~sure) + 0.5)
    at = np.sort(order[sure | (np.diff(passed, prepend=0) > 0)])
    return at, 1 / np.minimum(chances[at], 1)


def _linear_totals(layout: Layout, drawn: Draws, every: Weighted, multipliers: Array) -> Array:
    """Σ weight × multiplier × predictor, without offsets: (parts, draws, cells)."""
    rows, cells, count = every.rows, every.cells, every.n_cells
    weights, raw, start = multipliers * every.weights, [], 0
    for basis in layout.columns:
        columns = rows.columns[start : (start := start + basis.n_raw)]
        raw += [np.bincount(cells, weights[basis.part] * column)[:, None] for column in columns]
    for basis, band in zip(layout.bands, rows.bands, strict=True):
        places, own = cells * band.width + band.first, weights[basis.part]
        touched = enumerate(band.values)
        sums = sum(np.bincount(places + at, own * each, count * band.width) for at, each in touched)
        raw.append(np.reshape(sums, (count, -1)))
    dense = layout.from_raw(np.hstack(raw))
    out = np.zeros((len(multipliers), len(drawn.dense), count))
    for basis in (*layout.columns, *layout.bands):
        out[basis.part] += drawn.dense[:, basis.span] @ dense[:, basis.span].T
    for at, group in enumerate(rows.groups):
        part = layout.groups[at].part
        for column, values in enumerate(group.values):
            sums = _by_level(drawn, every, at, multipliers[part] * values)
            for levels in chunks(sums.shape[0], len(drawn.dense)):
                if (own := sums[levels]).nnz:
                    out[part] += drawn.groups[at][:, column, levels] @ own
    return out


def _by_level(drawn: Draws, every: Weighted, at: int, values: Array) -> sparse.csr_array:
    """Weighted sums for one grouping: (drawn levels, cells)."""
    places = np.searchsorted(drawn.levels[at], every.rows.groups[at].codes), every.cells
    return sparse.csr_array(
        (values * every.weights, places), (len(drawn.levels[at]), every.n_cells)
    )


def _mean_draw(drawn: Draws) -> Draws:
    def mean(values: Array) -> Array:
        return np.asarray(values.mean(0, keepdims=True))

    means: dict[str, Any] = {
        name: mean(getattr(drawn, name)) for name in ("sd", "corr", "share", "dense")
    }
    kappa = None if drawn.kappa is None else np.exp(mean(drawn.log_kappa))
    return replace(drawn, kappa=kappa, groups=list(map(mean, drawn.groups)), **means)
