"""Tensor products of splines, `te()` and `ti()`, with one variance a block.

The blocks are products of each variable's line or bends (Wood, Scheipl and Faraway, 2013), so each
has the identity as its penalty.
"""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations, compress, product
from math import prod
from numbers import Real
from typing import Any

import numpy as np

from countvi.arrays import Array, chunks
from countvi.data.scope import option_value
from countvi.errors import FormulaError
from countvi.formula import Expression, SmoothCall
from countvi.model.rows import Band
from countvi.terms.knots import requested_k
from countvi.terms.products.margin import Margin
from countvi.terms.smooths import Smooth
from countvi.terms.term import PenalisedBlock
from countvi.terms.variables import Values

# For each variable, by their number. On real data, fewer predicted worse than mgcv's default.
DEFAULT_K = {2: 5, 3: 3}
_GROWTH = 1.7  # of each k, where a larger one is advised
MAX_VARIANCES = 300  # over the levels of by=: they are integrated jointly, at a cubic cost
CONSTANT, LINE, BENDS = range(3)

Choice = tuple[int, ...]  # one of those three for each variable


@dataclass(frozen=True, eq=False)
class Tensor:
    margins: tuple[Margin, ...]
    main_effects: bool

    @cached_property
    def pieces(self) -> list[list[Choice]]:
        """The products that share a variance: those with the same bends, main effects apart."""
        found: dict[Any, list[Choice]] = {}
        options = [(CONSTANT, BENDS) if m.period else (CONSTANT, LINE, BENDS) for m in self.margins]
        for choice in sorted(product(*options), key=lambda c: (np.count_nonzero(c), c[::-1])):
            if BENDS in choice and (self.main_effects or CONSTANT not in choice):
                key = tuple(each == BENDS for each in choice), np.count_nonzero(choice) == 1
                found.setdefault(key, []).append(choice)
        return list(found.values())

    @cached_property
    def sizes(self) -> list[int]:
        return [
            len(piece)
            * prod(m.k for m, c in zip(self.margins, piece[0], strict=True) if c == BENDS)
            for piece in self.pieces
        ]

    def evaluate(self, *axes: Array) -> Array:
        """The penalised columns, shape (sum(sizes), n)."""
        each = []
        for margin, x in zip(self.margins, axes, strict=True):
            lines = margin.lines(x)
            each.append((lines[:1], lines[1:], margin.bends(x)))
        choices = (choice for piece in self.pieces for choice in piece)
        return np.vstack([reduce(_times, map(tuple.__getitem__, each, c)) for c in choices])


@dataclass(frozen=True, eq=False)
class TensorSmooth(Smooth):
    basis: Tensor  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if (count := len(self.extent) * len(self.basis.pieces)) > MAX_VARIANCES:
            raise FormulaError(
                f"{self.name} needs {count:,} variances for its {len(self.extent):,} levels, and "
                f"the limit is {MAX_VARIANCES}. Share one surface, and give each level random "
                "curves: te(x, z) + (s(x) + s(z) | g)."
            )

    @cached_property
    def kind(self) -> str:
        return "tensor" if self.basis.main_effects else "tensor interaction"

    @property
    def k(self) -> int:
        return sum(self.basis.sizes)

    @property
    def k_text(self) -> str:
        return str([margin.k for margin in self.basis.margins])

    def larger_k(self, room: int) -> str | None:
        growth = min(_GROWTH, (1 + max(room, 0) / self.k) ** (1 / len(self.axes)))
        larger = str([int(margin.k * growth) for margin in self.basis.margins])
        return None if larger == self.k_text else larger

    @property
    def periods(self) -> tuple[float | None, ...]:
        return tuple(margin.period for margin in self.basis.margins)

    @property
    def width(self) -> int:
        return len(self.extent) * self.k

    @property
    def n_columns(self) -> int:
        return 0 if self._has_levels else self.width

    @property
    def blocks(self) -> list[PenalisedBlock]:
        pieces = list(zip(map(self._described, self.basis.pieces), self.basis.sizes, strict=True))
        return [
            PenalisedBlock(f"{curve.name}[{name}]", size, None, unit, self._has_levels and at > 0)
            for curve in self.curves
            for at, ((name, unit), size) in enumerate(pieces)
        ]

    def columns(self, values: Values, at: slice) -> Array:
        columns = self.basis.evaluate(*(values[name][at] for name in self.variables))
        is_varying = self.by_variable and not self._has_levels
        return columns * values[self.inputs[-1].name][at] if is_varying else columns

    def bands(self, values: Values, length: int) -> list[Band]:
        if not self._has_levels:
            return []
        touched = np.empty((self.k, length))
        for at in chunks(length, self.k):
            touched[:, at] = self.columns(values, at)
        return [Band((self.k * values[self.inputs[-1].name]).astype(np.int32), touched, self.width)]

    def penalised(self, values: Values) -> Array:
        return self.basis.evaluate(*(values[name] for name in self.variables)).T

    @property
    def _lines(self) -> list[tuple[Any, ...]]:
        every = line_products(self.axes, self.periods)
        return [line for line in every if self.basis.main_effects or len(line) == len(self.axes)]

    def _beyond_range(self, values: Values) -> str | None:
        each = zip(self.variables, self.basis.margins, strict=True)
        return next((name for name, margin in each if margin.is_past(values[name])), None)

    def _described(self, piece: list[Choice]) -> tuple[str, float]:
        """Its name and its unit. Lines that share a variance count in their variables' sds."""
        words, unit = [], 1.0
        for axis, margin, choice in zip(self.axes, self.basis.margins, piece[0], strict=True):
            if choice == BENDS:
                words.append(f"s({axis.expression.name})")
                unit *= margin.unit
            elif choice == LINE and len(piece) == 1:
                words.append(axis.expression.name)
                unit *= margin.spread
        return ":".join(words + ["lines"] * (len(piece) > 1)), unit


def line_products(axes: tuple[Any, ...], periods: Any) -> list[tuple[Any, ...]]:
    """Every product of the variables that are not cyclic."""
    lines = list(compress(axes, (period is None for period in periods)))
    return [each for count in range(len(lines)) for each in combinations(lines, count + 1)]


def margin_calls(call: SmoothCall, context: Mapping[str, Any]) -> list[SmoothCall]:
    """Each variable of a tensor product as a smooth of its own, with its k= and period=."""
    default, calls = DEFAULT_K[len(call.variables)], []
    options = (_one_each(call, name, context) for name in ("k", "period"))
    for variable, k, period in zip(call.variables, *options, strict=True):
        title = f"{call.name}, for {variable.name}"
        calls.append(SmoothCall((variable,), k=k, period=period, title=title, default_k=default))
    return [replace(calls[0], mgcv_basis=call.mgcv_basis), *calls[1:]]


def requested_size(call: SmoothCall, context: Mapping[str, Any]) -> int:
    """A bound on the penalised columns of one curve of any smooth."""
    if call.function == "s":
        return requested_k(call, context)
    margins = margin_calls(call, context)
    lines = [(call.function == "te") + (margin.period is None) for margin in margins]
    sizes = (requested_k(m, context) + count for m, count in zip(margins, lines, strict=True))
    return prod(sizes) - prod(lines)


def _one_each(call: SmoothCall, name: str, context: Mapping[str, Any]) -> list[Expression | None]:
    option, count = getattr(call, name), len(call.variables)
    given: Any = None if option is None else option_value(option, context)
    values = list(given) if np.ndim(np.array(given, object)) else [given] * count
    values = [v / dt.timedelta(days=1) if isinstance(v, dt.timedelta) else v for v in values]
    if len(values) != count or not all(v is None or isinstance(v, Real) for v in values):
        raise FormulaError(
            f"In {call.name}, {name}= takes one number, or a list with a number or None for each "
            f"of the {count} variables, not {given!r}."
        )
    return [None if v is None else Expression.constant(np.array(v).item()) for v in values]


def _times(first: Array, second: Array) -> Array:
    return (first[:, None] * second).reshape(len(first) * len(second), -1)
