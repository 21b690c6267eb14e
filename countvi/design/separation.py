"""Finds the levels and cells whose counts are all of one kind, such as all zero."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from countvi.arrays import Array
from countvi.data.notes import Notes, listed
from countvi.data.survey import widest
from countvi.design.response import Response
from countvi.terms.variables import ModelMatrix, Values, Variable

Crossing = tuple[Variable, ...]

_PRIOR = "so its estimate rests on the prior."
_ALL_ZERO = "All counts are zero"


@dataclass(frozen=True)
class Evidence:
    """A kind of row that each cell needs, and what to say of a cell that has none."""

    holds: Callable[[Array, Any], Array]  # of the counts and the trials
    finding: str
    consequence: str
    # What the rows of the kind before it and of this one are, if a number could part them.
    opposites: str = ""


def evidence_for(part: str, response: Response) -> list[Evidence]:
    def positive(consequence: str) -> Evidence:
        return Evidence(lambda y, _: y > 0, _ALL_ZERO, f"{consequence}, {_PRIOR}")

    if part == "dispersion":
        return [positive("The data say little of κ there")]
    if part:
        bound = "The data only bound the probability of a zero from"
        zero = Evidence(
            lambda y, _: y == 0,
            "No count is zero",
            f"{bound} above, {_PRIOR}",
            "zeros from the other counts",
        )
        return [positive(f"{bound} below"), zero]
    bound = f"The data only bound that {'proportion' if response.has_trials else 'rate'} from"
    found = [positive("The count part has no data there" if response.hurdle else f"{bound} above")]
    if response.starts_at_one:
        found += [Evidence(lambda y, _: y > 1, "No count is above 1", f"{bound} above, {_PRIOR}")]
    if response.has_trials:
        found += [
            Evidence(
                lambda y, trials: (y >= response.hurdle) & (y < trials),
                "Every trial is a success" + ", zeros aside," * response.hurdle,
                f"{bound} below, {_PRIOR}",
                "successes from the failures",
            )
        ]
    return found


@dataclass(frozen=True)
class CellCounts:
    # For each crossing, by cell: the rows, and then those of each kind of evidence. None if a
    # number in it is not 0 or 1.
    cells: list[Array | None]
    # For each numeric main effect, its range over all rows and over those of each kind.
    ranges: Array
    anywhere: Array  # whether any row is of each kind

    @classmethod
    def of(cls, fixed: ModelMatrix, values: Values, kinds: list[Array]) -> "CellCounts":
        """`kinds` has a mask of the rows for each kind of evidence."""
        numbers = [values[variable.name] for variable in _main_numbers(fixed)]
        chosen: list[Any] = [slice(None), *map(np.flatnonzero, kinds)] if numbers else []
        ranges = [
            (x.min(initial=np.inf), x.max(initial=-np.inf))
            for x in (whole[at] for whole in numbers for at in chosen)
        ]
        cells = [_cells(crossing, values, kinds) for crossing in _crossings(fixed)]
        anywhere = np.array([kind.any() for kind in kinds])
        return cls(cells, np.array(ranges).reshape(-1, 1 + len(kinds), 2), anywhere)

    def __add__(self, other: "CellCounts") -> "CellCounts":
        pairs = zip(self.cells, other.cells, strict=True)
        cells = [None if a is None or b is None else a + b for a, b in pairs]
        return CellCounts(cells, widest(self.ranges, other.ranges), self.anywhere | other.anywhere)


def warn_of_separation(
    fixed: ModelMatrix, evidence: list[Evidence], counts: CellCounts, notes: Notes
) -> None:
    # What no row at all shows has been reported for the data as a whole.
    kinds = [(at, kind) for at, kind in enumerate(evidence, 1) if counts.anywhere[at - 1]]
    for crossing, table in zip(_crossings(fixed), counts.cells, strict=True):
        if table is None:
            continue
        unreported = table[0] > 0
        for at, kind in kinds:
            if len(cells := np.flatnonzero(unreported & (table[at] == 0))):
                unreported[cells] = False
                places = listed(_cell_name(crossing, cell) for cell in cells.tolist())
                notes.warn(
                    f"{kind.finding} where {places}. {kind.consequence} Consider merging levels."
                )
    for variable, ranges in zip(_main_numbers(fixed), counts.ranges.tolist(), strict=True):
        for at, kind in kinds:
            whole, (low, high) = ranges[0], ranges[at]
            if low == high and low in whole and whole[0] < whole[1]:
                notes.warn(
                    f"{kind.finding} where {variable.name} is not {low:g}. {kind.consequence}"
                )
                break
            if kind.opposites and counts.anywhere[at - 2] and _are_apart(*ranges[at - 1 : at + 1]):
                notes.warn(
                    f"{variable.name} alone separates the {kind.opposites}. The data only bound "
                    f"its effect on one side, {_PRIOR}"
                )


def _are_apart(first: list[float], second: list[float]) -> bool:
    """Whether two ranges share an end at most, and are not the same point."""
    return first != second and (first[1] <= second[0] or second[1] <= first[0])


def _crossings(fixed: ModelMatrix) -> list[Crossing]:
    """The factors of each term; and whole interactions, whose numbers may be indicators."""
    terms = [tuple(variable for variable, _ in product.parts) for product in fixed.products]
    found = [tuple(variable for variable in term if variable.levels) for term in terms]
    found += [term for term in terms if len(term) > 1]
    return list({frozenset(crossing): crossing for crossing in found if crossing}.values())


def _cells(crossing: Crossing, values: Values, kinds: list[Array]) -> Array | None:
    numbers = (values[variable.name] for variable in crossing if not variable.levels)
    if any(x.ndim > 1 or not ((x == 0) | (x == 1)).all() for x in numbers):
        return None
    shape = _shape(crossing)
    cells = np.ravel_multi_index([values[v.name].astype(np.intp) for v in crossing], shape)
    return np.array([np.bincount(cells, weights, prod(shape)) for weights in (None, *kinds)])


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
