"""Variables, and the products of them that make up a model matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import TypeAlias

import numpy as np

from countvi.arrays import Array
from countvi.data.levels import Levels
from countvi.data.notes import listed
from countvi.data.table import Table
from countvi.errors import DataError
from countvi.formula import Expression

# By variable: numbers, or a factor's codes. The row is the last axis.
Values: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    expression: Expression
    suffixes: tuple[str, ...] = ("",)  # of its columns' names; for a factor, of its contrasts'
    levels: Levels | None = None
    contrasts: Array | None = None  # (suffixes, levels); None is against the first level

    def read(self, table: Table) -> Array:
        if not table.length:
            return np.zeros(0, np.intp)
        if self.levels is None:
            return table.numbers(self.expression)
        name = self.expression.name
        codes, unseen = self.levels.codes(*table.column(self.expression).factorized, name)
        if unseen:
            near = self.levels.near(unseen[0])
            raise DataError(
                f"{name!r} has the level {unseen[0]!r}, which the fit never saw."
                + f" Did you mean {near!r}?" * (near is not None)
                + f" Its levels are {listed(map(repr, self.levels.labels))}. Correct or drop those "
                "rows, or fit again on rows that include that level. Only the groups to the right "
                "of a bar can gain levels later."
            )
        return codes

    def column_names(self, reduced: bool) -> list[str]:
        if self.levels is None or reduced:
            return [self.name + suffix for suffix in self.suffixes]
        return [f"{self.name}[{label}]" for label in self.levels.labels]

    def width(self, reduced: bool) -> int:
        return len(self.suffixes if self.levels is None or reduced else self.levels)

    def columns(self, values: Array, reduced: bool) -> Array:
        if self.levels is None:
            return values if values.ndim == 2 else values[None]
        if reduced and self.contrasts is not None:
            return self.contrasts.take(values, axis=1)
        return values == np.arange(int(reduced), len(self.levels))[:, None]


@dataclass(frozen=True, eq=False)
class Product:
    """Variables multiplied together, each with whether it is coded by its contrasts."""

    parts: tuple[tuple[Variable, bool], ...]

    @cached_property
    def width(self) -> int:
        return prod(variable.width(reduced) for variable, reduced in self.parts)

    @property
    def variable_names(self) -> frozenset[str]:
        return frozenset(variable.name for variable, _ in self.parts)

    @property
    def names(self) -> list[str]:
        """The first variable's columns change fastest, as in formulaic and R."""
        each = [variable.column_names(reduced) for variable, reduced in reversed(self.parts)]
        return [":".join(reversed(names)) or "Intercept" for names in product(*each)]

    def columns(self, values: Values, at: slice) -> Array | float:
        result = None
        for variable, reduced in self.parts:
            columns = variable.columns(values[variable.name][..., at], reduced)
            if result is not None:
                columns = (columns[:, None] * result).reshape(-1, columns.shape[1])
            result = columns
        return 1.0 if result is None else result


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    products: tuple[Product, ...]

    @cached_property
    def width(self) -> int:
        return sum(each.width for each in self.products)

    @cached_property
    def names(self) -> list[str]:
        return [name for each in self.products for name in each.names]

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(v for each in self.products for v, _ in each.parts))

    @property
    def holds_number(self) -> Array:
        """For each column, whether it is more than a product of factors."""
        found = [any(v.levels is None for v, _ in product.parts) for product in self.products]
        return np.array(found, bool).repeat([product.width for product in self.products])

    def belongs_to(self, terms: Sequence[frozenset[str]]) -> Array:
        """A mask of the columns that are products of one of these sets of variables."""
        chosen = [each.variable_names in terms for each in self.products]
        return np.array(chosen, bool).repeat([each.width for each in self.products])

    def columns(self, values: Values, at: slice) -> Array:
        """Rows `at`, shape (width, rows)."""
        out = np.zeros((self.width, at.stop - at.start))
        start = 0
        for each in self.products:
            out[start : start + each.width] = each.columns(values, at)
            start += each.width
        return out
