"""Sources of rows for the pass: memory, or partitions that live elsewhere."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise, takewhile
from operator import add
from threading import Event
from typing import Protocol

import numpy as np

from countvi.design.parts import InMemory, Parts
from countvi.design.rows import Rows
from countvi.inference.blocks import Block, Projection, split
from countvi.inference.structure import Structure
from countvi.inference.sweep import Histogram, Request, Sums, sweep

_CACHED_CELLS = 4_000_000
_ROWS_PER_THREAD = 40_000
_MAX_THREADS = 4
_STRIDE = 12


class Source(Protocol):
    def sums(self, request: Request) -> Sums: ...


class MemorySource:
    """Rows at hand, cut into blocks once. Large passes are shared between threads."""

    def __init__(self, structure: Structure, rows: Rows, batch: int = 1, reused: bool = True):
        if structure.chain:
            rows = _by_group(rows, structure.chain[0])
        small = len(rows) * structure.layout.transform.shape[0] <= _CACHED_CELLS
        self.structure, self.rows = structure, rows
        spans = split(structure, len(rows), batch)
        self._blocks = [Block(structure, rows[at], keep_raw=small and reused) for at in spans]
        self._histogram = Histogram(rows)
        self._threads = _thread_count(len(rows) * batch) if reused else 1

    def sums(self, request: Request) -> Sums:
        projection = Projection(self.structure, request.mean, request.covariance)
        run = partial(sweep, self.structure, request, projection)
        if self._threads == 1:
            total = run(self._blocks)
        else:
            stop = Event()
            with ThreadPoolExecutor(self._threads) as pool:
                try:
                    total = reduce(add, pool.map(run, self._shares(stop)))
                finally:
                    stop.set()  # so that Ctrl-C need not wait for the end of the pass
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

    def _shares(self, stop: Event) -> list[Iterator[Block]]:
        ends = np.linspace(0, len(self._blocks), self._threads + 1).astype(int)
        shares = [self._blocks[start:end] for start, end in pairwise(ends)]
        return [takewhile(lambda _: not stop.is_set(), share) for share in shares]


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


def _thread_count(n_rows: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, _MAX_THREADS, n_rows // _ROWS_PER_THREAD))
