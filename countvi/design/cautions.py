"""Warnings about data that can be fitted, but says little or nothing about some term."""

from collections.abc import Mapping
from typing import Any

from countvi.arrays import Codes
from countvi.data.notes import Notes
from countvi.data.survey import Survey
from countvi.data.table import Table
from countvi.design.recipe import Model
from countvi.errors import DataError
from countvi.formula import Formula
from countvi.model.layout import Factor
from countvi.terms.groups import Grouping, parents
from countvi.terms.variables import Matrix, Values, Variable

WIDEST_OFFSET = 40.0  # a factor of 2e17 between exposures
_IMPOSSIBLE_OFFSET = 700.0  # a factor that overflows a float


def check_offsets(survey: Survey, notes: Notes) -> None:
    low, high = survey.offset_range
    message = (
        f"The offset runs from {low:g} to {high:g}, which is vast on the log scale. If it is "
        "an exposure, write offset(log(...)) or pass it as exposure=."
    )
    if high - low > _IMPOSSIBLE_OFFSET:
        raise DataError(message)
    if high - low > WIDEST_OFFSET:
        notes.warn(message)


def warn_of_repeated_offsets(formula: Formula, extras: Mapping[str, Any], notes: Notes) -> None:
    in_formula = {name for offset in formula.offsets for name in offset.names}
    for role in ("offset", "exposure"):
        if isinstance(name := extras.get(role), str) and name in in_formula:
            notes.warn(
                f"{name!r} is in an offset() of the formula and in {role}=, so it counts twice. "
                "Keep one of the two."
            )


def groups_by_level(model: Model, table: Table, values: Values) -> list[Codes | None]:
    """For each fixed factor that might determine a grouping, the group of each of its levels."""
    return [
        parents(values[factor.name], grouping.codes(table)[0], factor.width(reduced=False))
        for factor, grouping in _rivals(model)
    ]


def warn_of_determined_groups(model: Model, tables: list[Codes | None], notes: Notes) -> None:
    for (factor, grouping), table in zip(_rivals(model), tables, strict=True):
        if table is not None:
            notes.warn(
                f"The fixed factor {factor.expression.name!r} determines {grouping.name!r}, which "
                "is then both a fixed factor and a random one, so its variance is not identified. "
                "Keep one of the two."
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
            example = max(grouping.known.labels, key=lambda label: label % 1)
            notes.warn(
                f"The groups {name!r} are fractional numbers, such as {example}: check the bar."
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


def _rivals(model: Model) -> list[tuple[Variable, Grouping]]:
    alone = [product.parts[0][0] for product in model.fixed.products if len(product.parts) == 1]
    return [
        (factor, grouping)
        for factor in alone
        for grouping in model.groupings
        if factor.levels and len(factor.levels) >= len(grouping.known) > 1
        if "Intercept" in grouping.effects and grouping.expressions != (factor.expression,)
    ]
