"""The design C of some rows, as the few products with it that a pass needs."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from countvi.arrays import Array, Codes, chunks
from countvi.linalg.structure import levels_of
from countvi.model.layout import Basis
from countvi.model.rows import Band, Rows
from countvi.numerics.compiler import for_kernels
from countvi.passes import kernels
from countvi.passes.raw_basis import RawBasis

_CHUNK_CELLS, _CHUNK_ROWS = 200_000, (1_024, 16_384)


@dataclass(frozen=True, slots=True)
class Run:
    """Columns from `start + step × code` of the raw vector. Dense ones have no step."""

    part: int
    start: int
    step: int
    codes: Codes
    values: Array
    slot: int | None = None


@dataclass(frozen=True, slots=True)
class Pair:
    """The kernels' arguments for two runs."""

    parts: tuple[int, int]
    arguments: tuple[tuple[int, int, int, int], Codes, Codes, Array, Array]
    form_scale: float
    sum_scale: float


class DesignMatrix:
    """Vectors and matrices are on the raw basis. Values by row have shape (parts, batch, rows), or
    (parts, parts, batch, rows), and `at` is a slice of the rows."""

    def __init__(self, basis: RawBasis, rows: Rows) -> None:
        self.basis, self.rows, layout = basis, rows, basis.structure.layout
        self.n_parts, sparse = len(layout.parts), basis.structure.sparsity.runs
        self.runs: list[Run] = []
        for run, (band, own) in enumerate(zip(rows.bands, layout.bands, strict=True)):
            if run in sparse:
                codes, values, step = levels_of(layout, rows, run), _expanded(band, own), own.size
            else:
                codes, values, step = band.first, band.values, 1
            self._add_run(run, own.part, step, codes, values)
        for at, (group, effects) in enumerate(zip(rows.groups, layout.groups, strict=False)):
            run = len(layout.bands) + at
            self._add_run(run, effects.part, effects.dimension, group.codes, group.values)
        columns, start = for_kernels(rows.columns, float), 0
        unused = self.runs[0].codes if self.runs else np.zeros(0, np.int32)
        self.dense: list[Run] = []
        for part in range(self.n_parts):
            width = sum(own.n_raw for own in layout.columns if own.part == part)
            self.dense.append(Run(part, start, 0, unused, columns[start : start + width]))
            start += width
        # Pairs of sparse runs, with the rows whose two levels never met in the fit.
        self.strangers: list[tuple[Run, Run, Codes]] = []

    def chunks(self, low: int = 0, high: int | None = None, batch: int = 1) -> list[slice]:
        """Stretches of rows whose temporaries stay in the cache."""
        high = len(self.rows) if high is None else high
        size = min(
            max(_CHUNK_CELLS // max(len(self.rows.columns), 1), _CHUNK_ROWS[0]), _CHUNK_ROWS[1]
        )
        size = max(size // batch, 64) | 8  # a power of two would crowd the cache's sets
        return [slice(start, min(start + size, high)) for start in range(low, high, size)]

    def means(self, vector: Array, at: slice, offsets: bool = True) -> Array:
        out = np.empty((self.n_parts, len(vector), at.stop - at.start))
        for run in self.dense:
            own = vector[:, run.start : run.start + len(run.values)]
            np.matmul(own, run.values[:, at], out=out[run.part])
        for run in self.runs:
            place = run.start, run.codes, run.step, run.values, at.start
            kernels.add_means(vector, *place, out[run.part])
        if offsets:
            for part, offset in enumerate((self.rows.offset, *self.rows.part_offsets)):
                out[part] += offset[at]
        return out

    def add_to_vector(self, vector: Array, at: slice, weights: Array) -> None:
        for run in self.dense:
            own = vector[:, run.start : run.start + len(run.values)]
            own += weights[run.part] @ run.values[:, at].T
        for run in self.runs:
            place = run.start, run.codes, run.step, run.values, at.start
            kernels.add_to_vector(vector, *place, weights[run.part])

    def covariances(self, matrix: Array, at: slice) -> Array:
        """It leaves out the `strangers`."""
        out = np.empty((self.n_parts, self.n_parts, len(matrix), at.stop - at.start))
        corner = self.basis.pattern.corner(matrix)
        for a, b in combinations_with_replacement(self.dense, 2):
            image = _block(corner, a, b) @ b.values[:, at]
            np.einsum("bin,in->bn", image, a.values[:, at], out=out[a.part, b.part])
        for pair in self._pairs:
            kernels.add_forms(matrix, *pair.arguments, at.start, pair.form_scale, out[pair.parts])
        for part in range(self.n_parts):
            np.maximum(out[part, part], 0, out=out[part, part])
            if part:
                out[part, :part] = out[:part, part]
        return out

    def add_to_matrix(self, matrix: Array, at: slice, weights: Array) -> None:
        """Adds Cᵀ W C, with its corner halved as `RawBasis.matrix_back` expects."""
        corner = self.basis.pattern.corner(matrix)
        for a, b in combinations_with_replacement(self.dense, 2):
            total = (a.values[:, at] * weights[a.part, b.part][:, None]) @ b.values[:, at].T
            _block(corner, a, b)[...] += total / 2 if a is b else total
        for pair in self._pairs:
            own = weights[pair.parts]
            kernels.add_to_matrix(matrix, *pair.arguments, at.start, pair.sum_scale, own)

    @cached_property
    def _pairs(self) -> list[Pair]:
        pairs = [(a, b) for a in self.dense for b in self.runs if len(a.values)]
        return [self._pair(*p) for p in (*pairs, *combinations_with_replacement(self.runs, 2))]

    def _pair(self, a: Run, b: Run) -> Pair:
        if b.slot is not None and (a.slot is None or b.slot < a.slot):
            a, b = b, a
        pattern, codes, values = self.basis.pattern, a.codes, a.values
        if a.slot is None or b.slot is None:
            size = pattern.corner_size
            shape = a.start * size + b.start, a.step * size, b.step, size
        elif a is b:
            shape = pattern.block_cells[a.slot], a.step**2, 0, a.step
        else:
            shape = pattern.link_cells[a.slot, b.slot], a.step * b.step, 0, b.step
            codes, met = _find(pattern.links[a.slot, b.slot], a, b, pattern.slots[b.slot].n_levels)
            if not met.all():
                values = values * met
                self.strangers.append((a, b, np.flatnonzero(~met)))
        return Pair(
            (min(a.part, b.part), max(a.part, b.part)),
            (shape, codes, b.codes, values, b.values),
            2.0 if a.part == b.part and a is not b else 1.0,
            0.5 if a is b and a.slot is None else 1.0,
        )

    def _add_run(self, run: int, part: int, step: int, codes: Codes, values: Array) -> None:
        sparse = self.basis.structure.sparsity.runs
        slot = sparse.index(run) if run in sparse else None
        own = for_kernels(codes, np.int32), for_kernels(values, float)
        self.runs.append(Run(part, self.basis.starts[run], step, *own, slot))


def _block(corner: Array, a: Run, b: Run) -> Array:
    return corner[:, a.start : a.start + len(a.values), b.start : b.start + len(b.values)]


def _expanded(band: Band, basis: Basis) -> Array:
    """Each row's internal columns in its own level."""
    levels, first = np.divmod(band.first, basis.width)
    transform = np.eye(basis.width) if basis.transform is None else basis.transform
    out = np.empty((basis.size, len(first)))
    for at in chunks(len(first), basis.width):
        raw, rows = np.zeros((basis.width, at.stop - at.start)), np.arange(at.stop - at.start)
        for step, values in enumerate(band.values[:, at] / basis.scales[levels[at]]):
            raw[first[at] + step, rows] = values
        out[:, at] = transform.T @ raw
    return out


def _find(keys: Codes, a: Run, b: Run, n_levels: int) -> tuple[Codes, Array]:
    """Each row's pair of levels among `keys`, and whether it is there."""
    wanted = a.codes * np.int64(n_levels) + b.codes
    if np.array_equal(keys // n_levels, np.arange(len(keys))):  # nested
        at = np.minimum(a.codes, len(keys) - 1)
    elif keys[-1] < 32 * len(wanted):
        table = np.zeros(keys[-1] + 1, np.int32)
        table[keys] = np.arange(len(keys))
        at = table.take(wanted, mode="clip")
    else:
        at = np.searchsorted(keys[:-1], wanted)
    return at.astype(np.int32, copy=False), keys[at] == wanted
