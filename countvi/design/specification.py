"""Specifies a predictor's terms from its formula and the survey of its data."""

from collections import Counter
from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

import numpy as np

from countvi.data.checks import check_labels
from countvi.data.levels import Levels
from countvi.data.notes import Notes
from countvi.data.survey import Survey, predictors
from countvi.design.predictor import Predictor
from countvi.errors import FormulaError
from countvi.formula import Formula, Interaction, SmoothCall
from countvi.formula.formula import interaction_name
from countvi.terms.banded import BandedEffects, fixed_effects
from countvi.terms.coding import VariableCoder, matrix_of
from countvi.terms.fixed import FixedEffects
from countvi.terms.groups import Grouping, check_whole_labels
from countvi.terms.knots import choose_basis, declared_ranges
from countvi.terms.limits import (
    MANY_LEVELS,
    MAX_GROUP_EFFECTS,
    SMALLER_SMOOTH,
    check_dense_size,
    check_level_size,
)
from countvi.terms.products.margin import Margin, margin_of
from countvi.terms.products.random_curves import CurveGrouping, random_curves
from countvi.terms.products.tensors import (
    Tensor,
    TensorSmooth,
    line_products,
    margin_calls,
    requested_size,
)
from countvi.terms.smooths import Smooth, supplied_terms
from countvi.terms.structured.areas import area_effect
from countvi.terms.structured.series import time_effect
from countvi.terms.variables import ModelMatrix, Variable

Inputs = tuple[tuple[Variable, ...], Variable | None]  # a smooth's axes and its by=


def build_predictor(
    formula: Formula,
    survey: Survey,
    context: Mapping[str, Any],
    ranges: Mapping[str, Any],
    notes: Notes,
) -> Predictor:
    _check_distinct(formula)
    coder = VariableCoder(survey, context, notes)
    written = [tuple(map(coder.variable, term)) for term in formula.fixed]
    inputs = {t: (tuple(map(coder.number, t.variables)), coder.by(t)) for t in formula.smooths}
    factors = dict.fromkeys(by for _, by in inputs.values() if by and by.levels)
    fixed = fixed_effects(_fixed_matrix(written, inputs, context), factors)
    _check_size(fixed, inputs, context)
    _check_names(fixed.matrix)
    declared = declared_ranges(formula, ranges, survey)

    def margin(call: SmoothCall) -> Margin:
        return margin_of(call, survey, declared, context, notes)

    def basis(term: SmoothCall) -> Any:
        if term.function == "s":
            return choose_basis(term, survey.sketches[term.variables], declared, context, notes)
        return Tensor(tuple(map(margin, margin_calls(term, context))), term.function == "te")

    smooths = tuple(
        (Smooth if term.function == "s" else TensorSmooth)(
            term.name,
            axes,
            tuple(survey.kinds[axis].zone for axis in term.variables),
            by,
            basis(term),
            np.tile([np.inf, -np.inf], (_n_curves(by), len(axes), 1)),
            is_banded=bool(by and by.levels and len(by.levels) >= MANY_LEVELS),
        )
        for term, (axes, by) in inputs.items()
    )
    groupings = tuple(_grouping(group, formula, coder, margin) for group in formula.groups)
    structured = (
        (area_effect if call.function == "bym2" else time_effect)(call, survey, context, notes)
        for call in formula.structured
    )
    return Predictor((fixed, *smooths, *groupings, *structured), formula.offsets)


def _fixed_matrix(
    written: list[tuple[Variable, ...]],
    inputs: dict[SmoothCall, Inputs],
    context: Mapping[str, Any],
) -> ModelMatrix:
    def lines(smooth: SmoothCall) -> list[tuple[Variable, ...]]:
        """Those of `ti` too include the lower products, or it would depend on the origins."""
        axes = inputs[smooth][0]
        if smooth.function == "s":
            return [] if smooth.period else [(axis,) for axis in axes]
        return line_products(axes, [call.period for call in margin_calls(smooth, context)])

    supplied = [term for s, (_, by) in inputs.items() for term in supplied_terms(lines(s), by)]
    # A numeric `year` lies in the span of the factor that by=year supplies.
    factors = {by.expression: by for _, by in inputs.values() if by and by.levels}
    spans = set(map(frozenset, supplied))

    def respelt(term: tuple[Variable, ...]) -> tuple[Variable, ...]:
        as_factors = tuple(factors.get(variable.expression, variable) for variable in term)
        return as_factors if frozenset(as_factors) in spans else term

    def in_cells(term: tuple[Variable, ...]) -> bool:
        """Whether the intercepts and lines of some by=f:g span it already, as they do f or x:g."""
        return any(
            rest and rest <= set(by.expression.crossed)
            for smooth, (_, by) in inputs.items()
            if by and by.expression.crossed
            for line in lines(smooth) or [()]
            for rest in [{v.expression for v in term if v not in line}]
        )

    return matrix_of([*(respelt(term) for term in written if not in_cells(term)), *supplied])


def _n_curves(by: Variable | None) -> int:
    return by.width(reduced=False) if by else 1


def _check_size(
    fixed: FixedEffects, inputs: dict[SmoothCall, Inputs], context: Mapping[str, Any]
) -> None:
    widths: Counter[str] = Counter()
    remedies, by_level = {}, Counter[str]()
    for product in (
        fixed.split.rest if isinstance(fixed, BandedEffects) else fixed.matrix
    ).products:
        name = ":".join(v.expression.text for v, _ in product.parts)
        widths[name] += product.width
        if group := ":".join(v.expression.text for v, _ in product.parts if v.levels):
            slope = ":".join(v.expression.text for v, _ in product.parts if not v.levels) or "1"
            remedies[name] = f"Many levels belong in a random effect: ({slope} | {group})."
    for term, (_, by) in inputs.items():
        k = requested_size(term, context)
        name = f"{term.name} with k={k}" if term.function == "s" else term.name
        own = by_level if by and by.levels and len(by.levels) >= MANY_LEVELS else widths
        own[name], remedies[name] = k * _n_curves(by), SMALLER_SMOOTH
    check_dense_size(widths, remedies)
    check_level_size(by_level, fixed.matrix.width)
    if not fixed.matrix.width:
        raise FormulaError("The model has no fixed column. Keep the intercept, or add a term.")


def _check_distinct(formula: Formula) -> None:
    """Variables are kept by name, so a column named `log(x)` would stand in for the call."""
    variables = [expression.name for expression in {*formula.variables, *predictors(formula)}]
    groups = [*map(interaction_name, formula.groups), *(call.name for call in formula.structured)]
    for names in (variables, groups):
        if len(set(names)) < len(names):
            name = Counter(names).most_common(1)[0][0]
            raise FormulaError(f"{name!r} is both a column and a term's name. Rename the column.")


def _check_names(fixed: ModelMatrix) -> None:
    name, count = Counter(fixed.names).most_common(1)[0]
    if count > 1:
        raise FormulaError(f"Two coefficients would be named {name!r}. Rename that column.")


def _grouping(
    group: Interaction,
    formula: Formula,
    coder: VariableCoder,
    margin: Callable[[SmoothCall], Margin],
) -> Grouping:
    name = interaction_name(group)
    bars = [bar for bar in formula.bars if bar.group == group]
    each = [matrix_of(tuple(map(coder.variable, term)) for term in bar.effects) for bar in bars]
    matrix = ModelMatrix(tuple(product for part in each for product in part.products))
    calls = [curve for bar in bars for curve in bar.curves]
    if not (matrix.width or calls) or matrix.width > MAX_GROUP_EFFECTS:
        raise FormulaError(
            f"{matrix.width:,} effects vary by {name}, where 1 to {MAX_GROUP_EFFECTS} may. For a "
            f"factor f with many levels, write (1 | {name}/f)."
        )
    names = Counter([*matrix.names, *(call.name for call in calls)])
    effect, count = names.most_common(1)[0]
    if count > 1:
        raise FormulaError(
            f"The effect {effect} by {name} is in two bars. A bar has an intercept unless it "
            f"starts with 0, as in (1 | {name}) + (0 + x | {name})."
        )
    sizes: list[int] = []
    for bar, part in zip(bars, each, strict=True):
        sizes += [part.width] if bar.correlated and part.width else [1] * part.width
    levels = Levels.sorted(coder.survey.labels[group], name)
    for at, expression in enumerate(group):
        labels = map(itemgetter(at), levels.labels) if len(group) > 1 else levels.labels
        check_labels(expression.name, list(dict.fromkeys(labels)), coder.notes)
    check_whole_labels(
        name, levels.labels if isinstance(levels.labels[0], float) else [], coder.notes
    )
    plain = name, group, levels, matrix, tuple(sizes), np.eye(matrix.width)
    if not calls:
        return Grouping(*plain)
    return CurveGrouping(*plain, random_curves(calls, name, matrix, coder, margin))
