"""Which rows a fit can predict, where some cell of its factors had no data."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from countvi.arrays import Array, chunks
from countvi.data.frames import as_frame
from countvi.data.levels import Levels
from countvi.design import Design
from countvi.formula import Expression
from countvi.results.effects.population import Columns, taken
from countvi.results.effects.variables import Usage
from countvi.terms.structured.series import TimeEffect


def has_empty_cells(usage: Usage) -> bool:
    """Whether any row can fail to be estimable."""
    return bool(usage.design.aliased or _crossings(usage))


def are_estimable(usage: Usage, parts: Collection[str], columns: Columns, length: int) -> Array:
    """For a quantity that depends on the predictors of these parts."""
    design, found = usage.design, np.ones(length, bool)
    for expression, levels in _crossings(usage):
        found &= ~_in_unseen_cell(usage, expression, levels, columns)
    if not (design.aliased and found.any()):
        return found
    names = design.columns(random_effects=False)
    table = design.reader.read(as_frame(stood_in_for(columns, found)), names, {}, True)
    for predictor in design.predictors:
        if predictor.name in parts:
            fixed, values = predictor.fixed, dict[str, Array]()
            fixed.read(table, values)
            for at in chunks(length, fixed.matrix.width):
                found[at] &= ~fixed.whitening.broken(fixed.matrix.columns(values, at)).any(0)
    return found


def strict_only_in(design: Design, parts: Collection[str]) -> Design:
    """It encodes rows that only the other parts cannot estimate."""
    predictors = list(design.predictors)
    for at, predictor in enumerate(predictors):
        if predictor.name not in parts and len((white := predictor.fixed.whitening).aliased):
            fixed = replace(predictor.fixed, whitening=replace(white, slack=white.slack + np.inf))
            predictors[at] = replace(predictor, terms=(fixed, *predictor.terms[1:]))
    return replace(design, predictors=tuple(predictors)) if design.aliased else design


def stood_in_for(columns: Columns, estimable: Array) -> Columns:
    """With a row that is estimable in place of each that is not."""
    if estimable.all():
        return columns
    return taken(columns, np.where(estimable, np.arange(len(estimable)), estimable.argmax()))


def _crossings(usage: Usage) -> list[tuple[Expression, Levels]]:
    """Each by=f:g that cannot take a new level, with the combinations that were fitted."""
    design = usage.design
    variables = [v for p in design.predictors for v in p.without_random_effects.variables]
    found = [(v.expression, v.levels) for v in variables + usage.group_inputs]
    for term in (design.groupings[at] for at in usage.groups):
        if isinstance(term, TimeEffect) and term.dependence.order:
            found.append((term.by[-1], term.series_levels))
    return [(expression, levels) for expression, levels in found if levels and expression.crossed]


def _in_unseen_cell(usage: Usage, crossing: Expression, levels: Levels, columns: Columns) -> Array:
    """A value that its own column never had is a mistake, and is left to raise its error."""
    design, names = usage.design, usage.columns_of([crossing])
    table = design.reader.read(as_frame(columns), names, {}, True)
    unseen = levels.codes(*table.column(crossing).factorized, crossing.name)[0] >= len(levels)
    for name in names:
        if name in design.columns_seen and (known := design.columns_seen[name].levels):
            unseen &= known.codes(*table.columns[name].factorized, name)[0] < len(known)
    return unseen
