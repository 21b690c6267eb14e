"""Lays the penalised blocks out among the raw and dense columns, and scales each by its rows."""

from collections.abc import Sequence

import numpy as np

from countvi.arrays import Array, chunks
from countvi.design.predictor import Predictor
from countvi.errors import DataError
from countvi.model.layout import Basis, Block
from countvi.model.rows import Band, Rows
from countvi.terms.term import PenalisedBlock

Placement = tuple[PenalisedBlock, slice]  # a block, and where it lies among the raw columns


def placements(predictors: Sequence[Predictor]) -> list[Placement]:
    """Every block, in the order of the dense coefficients."""
    dense, banded, found = 0, sum(predictor.n_columns for predictor in predictors), []
    for term in (term for predictor in predictors for term in predictor.terms):
        start = dense if term.n_columns else banded
        for block in term.blocks:
            found.append((block, slice(start, start + block.width)))
            start += block.width
        dense, banded = dense + term.n_columns, banded if term.n_columns else start
    return found


def raw_sums(rows: Rows, placed: list[Placement]) -> tuple[Array, Array]:
    """Σ w × each raw column; and for each block Σ w × its squared norm, and Σ w over its rows."""
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    bands = [_band_sums(band, weights) for band in rows.bands]
    totals = np.concatenate([rows.columns @ weights, *(sums[4] for sums in bands)])
    banded, n_columns = np.hstack([np.zeros((6, 0)), *bands]), len(rows.columns)
    blocks = [
        _dense_block(rows.columns[raw], block.transform, weights)
        if raw.start < n_columns
        else _band_block(banded[:, raw.start - n_columns : raw.stop - n_columns], block.transform)
        for block, raw in placed
    ]
    return totals, np.array(blocks).reshape(-1, 2)


def root_mean_squares(placed: list[Placement], sums: Array) -> Array:
    """Blocks that are joined share the mean of theirs."""
    level = np.cumsum([not block.joined for block, _ in placed], dtype=int) - 1
    pooled = np.bincount(level, sums[:, 0])[level] / np.bincount(level)[level]
    for (block, _), squares in zip(placed, pooled, strict=True):
        if not squares > 0:
            raise DataError(f"The columns of {block.name} are zero in every row. Remove the term.")
    return np.sqrt(pooled / np.bincount(level, sums[:, 1])[level])


def laid_out(
    predictors: Sequence[Predictor], scales: Array
) -> tuple[tuple[Basis, ...], tuple[Basis, ...], tuple[Block, ...]]:
    """`Layout.columns`, `Layout.bands` and `Layout.blocks`. Each block is divided by its scale."""
    fixed, first = 0, sum(len(predictor.fixed.to_beta) for predictor in predictors)
    columns, bands, blocks = [], [], list[Block]()
    for part, predictor in enumerate(predictors):
        columns.append(Basis(fixed, predictor.fixed.n_columns, part=part))
        fixed += predictor.fixed.n_columns
        for term in predictor.terms:
            own = list(zip(term.blocks, scales[len(blocks) :].tolist(), strict=False))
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


def _band_sums(band: Band, weights: Array) -> Array:
    """Four diagonals of the Gram matrix, the column sums, and the weight by first column."""
    sums = np.zeros((6, band.width + (touched := len(band.values))))
    for at in chunks(len(weights), touched):
        first, values = band.first[at].astype(np.intp), band.values[:, at]
        weighted = values * weights[at]
        sums[5, : band.width] += np.bincount(first, weights[at] * values.any(axis=0), band.width)
        for i in range(touched):
            shifted = sums[:, i : i + band.width]
            shifted[4] += np.bincount(first, weighted[i], band.width)
            for j in range(i, min(i + 4, touched)):
                shifted[j - i] += np.bincount(first, weighted[i] * values[j], band.width)
    return sums[:, : band.width]


def _band_block(sums: Array, transform: Array | None) -> tuple[float, float]:
    if transform is None:
        return sums[0].sum(), sums[5].sum()
    size, inner = len(transform), transform @ transform.T
    diagonals = [sums[lag, : size - lag] @ inner.diagonal(lag) for lag in range(4)]
    return diagonals[0] + 2 * sum(diagonals[1:]), sums[5, :size].sum()


def _dense_block(columns: Array, transform: Array | None, weights: Array) -> tuple[float, float]:
    squares = weight = 0.0
    for at in chunks(len(weights), len(columns)):
        block = columns[:, at] if transform is None else transform.T @ columns[:, at]
        norms = np.einsum("ij,ij->j", block, block)
        squares, weight = squares + weights[at] @ norms, weight + weights[at] @ (norms > 0)
    return squares, weight
