"""Remarks on terms that the data cannot tell apart, or that mean something unexpected."""

import re
from collections.abc import Collection, Sequence

import pandas as pd

from countvi.arrays import Codes
from countvi.data.notes import Notes
from countvi.data.survey import Survey
from countvi.design.parts import groupings_of
from countvi.design.predictor import Predictor
from countvi.formula.expression import function_name
from countvi.model.layout import GroupEffects
from countvi.terms.groups import Grouping, parents
from countvi.terms.variables import ModelMatrix, Values, Variable

_DAYS_A_YEAR = 366
_WRAPS = re.compile(r"\b(sin|cos|mod)\(| % ")


def groups_by_level(predictor: Predictor, values: Values) -> list[Codes | None]:
    """For each fixed factor that might determine a grouping, the group of each of its levels."""
    return [
        parents(values[factor.name], grouping.codes(values), factor.width(reduced=False))
        for factor, grouping in _rivals(predictor)
    ]


def warn_of_determined_groups(
    predictor: Predictor, tables: list[Codes | None], notes: Notes
) -> None:
    for (factor, grouping), table in zip(_rivals(predictor), tables, strict=True):
        if table is not None:
            notes.warn(
                f"The fixed factor {factor.expression.name!r} determines {grouping.name!r}, which "
                "is then both a fixed factor and a random one, so its variance is not identified. "
                "Keep one of the two."
            )


def warn_of_groups(
    predictors: Sequence[Predictor],
    factors: tuple[GroupEffects, ...],
    survey: Survey,
    streaming: bool,
    notes: Notes,
) -> None:
    groupings = groupings_of(predictors)
    for at, (grouping, factor) in enumerate(zip(groupings, factors, strict=True)):
        if not isinstance(grouping, Grouping):
            continue
        name, first = grouping.name, grouping.known.labels[0]
        if _is_also_fixed(grouping, predictors[grouping.part].fixed.matrix):
            notes.warn(
                f"{name!r} is both a fixed factor and a random one, so its variance is not "
                "identified. Keep one of the two."
            )
        if streaming:
            continue
        if factor.n_levels == 1:
            notes.warn(
                f"The grouping factor {name!r} has only one level, {first!r}, so its variance is "
                "not identified. Remove the term."
            )
        elif factor.n_levels == survey.n_rows == survey.weight and not grouping.part:
            notes.add(f"Each level of {name} has one row, so its variance acts as overdispersion.")
        for other in factor.within:
            shared = set(grouping.effects) & set(groupings[other].effects)
            alike = (factors[other].n_levels, factors[other].part) == (factor.n_levels, factor.part)
            if other < at and alike and shared:
                notes.warn(
                    f"{factors[other].name!r} and {name!r} group the rows in the same way, so only "
                    "the sum of their variances is identified. Keep one of the two."
                )


def note_boolean_products(fixed: ModelMatrix, survey: Survey, notes: Notes) -> None:
    """R and patsy read a boolean as a factor, which differs where a lower term is absent."""
    present = {product.variable_names for product in fixed.products}
    for product in fixed.products:
        for variable, _ in product.parts:
            kind = survey.kinds[variable.expression]
            if variable.levels or kind.name != "booleans":
                continue
            if product.variable_names - {variable.name} not in present:
                term, text = ":".join(v.name for v, _ in product.parts), variable.expression.text
                notes.add(
                    f"{variable.name} counts as 0 or 1, so {term} has no effect where it is False. "
                    f"For a coefficient at each value, as in R, write C({text})."
                )


def note_clock_changes(
    predictor: Predictor, survey: Survey, functions: Collection[str], streaming: bool, notes: Notes
) -> None:
    """A cycle on zoned dates counts elapsed time, which parts from the clock in summer."""
    cycles = [(s.name, s.axes[0].expression) for s in predictor.smooths if (s.period or 8) <= 7]
    cycles += [(e.text, e) for e in predictor.expressions if _WRAPS.search(e.text) and e.calls]
    for term, expression in cycles:
        for name in expression.names:
            seen = survey.columns.get(name)
            given = any(f in functions for f in map(function_name, expression.calls))
            if given or seen is None or seen.content != "dates with a time zone":
                continue
            end = seen.high + pd.Timedelta(days=_DAYS_A_YEAR * streaming)
            if len({t.utcoffset() for t in pd.date_range(seen.low, end, periods=100)}) > 1:
                notes.warn(
                    f"{term} repeats in elapsed time (UTC), so it shifts against the local clock "
                    f"when daylight saving starts or ends in {seen.low.tz}. To follow the clock, "
                    f"use data[{name!r}].dt.tz_localize(None); to keep elapsed time, "
                    ".dt.tz_convert('UTC')."
                )


def _is_also_fixed(grouping: Grouping, fixed: ModelMatrix) -> bool:
    """Whether some effect of the grouping has a fixed coefficient for every level already."""
    spans = [
        {(v.expression, v.levels is not None) for v, _ in product.parts}
        for product in fixed.products
    ]
    group = {(expression, True) for expression in grouping.by}
    return any(
        group | {(v.expression, v.levels is not None) for v, _ in product.parts} in spans
        for product in grouping.matrix.products
    )


def _rivals(predictor: Predictor) -> list[tuple[Variable, Grouping]]:
    alone = [
        product.parts[0][0]
        for product in predictor.fixed.matrix.products
        if len(product.parts) == 1
    ]
    return [
        (factor, grouping)
        for factor in alone
        for grouping in predictor.groupings
        if isinstance(grouping, Grouping)
        if factor.levels and len(factor.levels) >= grouping.n_levels > 1
        if "Intercept" in grouping.effects and grouping.by != (factor.expression,)
    ]
