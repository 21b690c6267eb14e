"""Decides which coefficients are sparse, and where each stands in the solver's vectors.

A *run* is a band's basis or a grouping: the bands are numbered first, then the groupings. A sparse
run is a slot of the pattern. All else makes up the corner, in the layout's own order.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from countvi.arrays import Array, Codes
from countvi.errors import DataError
from countvi.linalg.pattern import Pattern, Slot
from countvi.model.layout import GroupEffects, Layout
from countvi.model.partitions import Parts
from countvi.model.rows import Rows

MAX_CORNER = 4_000
MAX_ENTRIES = 60_000_000
_FEW_CURVES = 12  # levels of a by= that are quicker in the corner
# The search for skewed directions is cubic in the coefficients, so past this many it leaves out
# sparse bands. A level with 35 events then has intervals up to 4% too narrow, and one with 10, 15%.
_MOST_SKEWED, FEW_EVENTS = 700, 50
_FEW_EFFECTS = 32  # likewise, of a grouping beside a larger one


@dataclass(frozen=True)
class Sparsity:
    """The sparse runs, largest first, and the links between them, by their places in that list."""

    runs: tuple[int, ...]
    links: dict[tuple[int, int], Codes]

    @staticmethod
    def nested(layout: Layout) -> "Sparsity":
        """What holds for any rows: only the largest grouping and its ancestors are sparse."""
        runs = tuple(len(layout.bands) + group for group in nested_chain(layout.groups))
        return Sparsity(runs, _nested_links(layout, runs))

    @staticmethod
    def of(layout: Layout, rows: Parts[Rows]) -> "Sparsity":
        slots, groups = slots_of(layout), list(enumerate(layout.groups, len(layout.bands)))
        runs = [run for run, basis in enumerate(layout.bands) if len(basis.scales) >= _FEW_CURVES]
        runs += [run for run, group in groups if group.dependence or _size(group) > _FEW_EFFECTS]
        chain = Sparsity.nested(layout).runs
        if not runs or set(chain) & set(runs):
            runs = [*chain, *(run for run in runs if run not in chain)]
        ordered = tuple(sorted(runs, key=lambda run: -slots[run].n_levels))
        links, pairs = _nested_links(layout, ordered), list(combinations(range(len(runs)), 2))
        if crossed := {(a, b): (ordered[a], ordered[b]) for a, b in pairs if (a, b) not in links}:
            links |= rows.fold(partial(_meetings, layout, crossed), _united)
        return Sparsity(ordered, {pair: links[pair] for pair in pairs})


class Structure:
    def __init__(self, layout: Layout, sparsity: Sparsity, neighbours: Codes) -> None:
        """`neighbours`, (2, n), are pairs of the layout's coefficients that the prior joins."""
        self.layout, self.sparsity, every = layout, sparsity, slots_of(layout)
        slots = [every[run] for run in sparsity.runs]
        self._firsts = [basis.first for basis in layout.bands] + layout.starts[:-1]
        self._level_cells: dict[int, Codes] = {}
        self.positions = np.full(layout.starts[-1], -1)  # of the layout's coefficients
        corner_size = len(self.positions) - sum(slot.n_levels * slot.width for slot in slots)
        plain = Pattern(corner_size, slots, sparsity.links)
        self._check_size(plain)
        for run, slot, start in zip(sparsity.runs, slots, plain.slot_starts, strict=True):
            own = np.arange(slot.n_levels * slot.width)
            self.positions[self._firsts[run] + own] = corner_size + start + own
        self.positions[self.positions < 0] = np.arange(corner_size)
        extras = self.positions[neighbours]
        extras = extras[:, plain.locate(*extras) < 0] - corner_size
        if extras.size:
            keys = _distinct(extras.max(0) * plain.sparse_size + extras.min(0))
            extras = np.array(np.divmod(keys, plain.sparse_size))
        self.pattern = Pattern(corner_size, slots, sparsity.links, extras) if extras.size else plain

    def start(self, run: int) -> int:
        """The position of a run's first coefficient. The rest follow, level by level."""
        return int(self.positions[self._firsts[run]])

    def of_group(self, group: int) -> Codes:
        """Positions, shape (levels, dimension)."""
        starts = self.layout.starts
        own = self.positions[starts[group] : starts[group + 1]]
        return own.reshape(self.layout.groups[group].n_levels, -1)

    def level_blocks(self, matrix: Array, positions: Codes) -> Array:
        """The square block of each row of `positions`."""
        cells = self.pattern.locate(positions[:, :, None], positions[:, None, :])
        return matrix.take(cells, axis=-1)

    def level_cells(self, group: int) -> Codes:
        """The cells of each level's square block, shape (dimension, dimension, levels)."""
        if group not in self._level_cells:
            own = self.of_group(group).T
            self._level_cells[group] = self.pattern.locate(own[:, None], own)
        return self._level_cells[group]

    @cached_property
    def corner_dense(self) -> Codes:
        """The layout's dense coefficients that are in the corner. They lead it."""
        return np.flatnonzero(self.positions[: self.layout.n_dense] < self.pattern.corner_size)

    @property
    def skewable(self) -> Codes:
        """The layout's dense coefficients whose posterior may be bent."""
        n_dense = self.layout.n_dense
        return np.arange(n_dense) if n_dense <= _MOST_SKEWED else self.corner_dense

    def _check_size(self, pattern: Pattern) -> None:
        if pattern.corner_size <= MAX_CORNER and pattern.n_entries <= MAX_ENTRIES:
            return
        groups = enumerate(self.layout.groups, len(self.layout.bands))
        crossed = [group for run, group in groups if run not in self.sparsity.runs]
        parts = [
            f"{pattern.corner_size - sum(map(_size, crossed)):,} for fixed effects and smooths"
        ]
        parts += [f"{_size(group):,} for the crossed factor '{group.name}'" for group in crossed]
        problem = f"{pattern.corner_size:,} dense columns ({', '.join(parts)})"
        if pattern.corner_size > MAX_CORNER:
            problem += f"; the limit is {MAX_CORNER:,}"
        else:
            problem += (
                f" beside {pattern.sparse_size:,} effects of groups, which makes "
                f"{pattern.n_entries:,} numbers; the limit is {MAX_ENTRIES:,}"
            )
        raise DataError(
            f"The model is too large: it needs {problem}. Pool rare levels, drop a factor or its "
            "slopes, or lower k."
        )


def slots_of(layout: Layout) -> list[Slot]:
    slots = [Slot(len(basis.scales), basis.size) for basis in layout.bands]
    return slots + [Slot(group.n_levels, group.dimension) for group in layout.groups]


def levels_of(layout: Layout, rows: Rows, run: int) -> Codes:
    if run < len(layout.bands):
        return rows.bands[run].first // layout.bands[run].width
    return rows.groups[run - len(layout.bands)].codes


def events_by_level(layout: Layout, runs: list[int], rows: Rows) -> Array:
    """Of these bands in turn. With trials, a row's events are the rarer of its two outcomes."""
    events = rows.y if rows.trials is None else np.minimum(rows.y, rows.trials - rows.y)
    events = events if rows.weights is None else events * rows.weights
    each = ((levels_of(layout, rows, run), len(layout.bands[run].scales)) for run in runs)
    return np.concatenate([np.bincount(levels, events, count) for levels, count in each])


def nested_chain(groups: tuple[GroupEffects, ...]) -> list[int]:
    """The exchangeable groupings, each nested in all later ones, that hold the most effects."""

    def ancestry(leaf: int) -> list[int]:
        chain = [leaf]
        for at in sorted(groups[leaf].within, key=lambda at: (-groups[at].n_levels, at)):
            if at in plain and at not in chain and all(at in groups[c].within for c in chain):
                chain.append(at)
        return chain

    plain = [at for at, group in enumerate(groups) if group.dependence is None]
    chains = map(ancestry, plain)
    return max(chains, key=lambda chain: sum(_size(groups[at]) for at in chain), default=[])


def _size(group: GroupEffects) -> int:
    return group.n_levels * group.dimension


def _nested_links(layout: Layout, runs: tuple[int, ...]) -> dict[tuple[int, int], Codes]:
    links: dict[tuple[int, int], Codes] = {}
    groups = [run - len(layout.bands) for run in runs]
    for (a, child), (b, parent) in combinations(enumerate(groups), 2):
        parents = layout.groups[child].within.get(parent) if child >= 0 else None
        if parents is not None and parents.min() >= 0:
            links[a, b] = np.arange(len(parents)) * layout.groups[parent].n_levels + parents
    return links


def _meetings(
    layout: Layout, pairs: dict[tuple[int, int], tuple[int, int]], rows: Rows
) -> dict[tuple[int, int], Codes]:
    slots, out = slots_of(layout), {}
    for pair, (a, b) in pairs.items():
        keys = levels_of(layout, rows, a) * np.int64(slots[b].n_levels) + levels_of(layout, rows, b)
        out[pair] = _distinct(keys, slots[a].n_levels * slots[b].n_levels)
    return out


def _united(
    first: dict[tuple[int, int], Codes], second: dict[tuple[int, int], Codes]
) -> dict[tuple[int, int], Codes]:
    return {pair: _distinct(np.append(keys, second[pair])) for pair, keys in first.items()}


def _distinct(keys: Codes, limit: float = np.inf) -> Codes:
    if limit < 32 * len(keys):
        seen = np.zeros(int(limit), bool)
        seen[keys] = True
        return np.flatnonzero(seen)
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]
