"""Lays the penalised blocks out among the raw and dense columns, and scales each by its rows."""

from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array, chunks
from countvi.design.recipe import Recipe
from countvi.errors import DataError
from countvi.model.layout import Block
from countvi.model.rows import Band, Rows


@dataclass(frozen=True)
class Placement:
    name: str
    raw: slice
    transform: Array  # from its raw columns to the reported ones, up to `unit`
    unit: float


def placements(recipe: Recipe) -> list[Placement]:
    """Every block, in the order of the dense coefficients."""
    model, start, found = recipe.model, len(recipe.whitening.kept), []
    for name, matrix in model.given_blocks.items():
        found.append(Placement(name, slice(start, start + matrix.width), np.eye(matrix.width), 1))
        start += matrix.width
    starts = {}
    for smooth in (*model.surfaces, *model.splines):
        starts[smooth.name], start = start, start + smooth.width
    for smooth in model.smooths:
        basis, size = smooth.basis, len(smooth.basis.transform)
        for at, curve in enumerate(smooth.curves):
            first = starts[smooth.name] + at * size
            found.append(
                Placement(curve.name, slice(first, first + size), basis.transform, basis.unit)
            )
    return found


def raw_sums(rows: Rows, placed: list[Placement], given: bool) -> tuple[Array, Array]:
    """Σ w × each raw column; and for each block Σ w × its squared norm, and Σ w over its rows."""
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    bands = [_band_sums(band, weights) for band in rows.bands]
    totals = np.concatenate([rows.columns @ weights, *(sums[4] for sums in bands)])
    banded, n_columns = np.hstack([np.zeros((6, 0)), *bands]), len(rows.columns)
    blocks = [
        _dense_block(rows.columns[place.raw], None if given else place.transform, weights)
        if place.raw.start < n_columns
        else _band_block(banded[:, place.raw.start - n_columns :], place.transform)
        for place in placed
    ]
    return totals, np.array(blocks).reshape(-1, 2)


def root_mean_squares(placed: list[Placement], sums: Array) -> Array:
    for place, (squares, _) in zip(placed, sums, strict=True):
        if not squares > 0:
            raise DataError(f"The columns of {place.name} are zero in every row. Remove the term.")
    return np.sqrt(sums[:, 0] / sums[:, 1])


def laid_out(recipe: Recipe, scales: Array) -> tuple[Array, tuple[Block, ...]]:
    """`Layout.transform` and `Layout.blocks`, where each block is divided by its scale."""
    placed, start = placements(recipe), len(recipe.whitening.kept)
    n_raw = recipe.n_columns + sum(smooth.width for smooth in recipe.model.splines)
    transform = np.zeros((n_raw, start + sum(place.transform.shape[1] for place in placed)))
    transform[:start, :start] = np.eye(start)
    blocks = []
    for place, scale in zip(placed, scales.tolist(), strict=True):
        size = place.transform.shape[1]
        transform[place.raw, start : start + size] = place.transform / scale
        blocks.append(Block(place.name, size, scale * place.unit))
        start += size
    return transform, tuple(blocks)


def _band_sums(band: Band, weights: Array) -> Array:
    """Four diagonals of the Gram matrix, the column sums, and the weight by first column."""
    sums = np.zeros((6, band.width + 3))
    for at in chunks(len(weights), 4):
        first, values = band.first[at].astype(np.intp), band.values[:, at]
        weighted = values * weights[at]
        sums[5, : band.width] += np.bincount(first, weights[at] * values.any(axis=0), band.width)
        for i in range(4):
            shifted = sums[:, i : i + band.width]
            shifted[4] += np.bincount(first, weighted[i], band.width)
            for j in range(i, 4):
                shifted[j - i] += np.bincount(first, weighted[i] * values[j], band.width)
    return sums[:, : band.width]


def _band_block(sums: Array, transform: Array) -> tuple[float, float]:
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
