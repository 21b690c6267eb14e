"""Warnings about data that can be fitted, but says little or nothing about some term."""

from math import prod

import numpy as np

from countvi.arrays import Array
from countvi.design.groups import Grouping
from countvi.design.layout import Factor
from countvi.design.notes import Notes, listed
from countvi.design.recipe import Model
from countvi.design.survey import Survey
from countvi.design.variables import Matrix, Values, Variable

WIDEST_OFFSET = 40.0  # a factor of 2e17 between exposures

_FROM_THE_PRIOR = "The data only bound that rate from above, so its estimate rests on the prior."


def cell_counts(fixed: Matrix, values: Values, y: Array) -> list[Array]:
    """For each set of crossed factors: the rows, and the total count, in each cell."""
    tables = []
    for factors in _crossed_factors(fixed):
        shape = [factor.width(reduced=False) for factor in factors]
        cells = np.ravel_multi_index([values[factor.name] for factor in factors], shape)
        tables.append(np.array([np.bincount(cells, w, prod(shape)) for w in (None, y)]))
    return tables


def number_ranges(fixed: Matrix, values: Values, y: Array) -> Array:
    """Each numeric main effect's range over all rows, and over those with counts above zero."""
    positive, found = np.flatnonzero(y > 0), []
    for variable in _main_numbers(fixed):
        x = values[variable.name]
        found += [(v.min(initial=np.inf), v.max(initial=-np.inf)) for v in (x, x.take(positive))]
    return np.array(found).reshape(-1, 2, 2)


def warn_of_zeros(fixed: Matrix, cells: list[Array], ranges: Array, notes: Notes) -> None:
    for factors, (rows, counts) in zip(_crossed_factors(fixed), cells, strict=True):
        if len(zeros := np.flatnonzero((rows > 0) & (counts == 0))):
            places = listed(_cell_name(factors, cell) for cell in zeros)
            notes.warn(
                f"All counts are zero where {places}. {_FROM_THE_PRIOR} Consider merging levels."
            )
    for variable, (whole, (low, high)) in zip(_main_numbers(fixed), ranges.tolist(), strict=True):
        if low == high and low in whole and whole[0] < whole[1]:
            notes.warn(
                f"All counts are zero where {variable.name} is not {low:g}. {_FROM_THE_PRIOR}"
            )


def warn_of_offsets(survey: Survey, notes: Notes) -> None:
    low, high = survey.offset_range
    if high - low > WIDEST_OFFSET:
        notes.warn(
            f"The offset runs from {low:g} to {high:g}, which is vast on the log scale. If it is an "
            "exposure, write offset(log(...)) or pass it as exposure=."
        )


def warn_of_groups(
    model: Model, factors: tuple[Factor, ...], survey: Survey, streaming: bool, notes: Notes
) -> None:
    for at, (grouping, factor) in enumerate(zip(model.groupings, factors, strict=True)):
        name, first = grouping.name, grouping.known.labels[0]
        if _is_also_fixed(grouping, model.fixed):
            notes.warn(
                f"{name!r} is both a fixed factor and a random one, so its variance is not "
                "identified. Keep one of the two."
            )
        if isinstance(first, float):
            notes.warn(
                f"The groups {name!r} are fractional numbers, such as {first}: check the bar."
            )
        if streaming:
            continue
        if factor.n_levels == 1:
            notes.warn(
                f"The grouping factor {name!r} has only one level, {first!r}, so its variance is "
                "not identified. Remove the term."
            )
        elif factor.n_levels == survey.n_rows == survey.weight:
            notes.add(f"Each level of {name} has one row, so its variance acts as overdispersion.")
        for other in factor.within:
            shared = set(grouping.effects) & set(model.groupings[other].effects)
            if other < at and factors[other].n_levels == factor.n_levels and shared:
                notes.warn(
                    f"{factors[other].name!r} and {name!r} group the rows in the same way, so only "
                    "the sum of their variances is identified. Keep one of the two."
                )


def _is_also_fixed(grouping: Grouping, fixed: Matrix) -> bool:
    """Whether some effect of the grouping has a fixed coefficient for every level already."""
    spans = [
        {(v.expression, v.levels is not None) for v, _ in product.parts}
        for product in fixed.products
    ]
    group = {(expression, True) for expression in grouping.expressions}
    return any(
        group | {(v.expression, v.levels is not None) for v, _ in product.parts} in spans
        for product in grouping.matrix.products
    )


def _crossed_factors(fixed: Matrix) -> list[tuple[Variable, ...]]:
    each = (tuple(v for v, _ in product.parts if v.levels) for product in fixed.products)
    return list({frozenset(factors): factors for factors in each if factors}.values())


def _main_numbers(fixed: Matrix) -> list[Variable]:
    alone = (product.parts[0][0] for product in fixed.products if len(product.parts) == 1)
    return [variable for variable in alone if not variable.levels and variable.suffixes == ("",)]


def _cell_name(factors: tuple[Variable, ...], cell: int) -> str:
    codes = np.unravel_index(cell, [factor.width(reduced=False) for factor in factors])
    return " and ".join(
        f"{factor.expression.name} is {factor.levels.labels[code]!r}"
        for factor, code in zip(factors, codes, strict=True)
        if factor.levels
    )
