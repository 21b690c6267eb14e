"""Decides from the survey what each variable is, and how its columns are coded."""

import ast
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import Contrasts, CustomContrasts

from countvi.data.checks import check_labels
from countvi.data.levels import Levels, tidied
from countvi.data.notes import Notes
from countvi.data.scope import explained, option_value
from countvi.data.survey import Survey
from countvi.data.text import check_meant_as_factor
from countvi.errors import DataError, FormulaError
from countvi.formula import Expression, SmoothCall
from countvi.formula.expansion import full_rank_codings
from countvi.terms.limits import MAX_BY_LEVELS, MAX_DENSE_COLUMNS
from countvi.terms.variables import ModelMatrix, Product, Variable


class VariableCoder:
    """Makes each variable once, so that the terms that use it share it."""

    def __init__(self, survey: Survey, context: Mapping[str, Any], notes: Notes) -> None:
        self.survey, self.context, self.notes = survey, context, notes
        self._made: dict[str, Variable] = {}

    def variable(self, factor: Expression) -> Variable:
        if factor.name not in self._made:
            self._made[factor.name] = self._new_variable(factor)
        return self._made[factor.name]

    def number(self, expression: Expression) -> Variable:
        """The variable of a smooth, which is numeric even if its dtype is categorical."""
        if self.survey.kinds[expression].name != "labels":
            return self.variable(expression)
        name = f"numeric({expression.text})"
        return self._made.setdefault(name, Variable(name, expression))

    def by(self, term: SmoothCall) -> Variable | None:
        if term.by is None:
            return None
        name = term.by.name
        if not self._by_is_factor(term, term.by):
            self.notes.add(f"In {term.name}, {name} is read as a number that multiplies the curve.")
            return self.number(term.by)
        variable = self._by_factor(term.by, explicit=term.by_reading == "factor")
        count = variable.width(reduced=False)
        self.notes.add(
            f"In {term.name}, {name} is read as a factor: a curve for each of {count} levels."
        )
        return variable

    def _by_is_factor(self, term: SmoothCall, by: Expression) -> bool:
        if term.by_reading is not None:
            return term.by_reading == "factor"
        if self.survey.kinds[by].name != "numbers":
            return True
        distinct = self.survey.sketches[by,].distinct
        if (distinct % 1).any():
            return False
        if len(distinct) > MAX_BY_LEVELS:
            raise FormulaError(
                f"In {term.name}, {by.name!r} has more than {MAX_BY_LEVELS} whole values, such as "
                f"{distinct[-1]:.0f}, so it could be read two ways. Write by=C({by.text}) for a "
                f"curve per value, or by=numeric({by.text}) for a varying coefficient."
            )
        return True

    def _by_factor(self, by: Expression, explicit: bool) -> Variable:
        for variable in self._made.values():
            if variable.levels is not None and variable.expression == by:
                return variable
        if self.survey.kinds[by].name == "labels" and not explicit:
            return self.variable(by)
        name = by.name if self.survey.kinds[by].name == "labels" else f"C({by.text})"
        return self._made.setdefault(name, _treatment(name, by, self._levels(by)))

    def _new_variable(self, factor: Expression) -> Variable:
        kind = self.survey.kinds[factor.inner]
        if factor.function == "C":
            return self._contrasted(factor)
        if kind.name == "labels":
            levels = self._levels(factor)
            declared = kind.categories is not None or bool(factor.crossed)
            check_meant_as_factor(factor, levels.labels, declared, MAX_DENSE_COLUMNS, self.notes)
            return _treatment(factor.name, factor, levels)
        if kind.zone is not None:
            self.notes.add(f"The dates in {factor.name} count in days since 1970.")
        if kind.content == "durations":
            self.notes.add(f"The durations in {factor.name} count in days.")
        return Variable(factor.name, factor, tuple(f"[{field}]" for field in kind.fields) or ("",))

    def _levels(self, expression: Expression) -> Levels:
        name, categories = expression.name, self.survey.kinds[expression].categories
        seen = self.survey.labels.get((expression,))
        if seen is None:
            seen = set(self.survey.sketches[expression,].distinct.tolist())
        if categories is None:
            levels = Levels.sorted(seen, name)
        else:
            levels = Levels(tidied([label for label in dict.fromkeys(categories) if label in seen]))
        if len(levels) == 1:
            self.notes.warn(
                f"The factor {name!r} has only the level {levels.labels[0]!r}, so its effect is "
                "not identified. Remove it."
            )
        if len(levels) <= MAX_DENSE_COLUMNS:
            check_labels(name, levels.labels, self.notes)
        return levels

    def _contrasted(self, factor: Expression) -> Variable:
        options, levels = self._options(factor), self._levels(factor.inner)
        with explained(factor, {}):
            if options.get("levels") is not None:
                levels = _in_order(levels, list(options["levels"]), factor)
            contrasts = options.get("contrasts")
            if contrasts is None or not 1 < len(levels) <= MAX_DENSE_COLUMNS:
                return _treatment(factor.name, factor.inner, levels)
            return _with_contrasts(factor, levels, contrasts)

    def _options(self, factor: Expression) -> dict[str, Any]:
        call = factor.tree
        assert isinstance(call, ast.Call)
        nodes = dict(zip(["contrasts"], call.args[1:], strict=False))
        nodes |= {str(option.arg): option.value for option in call.keywords}
        if len(call.args) > 2 or not set(nodes) <= {"contrasts", "levels"}:
            raise FormulaError(f"In {factor.text}, C() takes a column, contrasts and levels= only.")
        return {key: option_value(Expression.of(node), self.context) for key, node in nodes.items()}


def matrix_of(terms: Iterable[tuple[Variable, ...]]) -> ModelMatrix:
    """Columns that span `terms` once, lowest degree first."""
    distinct: dict[frozenset[Variable], tuple[Variable, ...]] = {}
    for term in sorted(terms, key=len):
        distinct.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    variables = list(dict.fromkeys(variable for term in distinct.values() for variable in term))
    position = {variable: at for at, variable in enumerate(variables)}
    codings = full_rank_codings(
        tuple(tuple(position[variable] for variable in term) for term in distinct.values()),
        tuple(variable.levels is not None for variable in variables),
    )
    products = (Product(tuple((variables[at], reduced) for at, reduced in c)) for c in codings)
    return ModelMatrix(tuple(products))


def _treatment(name: str, expression: Expression, levels: Levels) -> Variable:
    return Variable(name, expression, tuple(f"[T.{label}]" for label in levels.labels[1:]), levels)


def _in_order(levels: Levels, order: list[Any], factor: Expression) -> Levels:
    codes = dict.fromkeys(levels.code_of[label] for label in order if label in levels.code_of)
    for code, label in enumerate(levels.labels):
        if code not in codes:
            raise DataError(
                f"{factor.inner.name!r} has {label!r}: add it to levels= in {factor.text}."
            )
    return Levels([levels.labels[code] for code in codes])


def _with_contrasts(factor: Expression, levels: Levels, contrasts: Any) -> Variable:
    if isinstance(contrasts, type):
        contrasts = contrasts()
    if not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    coding = contrasts.get_coding_matrix(levels.labels, reduced_rank=True)
    form = contrasts.get_factor_format(levels.labels, reduced_rank=True)
    fields = contrasts.get_coding_column_names(levels.labels, reduced_rank=True)
    matrix = np.ascontiguousarray(np.asarray(coding, float).T)
    if not np.isfinite(matrix).all():
        raise ValueError("its contrasts must be finite")
    suffixes = tuple(form.format(name="", field=field) for field in fields)
    return Variable(factor.name, factor.inner, suffixes, levels, matrix)
