"""Rows as the solver sees them: arrays only, with the row index as the last axis."""

from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array, Codes


@dataclass(frozen=True)
class Band:
    """`width` columns of which each row touches a few neighbours, as B-splines do."""

    first: Codes  # (n,) the first column that a row touches
    values: Array  # (touched, n)
    width: int


@dataclass(frozen=True)
class Membership:
    """Each row's level of one grouping factor, and the columns that its effects multiply."""

    codes: Codes  # (n,) a code past the factor's known levels stands for one unseen level
    values: Array  # (dimension, n), on the factor's internal basis


@dataclass(frozen=True)
class Rows:
    """A stretch of rows. Its raw columns are `columns`, then each of `bands` in turn."""

    y: Array  # (n,) float; zeros where there is no response, as in prediction
    offset: Array  # (n,)
    weights: Array | None  # (n,) frequency weights; None for all ones
    columns: Array  # (c, n)
    bands: tuple[Band, ...] = ()
    groups: tuple[Membership, ...] = ()
    trials: Array | None = None  # (n,) float, for a family that has them
    part_offsets: tuple[Array, ...] = ()  # one for each part after the main one

    def __len__(self) -> int:
        return self.offset.shape[0]

    @property
    def total(self) -> float:
        """The number of observations that the rows stand for."""
        return float(len(self) if self.weights is None else self.weights.sum())

    def __getitem__(self, at: slice | Array) -> "Rows":
        return Rows(
            self.y[at],
            self.offset[at],
            None if self.weights is None else self.weights[at],
            _select(self.columns, at),
            tuple(Band(b.first[at], _select(b.values, at), b.width) for b in self.bands),
            tuple(Membership(g.codes[at], _select(g.values, at)) for g in self.groups),
            None if self.trials is None else self.trials[at],
            tuple(offset[at] for offset in self.part_offsets),
        )

    def raw(self) -> Array:
        """The raw columns written out, shape (raw, n). Call it on blocks, not on a whole table."""
        if not self.bands:
            return self.columns
        n, start = len(self), self.columns.shape[0]
        out = np.zeros((start + sum(band.width for band in self.bands), n))
        out[:start] = self.columns
        cells, rows = out.reshape(-1), np.arange(n)
        for band in self.bands:
            at = (band.first.astype(np.intp) + start) * n + rows
            for step, values in enumerate(band.values):
                cells[step * n :][at] = values
            start += band.width
        return out


def joined(first: Rows, second: Rows) -> Rows:
    """One stretch after the other."""

    def both(one: Array, other: Array) -> Array:
        return np.concatenate([one, other], axis=-1)

    weights = [
        np.ones(len(rows)) if rows.weights is None else rows.weights for rows in (first, second)
    ]
    bands, groups = (
        zip(first.bands, second.bands, strict=True),
        zip(first.groups, second.groups, strict=True),
    )
    return Rows(
        both(first.y, second.y),
        both(first.offset, second.offset),
        both(*weights),
        both(first.columns, second.columns),
        tuple(Band(both(a.first, b.first), both(a.values, b.values), a.width) for a, b in bands),
        tuple(Membership(both(a.codes, b.codes), both(a.values, b.values)) for a, b in groups),
        None
        if first.trials is None or second.trials is None
        else both(first.trials, second.trials),
        tuple(map(both, first.part_offsets, second.part_offsets)),
    )


def _select(values: Array, at: slice | Array) -> Array:
    """Rows `at` (a slice, a mask or positions), keeping each column contiguous."""
    if isinstance(at, slice):
        return values[:, at]
    return values.compress(at, axis=1) if at.dtype == bool else values.take(at, axis=1)
