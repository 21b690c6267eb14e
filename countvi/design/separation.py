"""Finds the levels and cells in which every count is zero."""

from dataclasses import dataclass
from math import prod

import numpy as np

from countvi.arrays import Array
from countvi.data.notes import Notes, listed
from countvi.data.survey import widest
from countvi.terms.variables import ModelMatrix, Values, Variable

Crossing = tuple[Variable, ...]

_FROM_THE_PRIOR = "The data only bound that rate from above, so its estimate rests on the prior."


@dataclass(frozen=True)
class CellCounts:
    # For each crossing, the rows and the total count by cell; None if a number in it is not 0 or 1.
    cells: list[Array | None]
    # For each numeric main effect, its range over all rows and over those with counts above zero.
    ranges: Array

    @classmethod
    def of(cls, fixed: ModelMatrix, values: Values, y: Array) -> "CellCounts":
        positive = np.flatnonzero(y > 0)
        ranges = [
            (x.min(initial=np.inf), x.max(initial=-np.inf))
            for variable in _main_numbers(fixed)
            for x in (values[variable.name], values[variable.name].take(positive))
        ]
        cells = [_cells(crossing, values, y) for crossing in _crossings(fixed)]
        return cls(cells, np.array(ranges).reshape(-1, 2, 2))

    def __add__(self, other: "CellCounts") -> "CellCounts":
        pairs = zip(self.cells, other.cells, strict=True)
        cells = [None if a is None or b is None else a + b for a, b in pairs]
        return CellCounts(cells, widest(self.ranges, other.ranges))


def warn_of_zeros(fixed: ModelMatrix, cell_counts: CellCounts, notes: Notes) -> None:
    for crossing, table in zip(_crossings(fixed), cell_counts.cells, strict=True):
        if table is not None and len(zeros := np.flatnonzero((table[0] > 0) & (table[1] == 0))):
            places = listed(_cell_name(crossing, cell) for cell in zeros.tolist())
            notes.warn(
                f"All counts are zero where {places}. {_FROM_THE_PRIOR} Consider merging levels."
            )
    for variable, (whole, (low, high)) in zip(
        _main_numbers(fixed), cell_counts.ranges.tolist(), strict=True
    ):
        if low == high and low in whole and whole[0] < whole[1]:
            notes.warn(
                f"All counts are zero where {variable.name} is not {low:g}. {_FROM_THE_PRIOR}"
            )


def _crossings(fixed: ModelMatrix) -> list[Crossing]:
    """The factors of each term; and whole interactions, whose numbers may be indicators."""
    terms = [tuple(variable for variable, _ in product.parts) for product in fixed.products]
    found = [tuple(variable for variable in term if variable.levels) for term in terms]
    found += [term for term in terms if len(term) > 1]
    return list({frozenset(crossing): crossing for crossing in found if crossing}.values())


def _cells(crossing: Crossing, values: Values, y: Array) -> Array | None:
    numbers = (values[variable.name] for variable in crossing if not variable.levels)
    if any(x.ndim > 1 or not ((x == 0) | (x == 1)).all() for x in numbers):
        return None
    shape = _shape(crossing)
    cells = np.ravel_multi_index([values[v.name].astype(np.intp) for v in crossing], shape)
    return np.array([np.bincount(cells, weights, prod(shape)) for weights in (None, y)])


def _shape(crossing: Crossing) -> list[int]:
    return [len(variable.levels) if variable.levels else 2 for variable in crossing]


def _main_numbers(fixed: ModelMatrix) -> list[Variable]:
    alone = (product.parts[0][0] for product in fixed.products if len(product.parts) == 1)
    return [variable for variable in alone if not variable.levels and variable.suffixes == ("",)]


def _cell_name(crossing: Crossing, cell: int) -> str:
    codes = map(int, np.unravel_index(cell, _shape(crossing)))
    return " and ".join(
        f"{v.expression.name} is {v.levels.labels[code] if v.levels else code!r}"
        for v, code in zip(crossing, codes, strict=True)
    )
