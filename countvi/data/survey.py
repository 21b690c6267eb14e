"""The first pass over the data: totals, levels, and the distinct values that knots come from."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from countvi.arrays import Array, chunks
from countvi.data.checks import are_frequencies
from countvi.data.column import Column
from countvi.data.column_summary import ColumnSummary
from countvi.data.levels import crossed
from countvi.data.table import Table
from countvi.errors import DataError
from countvi.formula import Expression, Formula, Interaction
from countvi.numerics.threads import over_rows

SKETCH_SIZE = 100_000

Key = TypeVar("Key")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Kind:
    """What a column, or an expression's result, holds."""

    name: str
    zone: str | None
    fields: tuple[str, ...]
    categories: list[Any] | None  # in their declared order
    content: str

    @classmethod
    def of(cls, column: Column) -> "Kind":
        return cls(
            column.kind,
            (column.select(slice(0)) if column.labels else column).plain().zone,
            column.fields,
            column.categories,
            column.content,
        )


@dataclass(frozen=True)
class Sketch:
    """The sorted distinct values, or a sample of them that no partitioning changes.

    The points of a surface are complex numbers.
    """

    distinct: Array
    ranges: Array  # (axes, 2)

    @classmethod
    def of(cls, axes: list[Array]) -> "Sketch":
        points = axes[0] if len(axes) == 1 else axes[0] + 1j * axes[1]
        ranges = np.array([[axis.min(), axis.max()] for axis in axes])
        return cls(_sampled(points), ranges)

    def __add__(self, other: "Sketch") -> "Sketch":
        distinct = _sampled(np.concatenate([self.distinct, other.distinct]))
        return Sketch(distinct, widest(self.ranges, other.ranges))


@dataclass(frozen=True)
class Survey:
    dropped: Counter[str]
    n_dropped: int
    n_rows: int
    weight: float
    count: float  # Σ w y
    zeros: float  # Σ w where y is 0
    trials: float  # Σ w × trials, which are 1 where none are given
    largest_count: float
    most_trials: float
    any_failure: bool  # whether some count is below its trials
    log_exposure: float  # log Σ w exp(offset), of the main part
    offset_sums: Array  # (parts,) Σ w × offset
    offset_ranges: Array  # (parts, 2)
    whole_weights: bool
    kinds: dict[Expression, Kind]
    labels: dict[Interaction, set[Any]]
    sketches: dict[Interaction, Sketch]
    columns: dict[str, ColumnSummary]
    # By a time and any series: the sorted distinct times of each series.
    times: dict[Interaction, dict[Any, Array]] = field(default_factory=dict)

    @property
    def means(self) -> tuple[float, float]:
        """Of the counts and of the trials."""
        return self.count / self.weight, self.trials / self.weight

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(
            self.dropped + other.dropped,
            self.n_dropped + other.n_dropped,
            self.n_rows + other.n_rows,
            self.weight + other.weight,
            self.count + other.count,
            self.zeros + other.zeros,
            self.trials + other.trials,
            max(self.largest_count, other.largest_count),
            max(self.most_trials, other.most_trials),
            self.any_failure or other.any_failure,
            float(np.logaddexp(self.log_exposure, other.log_exposure)),
            self.offset_sums + other.offset_sums,
            widest(self.offset_ranges, other.offset_ranges),
            self.whole_weights and other.whole_weights,
            merged(self.kinds, other.kinds, _common_kind),
            merged(self.labels, other.labels, lambda _, a, b: a | b),
            merged(self.sketches, other.sketches, lambda _, a, b: a + b),
            merged(self.columns, other.columns, self._merged_column),
            merged(self.times, other.times, lambda _, a, b: merged(a, b, _united)),
        )

    def _merged_column(self, name: str, a: ColumnSummary, b: ColumnSummary) -> ColumnSummary:
        return a.merged(b, name, any(Expression.column(name) in term for term in self.labels))


def survey(formulas: Sequence[Formula], table: Table) -> Survey:
    """Of all that these formulas read: the main one, and then each further part's."""
    if not table.length:
        offsets = np.zeros(len(formulas)), np.tile([np.inf, -np.inf], (len(formulas), 1))
        totals = 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, False, -np.inf
        return Survey(table.dropped, table.n_dropped, *totals, *offsets, True, {}, {}, {}, {})

    def total(values: Array) -> float:
        return float(values.sum() if table.weights is None else table.weights @ values)

    y, trials = table.counts(formulas[0].response), table.trials
    weight = float(table.length if table.weights is None else table.weights.sum())
    each = [table.total_offset(f.offsets, is_main=not at) for at, f in enumerate(formulas)]
    ranges = np.array([[offset.min(), offset.max()] for offset in each])
    low, top = ranges[0]
    labelled = {term for formula in formulas for term in _labelled(formula, table)}
    sketched = dict.fromkeys(term for formula in formulas for term in _sketched(formula, table))
    structured = [call for formula in formulas for call in formula.structured]
    factors = {e.name for term in labelled for e in term if e.is_column}
    return Survey(
        table.dropped,
        table.n_dropped,
        table.length,
        weight,
        total(y),
        total(y == 0),
        weight if trials is None else total(trials),
        float(y.max()),
        1.0 if trials is None else float(trials.max()),
        bool((y < (1 if trials is None else trials)).any()),
        float(top + np.log(weight if low == top else total(np.exp(each[0] - top)))),
        np.array(list(map(total, each))),
        ranges,
        are_frequencies(table.weights),
        {e: Kind.of(table.column(e)) for formula in formulas for e in predictors(formula)},
        {term: set(crossed([_single(table, e) for e in term])[1]) for term in labelled},
        _sketches(table, list(sketched)),
        {n: ColumnSummary.of(c, table.weights, n in factors) for n, c in table.columns.items()},
        {c.inputs: _times(table, *c.inputs) for c in structured if c.function != "bym2"},
    )


def predictors(formula: Formula) -> list[Expression]:
    """Every expression on the right that is evaluated row by row, offsets aside."""
    found = [factor.inner for factor in formula.variables]
    found += [e for smooth in formula.splines for e in (*smooth.variables, smooth.by) if e]
    found += [expression for call in formula.structured for expression in call.inputs]
    return list(dict.fromkeys([*found, *(e for group in formula.groups for e in group)]))


def widest(first: Array, second: Array) -> Array:
    """The union of ranges, whose two ends are on the last axis."""
    ends = np.minimum(first[..., 0], second[..., 0]), np.maximum(first[..., 1], second[..., 1])
    return np.stack(ends, axis=-1)


def merged(
    first: dict[Key, Value], second: dict[Key, Value], combine: Callable[[Key, Value, Value], Value]
) -> dict[Key, Value]:
    both = {key: combine(key, first[key], second[key]) for key in first if key in second}
    return first | second | both


def _labelled(formula: Formula, table: Table) -> set[Interaction]:
    found = {f.inner for f in formula.variables if f.function == "C" or table.column(f).labels}
    for smooth in formula.smooths:
        if smooth.by and smooth.by_reading != "numeric":
            plain_numbers = table.column(smooth.by).kind == "numbers"
            if smooth.by_reading == "factor" or not plain_numbers:
                found.add(smooth.by)
    found |= {c.inputs[-1] for c in formula.structured if c.by or c.function == "bym2"}
    return {(expression,) for expression in found} | set(formula.groups)


def _sketched(formula: Formula, table: Table) -> list[Interaction]:
    found = [term for smooth in formula.splines for term in smooth.sketched]
    for smooth in formula.smooths:
        if smooth.by and (
            smooth.by_reading == "numeric" or _single(table, smooth.by).kind == "numbers"
        ):
            found.append((smooth.by,))
    return list(dict.fromkeys(found))


def _sketches(table: Table, terms: list[Interaction]) -> dict[Interaction, Sketch]:
    axes = [[_axis(table, e) for e in term] for term in terms]
    return dict(zip(terms, over_rows(Sketch.of, axes, table.length), strict=True))


def _times(table: Table, time: Expression, by: Expression | None = None) -> dict[Any, Array]:
    column = _single(table, time).plain()
    if column.content in ("text", "booleans"):
        raise DataError(
            f"The time {time.name!r} holds {column.content}, such as {column.factorized[1][0]!r}. "
            "Give whole numbers, or dates from pd.to_datetime."
        )
    if by is None:
        return {None: np.unique(column.values)}
    codes, labels = _single(table, by).factorized
    each = np.split(column.values[codes.argsort(kind="stable")], np.bincount(codes).cumsum()[:-1])
    return dict(zip(labels, map(np.unique, each), strict=True))


def _united(_: Any, first: Array, second: Array) -> Array:
    return np.union1d(first, second)


def _single(table: Table, expression: Expression) -> Column:
    column = table.column(expression)
    if column.fields:
        raise DataError(f"{expression.text} gives several columns, where one is needed.")
    return column


def _axis(table: Table, expression: Expression) -> Array:
    _single(table, expression)
    try:
        return table.numbers(expression)
    except DataError as error:
        if "times of day" in str(error):
            raise
        raise DataError(f"{error} If it names groups, write (1 | {expression.text}).") from None


def _common_kind(expression: Expression, first: Kind, second: Kind) -> Kind:
    if (first.name, first.content) != (second.name, second.content):
        both = [k.content + " as categories" * (k.categories is not None) for k in (first, second)]
        raise DataError(
            f"{expression.name!r} holds {both[0]} in one partition and {both[1]} in "
            "another. Give it one dtype."
        )
    # Partitions that disagree on the categories did not have them declared.
    same = first.categories == second.categories
    return first if same else replace(first, categories=None)


def _sampled(points: Array) -> Array:
    """The sorted distinct points with the smallest hashes, found without sorting all of them."""
    if len(points) <= SKETCH_SIZE:
        return np.unique(points)
    hashes = np.concatenate([_hashes(points[at]) for at in chunks(len(points), 4)])
    share, distinct = 0.0, points[:0]
    while len(distinct) < SKETCH_SIZE and share < 1:
        share = 1.1 * SKETCH_SIZE * (share / max(len(distinct), 1) if share else 1 / len(points))
        distinct = pd.unique(points if share >= 1 else points[hashes < int(share * 2**64)])
    if len(distinct) > SKETCH_SIZE:
        distinct = distinct[_hashes(distinct).argpartition(SKETCH_SIZE - 1)[:SKETCH_SIZE]]
    return np.sort(distinct)


def _hashes(points: Array) -> Array:
    """The mixing function of splitmix64, on the bits of each point."""
    hashes = np.zeros(len(points), np.uint64)
    for part in (points.real, points.imag) if np.iscomplexobj(points) else (points,):
        hashes ^= (part + 0.0).view(np.uint64)  # adding 0 makes -0.0 and 0.0 alike
        for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            hashes ^= hashes >> np.uint64(shift)
            hashes *= np.uint64(multiplier)
    return hashes
