"""Where each entry of a symmetric matrix is stored.

A vector is the dense *corner*'s coefficients, then the sparse ones. Those come in *slots*: a slot
has levels of equal width, of which a row touches one. A matrix is one flat array, so that sums,
steps and blends are plain arithmetic, and leading axes are a batch. In order, it holds

1. the corner, square;
2. the border, a row of the corner's width for each sparse coefficient;
3. for each slot, each level's square block;
4. for each link between two slots, the block of each pair of levels that share a row;
5. single entries that only the prior needs, such as those of neighbouring times.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from countvi.arrays import Array, Codes
from countvi.linalg import kernels


@dataclass(frozen=True)
class Slot:
    n_levels: int
    width: int


class Pattern:
    def __init__(
        self,
        corner_size: int,
        slots: list[Slot],
        links: dict[tuple[int, int], Codes],
        extras: Codes | None = None,
    ) -> None:
        """A link lists its pairs as sorted keys, first level × second slot's levels + second
        level. `extras`, (2, n), are rows and columns counted from the first sparse coefficient."""
        self.corner_size, self.slots, self.links = corner_size, slots, links
        self.extras = np.zeros((2, 0), np.intp) if extras is None else extras
        *self.slot_starts, self.sparse_size = accumulate(
            (slot.n_levels * slot.width for slot in slots), initial=0
        )
        self.size = corner_size + self.sparse_size
        self.n_bordered = self.size * corner_size
        *self.block_cells, self._mirrored = accumulate(
            (slot.n_levels * slot.width**2 for slot in slots), initial=self.n_bordered
        )
        sizes = (len(keys) * slots[a].width * slots[b].width for (a, b), keys in links.items())
        *cells, end = accumulate(sizes, initial=self._mirrored)
        self.link_cells = dict(zip(links, cells, strict=True))
        self.n_entries = end + self.extras.shape[1]
        self.n_unmirrored = self._mirrored - self.n_bordered  # of the sparse block's entries

    def corner(self, matrix: Array) -> Array:
        size = self.corner_size
        return matrix[..., : size * size].reshape(*matrix.shape[:-1], size, size)

    def border(self, matrix: Array) -> Array:
        shape = (*matrix.shape[:-1], self.sparse_size, self.corner_size)
        return matrix[..., self.corner_size**2 : self.n_bordered].reshape(shape)

    def sparse(self, matrix: Array) -> Array:
        return matrix[..., self.n_bordered :]

    @cached_property
    def sparse_coordinates(self) -> Codes:
        """(2, entries) of the sparse block, counted from its first coefficient."""
        levels = (np.arange(slot.n_levels) for slot in self.slots)
        pairs = [(a, a, (own, own)) for a, own in enumerate(levels)]
        pairs += [
            (a, b, np.divmod(keys, self.slots[b].n_levels)) for (a, b), keys in self.links.items()
        ]
        parts = []
        for a, b, (first, second) in pairs:
            one, other = self.slots[a].width, self.slots[b].width
            corners = [self.slot_starts[a] + first * one, self.slot_starts[b] + second * other]
            inside = np.array(np.divmod(np.arange(one * other), other))
            parts.append((np.array(corners)[..., None] + inside[:, None]).reshape(2, -1))
        return np.hstack([*parts, self.extras])

    def coordinates(self) -> Codes:
        """(2, entries): the row and the column of every entry."""
        bordered = np.divmod(np.arange(self.n_bordered), self.corner_size)
        return np.hstack([bordered, self.sparse_coordinates + self.corner_size])

    def locate(self, rows: Codes, columns: Codes) -> Codes:
        """The cell of each entry, or -1 where the pattern lacks it."""
        size, (rows, columns) = self.corner_size, np.broadcast_arrays(rows, columns)
        out = np.where(columns < size, rows * size + columns, columns * size + rows)
        sparse = (rows >= size) & (columns >= size)
        if sparse.any():
            out[sparse] = self._locate_sparse(rows[sparse] - size, columns[sparse] - size)
        return out

    @cached_property
    def diagonal(self) -> Codes:
        runs = [np.arange(self.corner_size) * (self.corner_size + 1)]
        for first, slot in zip(self.block_cells, self.slots, strict=True):
            own = np.arange(slot.n_levels * slot.width)
            runs.append(first + own * slot.width + own % slot.width)
        return np.concatenate(runs)

    def multiply(self, matrix: Array, vector: Array) -> Array:
        """matrix @ vector, for a batch of either or both."""
        size, border = self.corner_size, self.border(matrix)
        head, rest = vector[..., :size], vector[..., size:]
        corner = times(self.corner(matrix), head)
        if not self.sparse_size:
            return corner
        out = times(border, head)
        x = np.ascontiguousarray(np.broadcast_to(rest, out.shape)).reshape(-1, out.shape[-1], 1)
        values = np.ascontiguousarray(np.atleast_2d(self.sparse(matrix)))
        entries = (*self.sparse_coordinates, self.n_unmirrored)
        kernels.symmetric_product(values, *entries, x, out.reshape(x.shape))
        return np.concatenate([corner + times(border.mT, rest), out], axis=-1)

    def trace(self, first: Array, second: Array) -> Array:
        """tr(first @ second)."""
        once = slice(self.corner_size**2), slice(self.n_bordered, self._mirrored)
        return 2 * np.vecdot(first, second) - sum(
            np.vecdot(first[..., at], second[..., at]) for at in once
        )

    def outer(self, vectors: Array) -> Array:
        """Σ v vᵀ over the rows of `vectors`, where the pattern has entries."""
        out = np.zeros(self.n_entries)
        out[: self.n_bordered] = (vectors.T @ vectors[:, : self.corner_size]).ravel()
        if self.sparse_size:
            rest = np.ascontiguousarray(vectors[:, self.corner_size :].T)[None]
            kernels.add_outer(rest, rest, *self.sparse_coordinates, self.sparse(out)[None])
        return out

    def _locate_sparse(self, rows: Codes, columns: Codes) -> Codes:
        slot = np.searchsorted(self.slot_starts, rows, side="right") - 1
        start, width = np.take(self.slot_starts, slot), np.take([s.width for s in self.slots], slot)
        column = columns - rows + (rows - start) % width
        out = np.take(self.block_cells, slot) + (rows - start) * width + column
        apart = (column < 0) | (column >= width)
        if apart.any():
            keys, cells = self._sorted_entries
            wanted = self._keys(rows[apart], columns[apart])
            at = np.searchsorted(keys[:-1], wanted)
            out[apart] = np.where(keys[at] == wanted, cells[at], -1)
        return out

    @cached_property
    def _sorted_entries(self) -> tuple[Codes, Codes]:
        keys = self._keys(*self.sparse_coordinates[:, self.n_unmirrored :])
        order = np.argsort(keys)
        return np.append(keys[order], -1), np.append(order + self._mirrored, -1)

    def _keys(self, rows: Codes, columns: Codes) -> Codes:
        return np.minimum(rows, columns) * self.sparse_size + np.maximum(rows, columns)


def times(matrix: Array, vector: Array) -> Array:
    """Dense matrix @ vector, for a batch of either or both."""
    if matrix.ndim == 2:
        return vector @ matrix.T
    return (matrix @ vector[..., None])[..., 0]
