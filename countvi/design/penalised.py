"""Lays the penalised blocks out among the raw and dense columns, and scales each by its rows."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np

from countvi.arrays import Array, Codes, chunks
from countvi.design.predictor import Predictor
from countvi.errors import DataError
from countvi.model.layout import Basis, Block
from countvi.model.rows import Rows
from countvi.numerics.compiler import kernel


def laid_out(
    predictors: Sequence[Predictor], scales: Array | None = None
) -> tuple[tuple[Basis, ...], tuple[Basis, ...], tuple[Block, ...]]:
    """`Layout.columns`, `Layout.bands` and `Layout.blocks`. Each block is divided by its scale."""
    fixed, first = 0, sum(len(predictor.fixed.to_beta) for predictor in predictors)
    columns, bands, blocks = [], [], list[Block]()
    each = repeat(1.0) if scales is None else iter(scales.tolist())
    for part, predictor in enumerate(predictors):
        n_levels, lines = predictor.fixed.band_shape
        if n_levels:
            bands.append(Basis(fixed, lines, None, np.ones(n_levels), part))
        columns.append(Basis(fixed + n_levels * lines, predictor.fixed.n_columns, part=part))
        fixed += len(predictor.fixed.to_beta)
        for term in predictor.terms:
            own = [(block, next(each)) for block in term.blocks]
            if own and not term.n_columns:
                levels = np.array([scale for block, scale in own if not block.joined])
                width = sum(block.width for block, _ in own) // len(levels)
                bands.append(Basis(first, width, own[0][0].transform, levels, part))
            for block, scale in own:
                if term.n_columns:
                    alone = np.array([scale])
                    columns.append(Basis(first, block.width, block.transform, alone, part))
                blocks.append(Block(block.name, block.size, scale * block.unit, part))
                first += block.size
    return tuple(columns), tuple(bands), tuple(blocks)


def raw_sums(
    columns: Sequence[Basis], bands: Sequence[Basis], n_fixed: int, rows: Rows
) -> tuple[Array, Array]:
    """Σ w × each raw column; and for each level of each penalised basis, in the order of their
    coefficients, Σ w × its unscaled squared norm and Σ w over its rows."""
    weights = (
        np.ones(len(rows)) if rows.weights is None else np.require(rows.weights, float, ["C", "W"])
    )
    totals, levels, start = [rows.columns @ weights], {-1: np.zeros((0, 2))}, 0
    for basis in columns:
        own = rows.columns[start : (start := start + basis.width)]
        if basis.first >= n_fixed and basis.width:
            levels[basis.first] = _dense_sums(own, basis.transform, weights)
    for basis, band in zip(bands, rows.bands, strict=True):
        inner = (
            np.eye(basis.width) if basis.transform is None else basis.transform @ basis.transform.T
        )
        sums: Array = np.zeros((band.width, 1 if basis.transform is None else len(band.values)))
        total, weight = np.zeros((2, band.width))
        _band_sums(np.asarray(band.first, np.int32), band.values, weights, total, weight, sums)
        totals.append(total)
        if basis.first >= n_fixed:
            sums = sums.reshape(len(basis.scales), basis.width, -1)
            lags = [sums[:, : basis.width - k, k] @ inner.diagonal(k) for k in range(sums.shape[2])]
            by_level = lags[0] + 2 * sum(lags[1:]), weight.reshape(-1, basis.width).sum(axis=1)
            levels[basis.first] = np.array(by_level).T
    return np.concatenate(totals), np.concatenate([levels[first] for first in sorted(levels)])


def root_mean_squares(predictors: Sequence[Predictor], sums: Array) -> Array:
    """Of each block, from `raw_sums`. Blocks that are joined share the mean of theirs."""
    blocks = [block for p in predictors for term in p.terms for block in term.blocks]
    level = np.cumsum([not block.joined for block in blocks], dtype=int) - 1
    pooled = (sums[:, 0] / np.bincount(level))[level]
    for block, squares in zip(blocks, pooled.tolist(), strict=True):
        if not squares > 0:
            raise DataError(f"The columns of {block.name} are zero in every row. Remove the term.")
    return np.sqrt(pooled / sums[level, 1])


@kernel
def _band_sums(
    first: Codes, values: Array, weights: Array, total: Array, weight: Array, diagonals: Array
) -> None:
    """The column sums, the weight of nonzero rows by first column, and the Gram matrix by lag."""
    touched, n_lags = len(values), diagonals.shape[1]
    for i in range(len(first)):
        start, is_used = first[i], False
        if touched == n_lags == 4:  # a cubic spline's, in loops of a known length
            x = values[0, i], values[1, i], values[2, i], values[3, i]
            for a in range(4):
                at, weighted = np.uintp(start + a), weights[i] * x[a]
                total[at] += weighted
                for lag in range(4 - a):
                    diagonals[at, lag] += weighted * x[a + lag]
            is_used = (x[0] != 0) | (x[1] != 0) | (x[2] != 0) | (x[3] != 0)
            weight[np.uintp(start)] += weights[i] * is_used
            continue
        for a in range(touched):
            at, weighted = np.uintp(start + a), weights[i] * values[a, i]
            total[at] += weighted
            is_used |= values[a, i] != 0
            for lag in range(n_lags if n_lags < touched - a else touched - a):
                diagonals[at, lag] += weighted * values[np.uintp(a + lag), i]
        weight[np.uintp(start)] += weights[i] * is_used


def _dense_sums(columns: Array, transform: Array | None, weights: Array) -> Array:
    squares = weight = 0.0
    for at in chunks(len(weights), len(columns)):
        block = columns[:, at] if transform is None else transform.T @ columns[:, at]
        norms = np.einsum("ij,ij->j", block, block)
        squares, weight = squares + weights[at] @ norms, weight + weights[at] @ (norms > 0)
    return np.array([[squares, weight]])
