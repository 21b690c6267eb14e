"""A design as plain data, and back. The keys are a file format: add to them, never change them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from countvi.arrays import Array, State
from countvi.data.column import Column
from countvi.data.levels import Levels
from countvi.data.reader import Reader
from countvi.data.scope import Scope
from countvi.data.summary import ColumnSummary
from countvi.design.penalised import laid_out
from countvi.design.recipe import Model, Recipe
from countvi.errors import FormulaError
from countvi.formula import Expression
from countvi.model.layout import Layout
from countvi.terms.groups import Grouping
from countvi.terms.smooths import Smooth
from countvi.terms.splines import Spline
from countvi.terms.surface import Surface
from countvi.terms.variables import Matrix, Product, Variable
from countvi.terms.whitening import Whitening


def to_state(
    formula: str, layout: Layout, dense_mean: Array, recipe: Recipe, reader: Reader, scales: Array
) -> State:
    model, white = recipe.model, recipe.whitening
    return {
        "formula": formula,
        "response": _expression(model.response),
        "offsets": [_expression(offset) for offset in model.offsets],
        "variables": [_variable(variable) for variable in model.variables()],
        "fixed": _matrix(model.fixed),
        "given_blocks": [{"name": n, "columns": _matrix(m)} for n, m in model.given_blocks.items()],
        "smooths": [_smooth(smooth) for smooth in model.smooths],
        "groupings": [
            _grouping(grouping, factor.within)
            for grouping, factor in zip(model.groupings, layout.factors, strict=True)
        ],
        "whitening": {
            "kept": white.kept,
            "aliased": white.aliased,
            "to_beta": white.to_beta,
            "relations": white.relations,
            "slack": white.slack,
        },
        "block_scales": scales,
        "centre": layout.centre,
        "mean_count": layout.mean_count,
        "dense_mean": dense_mean,
        "reader": _reader(reader),
    }


def from_state(
    state: State, context: Mapping[str, Any]
) -> tuple[str, Layout, Array, Recipe, Reader, Array]:
    variables = {each["name"]: _read_variable(each) for each in state["variables"]}
    model = Model(
        _read_expression(state["response"]),
        tuple(map(_read_expression, state["offsets"])),
        _read_matrix(state["fixed"], variables),
        {each["name"]: _read_matrix(each["columns"], variables) for each in state["given_blocks"]},
        tuple(_read_smooth(each, variables) for each in state["smooths"]),
        tuple(_read_grouping(each, variables) for each in state["groupings"]),
    )
    reader = _read_reader(state["reader"], context)
    reader.scope.check(model.expressions())
    keys = ("kept", "aliased", "to_beta", "relations", "slack")
    recipe = Recipe(model, Whitening(*(state["whitening"][key] for key in keys)))
    transform, blocks = laid_out(recipe, state["block_scales"])
    factors = tuple(
        grouping.factor({entry["factor"]: entry["parents"] for entry in each["within"]})
        for grouping, each in zip(model.groupings, state["groupings"], strict=True)
    )
    to_beta = recipe.whitening.to_beta
    layout = Layout(transform, to_beta, state["centre"], state["mean_count"], blocks, factors)
    return state["formula"], layout, state["dense_mean"], recipe, reader, state["block_scales"]


def _expression(expression: Expression) -> State:
    return {"column": expression.name} if expression.is_column else {"code": expression.text}


def _read_expression(state: State) -> Expression:
    return (
        Expression.column(state["column"]) if "column" in state else Expression.parse(state["code"])
    )


def _variable(variable: Variable) -> State:
    return {
        "name": variable.name,
        "expression": _expression(variable.expression),
        "suffixes": list(variable.suffixes),
        "levels": variable.levels.to_state() if variable.levels else None,
        "contrasts": variable.contrasts,
    }


def _read_variable(state: State) -> Variable:
    levels = Levels.from_state(state["levels"]) if state["levels"] else None
    expression = _read_expression(state["expression"])
    return Variable(state["name"], expression, tuple(state["suffixes"]), levels, state["contrasts"])


def _matrix(matrix: Matrix) -> list[list[State]]:
    return [
        [{"variable": variable.name, "reduced": reduced} for variable, reduced in product.parts]
        for product in matrix.products
    ]


def _read_matrix(state: list[list[State]], variables: Mapping[str, Variable]) -> Matrix:
    each = (tuple((variables[p["variable"]], p["reduced"]) for p in parts) for parts in state)
    return Matrix(tuple(map(Product, each)))


def _smooth(smooth: Smooth) -> State:
    basis = smooth.basis
    return {
        "name": smooth.name,
        "kind": smooth.kind,
        "variables": list(smooth.variables),
        "zones": list(smooth.zones),
        "by": smooth.by_variable.name if smooth.by_variable else None,
        "origin": np.atleast_1d(basis.origin),
        "length": basis.length,
        "knots": basis.knots if isinstance(basis, Surface) else basis.breaks,
        "transform": basis.transform,
        "extent": smooth.extent,
        "start": smooth.start,
    }


def _read_smooth(state: State, variables: Mapping[str, Variable]) -> Smooth:
    shape = state["length"], state["knots"], state["transform"]
    basis = (
        Surface(state["origin"], *shape)
        if state["kind"] == "surface"
        else Spline(float(state["origin"][0]), *shape, cyclic=state["kind"] == "cyclic")
    )
    axes = tuple(variables[name] for name in state["variables"])
    by = None if state["by"] is None else variables[state["by"]]
    return Smooth(
        state["name"], axes, tuple(state["zones"]), by, basis, state["extent"], state["start"]
    )


def _grouping(grouping: Grouping, within: Mapping[int, Array]) -> State:
    return {
        "name": grouping.name,
        "expressions": [_expression(expression) for expression in grouping.expressions],
        "levels": grouping.known.to_state(),
        "effects": _matrix(grouping.matrix),
        "covariance_sizes": list(grouping.sizes),
        "basis": grouping.basis,
        "within": [{"factor": at, "parents": parents} for at, parents in within.items()],
    }


def _read_grouping(state: State, variables: Mapping[str, Variable]) -> Grouping:
    return Grouping(
        state["name"],
        tuple(map(_read_expression, state["expressions"])),
        Levels.from_state(state["levels"]),
        _read_matrix(state["effects"], variables),
        tuple(state["covariance_sizes"]),
        state["basis"],
    )


def _reader(reader: Reader) -> State:
    # Names from the data or the formula are values here, never keys.
    scope, matrices = reader.scope, reader.matrix_columns
    return {
        "functions": list(scope.functions),
        "constants": [{"name": name, "value": value} for name, value in scope.constants.items()],
        "transforms": [{"call": call, "state": state} for call, state in scope.learned.items()],
        "extras": dict(reader.extras),
        "dates": [{"column": name, "zoned": zoned} for name, zoned in reader.zoned.items()],
        "matrices": {"X": list(matrices[0]), "Z": list(matrices[1])} if matrices else None,
        "columns": [_summary(name, summary) for name, summary in reader.seen.items()],
    }


def _read_reader(state: State, context: Mapping[str, Any]) -> Reader:
    for name in state["functions"]:
        if not callable(context.get(name)):
            raise FormulaError(
                f"The formula calls {name}(), which came from context=. Pass it again: "
                f"context={{{name!r}: ...}}."
            )
    scope = Scope(
        {name: context[name] for name in state["functions"]},
        {each["name"]: each["value"] for each in state["constants"]},
        {each["call"]: each["state"] for each in state["transforms"]},
    )
    zoned = {each["column"]: each["zoned"] for each in state["dates"]}
    matrices = state["matrices"] and (tuple(state["matrices"]["X"]), tuple(state["matrices"]["Z"]))
    seen = {each["name"]: _read_summary(each) for each in state.get("columns", ())}
    return Reader(scope, dict(state["extras"]), zoned, matrices, seen)


def column_to_state(column: Column) -> State:
    return {
        "values": column.values,
        "labels": _labels(column.labels),
        "categories": _labels(column.categories),
        "ordered": column.ordered,
        "duration": column.duration,
        "zone": column.zone,
    }


def column_from_state(state: State) -> Column:
    labels, categories = _read_labels(state["labels"]), _read_labels(state["categories"])
    flags = state["ordered"], state["duration"]
    return Column(state["values"], None, labels, categories, *flags, zone=state["zone"])


def _summary(name: str, summary: ColumnSummary) -> State:
    counts = summary.counts or {}
    return {
        "name": name,
        "template": column_to_state(summary.template),
        "weight": summary.weight,
        "moments": None if summary.moments is None else summary.moments.tolist(),
        "values": _labels(list(counts)),
        "frequencies": list(counts.values()),
    }


def _read_summary(state: State) -> ColumnSummary:
    template, values = column_from_state(state["template"]), _read_labels(state["values"])
    counts = dict(zip(values, state["frequencies"], strict=True)) if values else None
    moments = None if state["moments"] is None else np.array(state["moments"])
    return ColumnSummary(template, template.content, state["weight"], moments, counts)


def _labels(labels: list[Any] | None) -> State | None:
    return Levels(labels).to_state() if labels else None


def _read_labels(state: State | None) -> list[Any] | None:
    return Levels.from_state(state).labels if state else None
