"""Where each coefficient, and each entry of a precision matrix, is stored.

The largest grouping factor and those that it is nested in form the *chain*. Every other
coefficient (fixed effects, smooths, crossed factors) belongs to the dense *corner*. An effect on
the chain meets only its own group's other effects, its ancestors' and the corner, so a symmetric
matrix of this shape takes memory linear in the number of groups.

Vectors and matrices are flat arrays, so that sums, steps and blends of them are plain arithmetic,
and any leading axes are a batch. A vector is the corner, then each tier. A matrix is the square
corner, then for each tier one row of length `n_levels` per later tier and per corner column.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from countvi.arrays import Array, Codes
from countvi.errors import DataError
from countvi.model.layout import GroupEffects, Layout

MAX_CORNER = 4_000
MAX_ENTRIES = 60_000_000


@dataclass(frozen=True)
class Effect:
    """One column of a grouping factor (its intercept, or a slope), across all of its levels."""

    factor: int
    column: int
    n_levels: int
    start: int  # in a vector
    tier: int | None  # its turn in the elimination; None in the corner

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.n_levels)


class Segments:
    """Sums over the entries of the last axis that share a code."""

    def __init__(self, codes: Codes) -> None:
        self.order = None if (codes[1:] >= codes[:-1]).all() else np.argsort(codes, kind="stable")
        ordered = codes if self.order is None else codes[self.order]
        self.starts = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]]))
        levels = ordered[self.starts]
        unbroken = levels[-1] - levels[0] + 1 == levels.size
        self.levels = slice(levels[0], levels[-1] + 1) if unbroken else levels

    def add_to(self, totals: Array, values: Array) -> None:
        if self.order is not None:
            values = values.take(self.order, axis=-1)
        totals[..., self.levels] += np.add.reduceat(values, self.starts, axis=-1)


class Structure:
    """The storage plan of one model."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        factors = layout.groups
        self.chain = _best_chain(factors)
        crossed = [f for f in range(len(factors)) if f not in self.chain]
        self.corner_size = layout.n_dense + sum(_size(factors[f]) for f in crossed)

        self.tiers: list[Effect] = []
        self.crossed: list[Effect] = []
        self.n_coefficients = layout.n_dense
        for f in crossed + self.chain:
            for column in range(factors[f].dimension):
                tier = len(self.tiers) if f in self.chain else None
                effect = Effect(f, column, factors[f].n_levels, self.n_coefficients, tier)
                (self.crossed if tier is None else self.tiers).append(effect)
                self.n_coefficients += effect.n_levels
        self.effects = self.tiers + self.crossed

        heights = [len(self.tiers) - j + self.corner_size for j in range(len(self.tiers))]
        sizes = [height * tier.n_levels for height, tier in zip(heights, self.tiers, strict=True)]
        *self._starts, self.n_entries = accumulate(sizes, initial=self.corner_size**2)
        self._check_size(crossed)

    def corner(self, matrix: Array) -> Array:
        """A view of shape (..., corner, corner)."""
        size = self.corner_size
        return matrix[..., : size * size].reshape((*matrix.shape[:-1], size, size))

    def strips(self, matrix: Array) -> list[Array]:
        """For each tier, a view of shape (..., itself + later tiers + corner, its levels)."""
        ends = [*self._starts[1:], self.n_entries]
        return [
            matrix[..., start:end].reshape((*matrix.shape[:-1], -1, tier.n_levels))
            for tier, start, end in zip(self.tiers, self._starts, ends, strict=False)
        ]

    def borders(self, matrix: Array) -> list[Array]:
        """Views of each effect's entries with the dense coefficients: (..., dense, levels)."""
        n_dense, n_tiers = self.layout.n_dense, len(self.tiers)
        chain = [s[..., n_tiers - j :, :] for j, s in enumerate(self.strips(matrix))]
        crossed = [self.corner(matrix)[..., effect.span] for effect in self.crossed]
        return [border[..., :n_dense, :] for border in chain + crossed]

    def mirror(self, matrix: Array) -> None:
        """Complete the corner from its upper triangle, which is where `pair` points."""
        if self.crossed:
            corner = self.corner(matrix)
            corner[...] = np.triu(corner) + np.triu(corner, 1).mT

    def of_factor(self, factor: int) -> list[Effect]:
        return [effect for effect in self.effects if effect.factor == factor]

    def pair(self, first: Effect, second: Effect, levels: Array, other_levels: Array) -> Array:
        """Where a matrix holds the entries between given levels of two effects, taken in order."""
        if first.tier is None:
            return (first.start + levels) * self.corner_size + second.start + other_levels
        later = (
            len(self.tiers) + second.start + other_levels if second.tier is None else second.tier
        )
        return self._starts[first.tier] + (later - first.tier) * first.n_levels + levels

    def matching(self, first: Effect, second: Effect) -> list[slice]:
        """Where a matrix holds the entries between two effects of one factor, level by level."""
        if first.tier is None:
            starts = {first.start: second.start, second.start: first.start}
            return [self.diagonal(row, column, first.n_levels) for row, column in starts.items()]
        start = self._starts[first.tier] + (second.column - first.column) * first.n_levels
        return [slice(start, start + first.n_levels)]

    def diagonal(self, row: int, column: int, length: int) -> slice:
        """Where a matrix holds a diagonal run of the corner."""
        start, stride = row * self.corner_size + column, self.corner_size + 1
        return slice(start, start + (length - 1) * stride + 1, stride)

    @cached_property
    def diagonal_positions(self) -> Array:
        """Where a matrix holds its diagonal, in the order of a vector."""
        runs = [np.arange(self.corner_size) * (self.corner_size + 1)]
        runs += [s + np.arange(t.n_levels) for s, t in zip(self._starts, self.tiers, strict=True)]
        return np.concatenate(runs)

    def down(self, values: Array, source: int, target: int) -> Array:
        """Values by level of tier `source`, handed to their descendants in tier `target`."""
        child, parent = self.tiers[target].factor, self.tiers[source].factor
        if child == parent:
            return values
        return values.take(self.layout.groups[child].within[parent], axis=-1)

    def add_up(self, totals: Array, values: Array, source: int, target: int) -> None:
        """Add values by level of tier `source` to the totals of their ancestors in `target`."""
        child, parent = self.tiers[source].factor, self.tiers[target].factor
        if child == parent:
            totals += values
        else:
            self._families[child, parent].add_to(totals, values)

    @cached_property
    def _families(self) -> dict[tuple[int, int], Segments]:
        return {
            (child, parent): Segments(self.layout.groups[child].within[parent])
            for at, child in enumerate(self.chain)
            for parent in self.chain[at + 1 :]
        }

    def _check_size(self, crossed: list[int]) -> None:
        if self.corner_size <= MAX_CORNER and self.n_entries <= MAX_ENTRIES:
            return
        factors = self.layout.groups
        parts = [f"{self.layout.n_dense:,} for fixed effects and smooths"]
        parts += [
            f"{_size(factors[f]):,} for the crossed factor '{factors[f].name}'" for f in crossed
        ]
        problem = f"{self.corner_size:,} dense columns ({', '.join(parts)})"
        if self.corner_size > MAX_CORNER:
            problem += f"; the limit is {MAX_CORNER:,}"
        else:
            largest = factors[self.chain[0]]
            problem += (
                f" beside the {largest.n_levels:,} levels of '{largest.name}', which makes "
                f"{self.n_entries:,} numbers; the limit is {MAX_ENTRIES:,}"
            )
        raise DataError(
            f"The model is too large: it needs {problem}. Pool rare levels of the smaller crossed "
            "factors, drop a factor or its slopes, lower k, or write (1 | a/b) if they are nested."
        )


def _size(factor: GroupEffects) -> int:
    return factor.n_levels * factor.dimension


def _best_chain(factors: tuple[GroupEffects, ...]) -> list[int]:
    """The factors, each nested in all later ones, that leave the least for the corner."""

    def ancestry(leaf: int) -> list[int]:
        chain = [leaf]
        for f in sorted(factors[leaf].within, key=lambda f: (-factors[f].n_levels, f)):
            if f not in chain and all(f in factors[child].within for child in chain):
                chain.append(f)
        return chain

    chains = [ancestry(leaf) for leaf in range(len(factors))]
    return max(chains, key=lambda chain: sum(_size(factors[f]) for f in chain), default=[])
