"""Sources of rows for the pass: memory, or partitions that live elsewhere."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from operator import add
from typing import Protocol

import numpy as np

from countvi.inference.blocks import Block, Projection, split
from countvi.inference.structure import Structure
from countvi.inference.sweep import Histogram, Request, Sums, sweep
from countvi.model.partitions import InMemory, Parts
from countvi.model.rows import Rows

_CACHED_CELLS = 4_000_000
_STRIDE = 12
_WORTH_SORTING, _SORTED_TOGETHER = 4_000, 1_000_000


class Source(Protocol):
    def sums(self, request: Request) -> Sums: ...


class MemorySource:
    """Rows at hand, cut into blocks once."""

    def __init__(self, structure: Structure, rows: Rows, batch: int = 1, reused: bool = True):
        self.structure, self.rows, self._batch, self._reused = structure, rows, batch, reused
        self._histogram = Histogram(rows)

    @cached_property
    def _blocks(self) -> list[Block]:
        structure, rows = self.structure, self.rows
        width = len(structure.layout.transform)
        keep = self._reused and len(rows) * width <= _CACHED_CELLS
        if structure.chain:
            rows = _by_group(rows, structure.chain[0])
        elif rows.bands and len(rows) > _WORTH_SORTING:
            return [
                Block(structure, some, keep, narrow=True) for some in _by_knots(rows, self._batch)
            ]
        return [Block(structure, rows[at], keep) for at in split(len(rows), width, self._batch)]

    def sums(self, request: Request) -> Sums:
        projection = Projection(self.structure, request.mean, request.covariance)
        total = sweep(self.structure, request, projection, self._blocks)
        total.value += self._histogram.saturated(request)
        return total

    def sample(self) -> "MemorySource | None":
        """A fraction of the rows, weighted to stand for all; None where that would not pay."""
        rows, structure = self.rows, self.structure
        if structure.effects or len(rows) < _STRIDE * max(4000, 50 * structure.n_coefficients):
            return None
        some = rows[
            np.sort(np.random.default_rng(0).integers(len(rows), size=len(rows) // _STRIDE))
        ]
        weights = np.ones(len(some)) if some.weights is None else some.weights
        return MemorySource(structure, replace(some, weights=weights * rows.total / some.total))


class PartitionedSource:
    """Each pass is a map and a sum over partitions."""

    def __init__(self, structure: Structure, parts: Parts[Rows]) -> None:
        self.structure, self.parts = structure, parts

    def sums(self, request: Request) -> Sums:
        return self.parts.fold(partial(_partition_sums, self.structure, request), add)


def source_of(structure: Structure, parts: Parts[Rows]) -> Source:
    if isinstance(parts, InMemory):
        return MemorySource(structure, parts.part)
    return PartitionedSource(structure, parts)


def _partition_sums(structure: Structure, request: Request, rows: Rows) -> Sums:
    with np.errstate(all="ignore"):
        return MemorySource(structure, rows, reused=False).sums(request)


def _by_group(rows: Rows, factor: int) -> Rows:
    """Sorted, a block touches few groups and sums over unbroken runs."""
    codes = rows.groups[factor].codes
    return rows if (codes[1:] >= codes[:-1]).all() else rows[np.argsort(codes, kind="stable")]


def _by_knots(rows: Rows, batch: int) -> Iterator[Rows]:
    """Blocks of rows that lie between the same few knots, and so touch few B-splines."""
    width = len(rows.columns) + sum(2 * len(band.values) for band in rows.bands)
    for start in range(0, len(rows), _SORTED_TOGETHER):
        bands = rows[start : start + _SORTED_TOGETHER].bands[::-1]
        order = start + np.lexsort([band.first.astype(np.uint16) for band in bands])
        # Taken from the whole: NumPy would first copy a slice, which is not contiguous.
        some = rows[order]
        yield from (some[at] for at in split(len(some), width, batch))
