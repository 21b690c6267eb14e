"""Fixed effects most of which are the intercepts and slopes of a by= factor's many levels.

However the formula codes the factor, those columns span one small set of *lines* for each level.
They are whitened level by level and given as a band, which leads the internal fixed effects. The
other columns are whitened against them, and stay dense. The model and its prior are those of
`FixedEffects`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np
from scipy.linalg import orth

from countvi.arrays import Array, Codes, chunks
from countvi.data.table import Table
from countvi.model.rows import Band
from countvi.terms import whitening
from countvi.terms.fixed import FixedEffects, moves_of
from countvi.terms.level_triangle import LevelTriangle
from countvi.terms.limits import MANY_LEVELS
from countvi.terms.variables import ModelMatrix, Product, Values, Variable
from countvi.terms.whitening import ALIASED, ESTIMABLE, Whitening

# A level that is nearer than this to losing a line is left to the dense test of aliasing.
_WORST_CONDITION = 0.01 / ALIASED


@dataclass(frozen=True, eq=False)
class Split:
    """The columns of a model matrix, as the lines of each level of `by` and the rest."""

    by: Variable
    lines: ModelMatrix
    rest: ModelMatrix
    places: Codes  # (lines, levels): the columns whose span is that line in every level
    contrasted: Array  # (lines,) whether those are the line itself and then the factor's contrasts
    others: Codes  # the columns of `rest`

    @classmethod
    def of(cls, matrix: ModelMatrix, by: Variable) -> "Split":
        ends, n_levels = np.cumsum([p.width for p in matrix.products]), by.width(reduced=False)
        spans = {
            frozenset(p.parts): (p, np.arange(end - p.width, end))
            for p, end in zip(matrix.products, ends, strict=True)
        }
        lines, places, contrasted = [], [np.zeros((0, n_levels), int)], []
        for product in matrix.products:
            if by.name not in product.variable_names:
                continue
            at = [variable for variable, _ in product.parts].index(by)
            line, reduced = (
                Product(product.parts[:at] + product.parts[at + 1 :]),
                product.parts[at][1],
            )
            if reduced and not (frozenset(line.parts) in spans and _is_complete(by)):
                continue
            shape = [variable.width(own) for variable, own in product.parts]
            cells = spans.pop(frozenset(product.parts))[1].reshape(shape, order="F")
            cells = np.moveaxis(cells, at, -1)
            if reduced:
                alone, plain = spans.pop(frozenset(line.parts))
                plain = plain.reshape([v.width(own) for v, own in alone.parts], order="F")
                plain = plain.transpose([alone.parts.index(part) for part in line.parts])
                cells = np.concatenate([plain[..., None], cells], axis=-1)
            lines.append(line)
            places.append(cells.reshape(-1, n_levels, order="F"))
            contrasted += [reduced] * line.width
        rest = ModelMatrix(tuple(product for product, _ in spans.values()))
        others = np.concatenate([np.zeros(0, int), *(own for _, own in spans.values())])
        return cls(
            by, ModelMatrix(tuple(lines)), rest, np.vstack(places), np.array(contrasted), others
        )

    def by_level(self, rows: Array) -> Array:
        """Combinations of rows of the matrix, (width, n), as (levels, lines, n)."""
        out = rows[self.places]
        if self.by.contrasts is None:
            out[self.contrasted, 0] -= out[self.contrasted, 1:].sum(axis=1)
        elif self.contrasted.any():
            out[self.contrasted] = np.linalg.solve(_coding(self.by).T, out[self.contrasted])
        return out.swapaxes(0, 1)

    def coded(self, by_level: Array) -> Array:
        """The inverse of `by_level`, for one row: its columns `places`."""
        out, own = by_level.T.copy(), by_level.T[self.contrasted]
        out[self.contrasted, 0] = own.sum(axis=1)
        if self.by.contrasts is not None and len(own):
            out[self.contrasted, 1:] = own @ self.by.contrasts.T
        return out

    def coefficients(self, triangle: LevelTriangle, kept: Codes) -> Array:
        """`triangle` written out, with a row for each column of the matrix. Its own rows are each
        level's coefficients of the lines, and then those of the columns `kept`."""
        q, n_levels = self.places.shape
        own = np.arange(n_levels * q).reshape(n_levels, q)
        out = np.zeros((self.places.size + len(self.others), own.size + triangle.shared.shape[1]))
        out[kept, own.size :] = triangle.shared
        for line, rows in enumerate(self.places):
            blocks, border = triangle.own[:, line], triangle.border[:, line]
            if self.contrasted[line] and self.by.contrasts is not None:
                decoding = np.linalg.inv(_coding(self.by))
                out[rows, : own.size] = (decoding[..., None] * blocks).reshape(n_levels, -1)
                out[rows, own.size :] = decoding @ border
                continue
            out[rows[:, None], own], out[rows, own.size :] = blocks, border
            if self.contrasted[line]:  # against the first level
                out[rows[1:], :q] = -blocks[0]
                out[rows[1:], own.size :] -= border[0]
        return out


@dataclass(frozen=True, eq=False, kw_only=True)
class BandedEffects(FixedEffects):
    split: Split
    inverse: LevelTriangle | None = None  # from the lines and the rest's kept columns to internal

    @property
    def n_columns(self) -> int:
        return len(self.whitening.kept) - self.split.places.size

    @property
    def band_shape(self) -> tuple[int, int]:
        return self.split.places.shape[::-1]

    def scan(self, table: Table, values: Values) -> LevelTriangle:
        def triangle(at: slice) -> LevelTriangle:
            codes, own, rest = self._read(values, at)
            root = 1.0 if table.weights is None else np.sqrt(table.weights[at])
            return LevelTriangle.of_rows(codes, self.band_shape[0], own * root, rest * root)

        with np.errstate(all="ignore"):
            return reduce(self.merge, map(triangle, self._stretches(table.length)))

    def merge(self, first: LevelTriangle, second: LevelTriangle) -> LevelTriangle:
        return first.stacked(second)

    def orthonormal(self, root: LevelTriangle, leading: Array, total_weight: float) -> Self | None:
        """None unless the band keeps all of its columns, as the dense test would have it."""
        if not _has_full_rank(root.own):
            return None
        others, fits = self.split.others, np.linalg.solve(root.own, root.border)
        cancelled = np.linalg.norm(np.abs(root.own) @ np.abs(fits), axis=(0, 1))
        norms = np.hypot(cancelled, np.linalg.norm(root.shared, axis=0))
        order = np.argsort(~leading[others], kind="stable")
        kept = whitening.independent_columns(root.shared, order, norms)
        lost = np.delete(np.arange(len(others)), kept)
        if len(lost) and (leading[others[lost]].any() or not leading[self.split.places].all()):
            return None
        q, r = np.linalg.qr(root.shared[:, kept])
        signs = np.sign(r.diagonal())  # so that the partitions do not choose them
        q, r = q * signs, r * signs[:, None]
        inverse = LevelTriangle(root.own, root.border[..., kept], r).inverse()
        columns = np.delete(np.arange(self.matrix.width), others[lost])
        slack = ESTIMABLE * norms[lost] / np.sqrt(total_weight)
        white = Whitening(columns, others[lost], np.zeros(0), np.zeros((0, len(columns))), slack)
        found = replace(self, whitening=white, inverse=inverse)
        if not len(lost):
            return found
        along = np.vstack([*root.border[..., lost], q.T @ root.shared[:, lost]])
        relations = (found.written_out().to_beta @ along).T.copy()
        return replace(found, whitening=replace(white, relations=relations))

    def leverage_sums(self, table: Table, values: Values) -> list[Array]:
        """Each level's rows of Σ w leverage x xᵀ, and then the shared ones; with Σ w x beside."""
        (n_levels, q), r, inverse = self.band_shape, self.n_columns, self._inverse
        top, bottom = np.zeros((n_levels, q, q + r + 1)), np.zeros((r, r + 1))
        for at in self._stretches(table.length):
            codes, own, rest = self._read(values, at)
            x = [
                inverse.own_columns(codes, own),
                inverse.shared_columns(codes, own, rest[self._kept]),
            ]
            both = np.vstack([*x, np.ones(len(codes))])
            both[:-1] *= np.einsum("ij,ij->j", both[:-1], both[:-1])
            both *= 1.0 if table.weights is None else table.weights[at]
            bottom += x[1] @ both[q:].T
            for i, j in np.ndindex(top.shape[1:]):
                top[:, i, j] += np.bincount(codes, x[0][i] * both[j], n_levels)
        return [top, bottom]

    def whitened(self, sums: list[Array]) -> tuple[Self, Array]:
        (top, bottom), q = sums, self.band_shape[1]
        root = LevelTriangle.of_gram(top[..., :q], top[..., q:-1], bottom[:, :-1])
        final = replace(self, inverse=self._inverse @ root.inverse())
        return final.written_out(), root.times(top[..., -1], bottom[:, -1])

    def written_out(self) -> Self:
        """With its `to_beta`, which is never saved."""
        white = self.whitening
        to_beta = self.split.coefficients(self._inverse, self.split.others[self._kept])
        to_beta = to_beta[white.kept] if len(white.aliased) else to_beta
        return replace(self, whitening=replace(white, to_beta=to_beta))

    def to_internal(self, rows: Array) -> Array:
        own, rest = self.split.by_level(rows), rows[self.split.others[self._kept]]
        return self._inverse.transposed_times(own, rest)

    def from_internal(self, row: Array) -> Array:
        split, size, out = self.split, self.split.places.size, np.empty(self.matrix.width)
        own, rest = row[:size].reshape(*self.band_shape, 1), row[size:, None]
        raw = self._inverse.inverse().transposed_times(own, rest)[:, 0]
        out[split.places] = split.coded(raw[:size].reshape(self.band_shape))
        out[split.others[self._kept]] = raw[size:]
        return out[self.whitening.kept]

    def changes(
        self, values: Values, count: int, terms: list[frozenset[str]]
    ) -> tuple[Codes, Array]:
        split, inverse, q = self.split, self._inverse, self.band_shape[1]
        if not any(split.by.name in term for term in terms):
            return super().changes(values, count, terms)
        level, lines = values[split.by.name][0], [term - {split.by.name} for term in terms]
        rest = moves_of(split.rest, values, count, terms)[self._kept]
        span = orth(np.vstack([moves_of(split.lines, values, count, lines), rest])).T
        shared = span[:, :q] @ inverse.border[level] + span[:, q:] @ inverse.shared
        at = np.r_[level * q : (level + 1) * q, split.places.size : len(self.whitening.kept)]
        return at, np.hstack([span[:, :q] @ inverse.own[level], shared])

    def columns(self, values: Values, at: slice) -> Array:
        codes, own, rest = self._read(values, at)
        return self._inverse.shared_columns(codes, own, rest[self._kept])

    def bands(self, values: Values, length: int) -> list[Band]:
        (n_levels, q), codes = self.band_shape, values[self.split.by.name]
        out = np.empty((q, length))
        for at in chunks(length, q * q):
            out[:, at] = self._inverse.own_columns(codes[at], self.split.lines.columns(values, at))
        return [Band((codes * q).astype(np.int32), out, n_levels * q)]

    @property
    def _inverse(self) -> LevelTriangle:
        assert self.inverse is not None
        return self.inverse

    @cached_property
    def _kept(self) -> Array:
        """A mask of the rest's columns."""
        return ~np.isin(self.split.others, self.whitening.aliased)

    def _read(self, values: Values, at: slice) -> tuple[Codes, Array, Array]:
        split = self.split
        codes = values[split.by.name][at].astype(np.intp, copy=False)
        return codes, split.lines.columns(values, at), split.rest.columns(values, at)

    def _stretches(self, length: int) -> Iterator[slice]:
        """Each has rows enough to outweigh the work that it takes for every level."""
        step = max(4_096, 8 * self.split.places.size)
        return (slice(start, min(start + step, length)) for start in range(0, length, step))


def fixed_effects(matrix: ModelMatrix, factors: Iterable[Variable]) -> FixedEffects:
    """As a band in whichever of the by= `factors` has the most columns, if one has many levels."""
    splits = (Split.of(matrix, by) for by in factors if by.width(reduced=False) >= MANY_LEVELS)
    split = max(splits, key=lambda split: split.places.size, default=None)
    return (
        BandedEffects(matrix, split=split) if split and split.places.size else FixedEffects(matrix)
    )


def _coding(by: Variable) -> Array:
    assert by.contrasts is not None
    return np.column_stack([np.ones(by.contrasts.shape[1]), by.contrasts.T])


def _is_complete(by: Variable) -> bool:
    """Whether its contrasts and a constant span its levels once."""
    if by.contrasts is None:
        return True
    return len(by.contrasts) + 1 == by.contrasts.shape[1] == np.linalg.matrix_rank(_coding(by))


def _has_full_rank(roots: Array) -> bool:
    with np.errstate(all="ignore"):
        scaled = roots / np.hypot.reduce(roots, axis=1, keepdims=True)
    if not (np.abs(scaled.diagonal(axis1=1, axis2=2)) > 1 / _WORST_CONDITION).all():
        return False
    return bool(np.abs(np.linalg.inv(scaled)).max() < _WORST_CONDITION)
