"""A design as plain data, and back. The keys are the file format, whatever the fields are named."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import State
from countvi.data.column import Column, dates, zone_name
from countvi.data.column_summary import ColumnSummary
from countvi.data.levels import Levels
from countvi.data.reader import MatrixNames, Reader
from countvi.data.scope import Scope
from countvi.design import Design
from countvi.design.parts import layout_of
from countvi.design.predictor import Predictor
from countvi.design.response import Response
from countvi.errors import FormulaError
from countvi.formula import Expression
from countvi.model.layout import Part, Series
from countvi.terms.banded import BandedEffects, Split
from countvi.terms.fixed import FixedEffects, GivenBlock
from countvi.terms.groups import Grouping
from countvi.terms.level_triangle import LevelTriangle
from countvi.terms.products.margin import Margin
from countvi.terms.products.random_curves import CurveGrouping, RandomCurve
from countvi.terms.products.tensors import Tensor, TensorSmooth
from countvi.terms.smooths import Smooth
from countvi.terms.splines import Spline
from countvi.terms.structured.areas import AreaEffect
from countvi.terms.structured.clock import Clock
from countvi.terms.structured.series import TimeEffect
from countvi.terms.surface import Surface
from countvi.terms.term import Term
from countvi.terms.variables import ModelMatrix, Product, Variable
from countvi.terms.whitening import Whitening

Variables = Mapping[str, Variable]
_TRIANGLE = ("own", "border", "shared")


def design_to_state(design: Design) -> State:
    layout, counts = design.layout, design.counts
    return {
        "formula": design.formula,
        "response": _expression(counts.expression),
        "support": {
            "trials": counts.has_trials,
            "truncated": counts.truncated,
            "hurdle": counts.hurdle,
        },
        "parts": list(map(_part, design.predictors, layout.parts)),
        "nesting": [
            [{"factor": at, "parents": parents} for at, parents in factor.within.items()]
            for factor in layout.groups
        ],
        "block_scales": design.scales,
        "centre": layout.centre,
        "mean_count": layout.mean_count,
        "dense_mean": design.dense_mean,
        "reader": _reader(design.reader),
    }


def design_from_state(state: State, context: Mapping[str, Any] | None = None) -> Design:
    state = state if "parts" in state else _from_version_1(state)
    predictors = tuple(_read_part(at, each) for at, each in enumerate(state["parts"]))
    support = (bool(state["support"][key]) for key in ("trials", "truncated", "hurdle"))
    counts, scales = Response(_read_expression(state["response"]), *support), state["block_scales"]
    reader = _read_reader(state["reader"], context or {})
    reader.scope.check([counts.expression, *(e for p in predictors for e in p.expressions)])
    nesting = [{each["factor"]: each["parents"] for each in within} for within in state["nesting"]]
    priors = [each["prior_scales"] for each in state["parts"]]
    layout = layout_of(predictors, priors, scales, nesting, state["centre"], state["mean_count"])
    return Design(state["formula"], counts, predictors, reader, layout, state["dense_mean"], scales)


def _part(predictor: Predictor, part: Part) -> State:
    return {
        "name": predictor.name,
        "formula": predictor.formula,
        "prior_scales": [part.fixed_sd, part.sd_scale],
        "offsets": [_expression(offset) for offset in predictor.offsets],
        "variables": [_variable(variable) for variable in predictor.variables],
        "terms": [_term(term) for term in predictor.terms],
    }


def _read_part(part: int, state: State) -> Predictor:
    variables = {each["name"]: _read_variable(each) for each in state["variables"]}
    terms = (_TERMS[each["type"]][2](each, variables) for each in state["terms"])
    offsets = tuple(map(_read_expression, state["offsets"]))
    placed = tuple(replace(term, part=part) for term in terms)
    return Predictor(placed, offsets, state["name"], state["formula"])


def _from_version_1(state: State) -> State:
    """It had a list for each kind of term, and remembered only which columns held dates."""
    terms = [{"type": "fixed", "columns": state["fixed"], **state["whitening"]}]
    for kind, key in (("given", "given_blocks"), ("smooth", "smooths"), ("grouping", "groupings")):
        terms += [{"type": kind, **each} for each in state[key]]
    reader = {"columns": [], "offset_range": None} | state["reader"]
    reader["matrices"] = reader["matrices"] and {"Z given": None} | reader["matrices"]
    nesting = [each["within"] for each in state["groupings"]]
    part = state | {"name": "", "formula": "", "prior_scales": [], "terms": terms}
    support = dict.fromkeys(("trials", "truncated", "hurdle"), False)
    return state | {"parts": [part], "support": support, "nesting": nesting, "reader": reader}


def _term(term: Term) -> State:
    kind = next(kind for kind, (cls, _, _) in _TERMS.items() if type(term) is cls)
    return {"type": kind, **_TERMS[kind][1](term)}


def _fixed(fixed: FixedEffects) -> State:
    return {
        "columns": _matrix(fixed.matrix),
        "kept": fixed.whitening.kept,
        "aliased": fixed.whitening.aliased,
        "to_beta": fixed.whitening.to_beta,
        "relations": fixed.whitening.relations,
        "slack": fixed.whitening.slack,
    }


def _read_fixed(state: State, variables: Variables) -> FixedEffects:
    arrays = (state[key] for key in ("kept", "aliased", "to_beta", "relations", "slack"))
    return FixedEffects(_read_matrix(state["columns"], variables), Whitening(*arrays))


def _banded(fixed: BandedEffects) -> State:
    inverse = {key: getattr(fixed.inverse, key) for key in _TRIANGLE}
    return _fixed(fixed) | {"to_beta": None, "by": fixed.split.by.name, "inverse": inverse}


def _read_banded(state: State, variables: Variables) -> BandedEffects:
    plain = _read_fixed(state, variables)
    split = Split.of(plain.matrix, variables[state["by"]])
    inverse = LevelTriangle(*(state["inverse"][key] for key in _TRIANGLE))
    return BandedEffects(plain.matrix, plain.whitening, split=split, inverse=inverse).written_out()


def _given(block: GivenBlock) -> State:
    return {"name": block.name, "columns": _matrix(block.matrix)}


def _read_given(state: State, variables: Variables) -> GivenBlock:
    return GivenBlock(state["name"], _read_matrix(state["columns"], variables))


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
        "levels": _labels(variable.levels.labels) if variable.levels else None,
        "contrasts": variable.contrasts,
    }


def _read_variable(state: State) -> Variable:
    levels = Levels(labels) if (labels := _read_labels(state["levels"])) else None
    expression = _read_expression(state["expression"])
    return Variable(state["name"], expression, tuple(state["suffixes"]), levels, state["contrasts"])


def _matrix(matrix: ModelMatrix) -> list[list[State]]:
    return [
        [{"variable": variable.name, "reduced": reduced} for variable, reduced in product.parts]
        for product in matrix.products
    ]


def _read_matrix(state: list[list[State]], variables: Variables) -> ModelMatrix:
    each = (tuple((variables[p["variable"]], p["reduced"]) for p in parts) for parts in state)
    return ModelMatrix(tuple(map(Product, each)))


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
        "banded": smooth.is_banded,
        "extent": smooth.extent,
        "start": smooth.start,
    }


def _read_smooth(state: State, variables: Variables) -> Smooth:
    shape = state["length"], state["knots"], state["transform"]
    basis = (
        Surface(state["origin"], *shape)
        if state["kind"] == "surface"
        else Spline(float(state["origin"][0]), *shape, cyclic=state["kind"] == "cyclic")
    )
    axes = tuple(variables[name] for name in state["variables"])
    by = None if state["by"] is None else variables[state["by"]]
    return Smooth(
        state["name"],
        axes,
        tuple(state["zones"]),
        by,
        basis,
        state["extent"],
        state["start"],
        is_banded=state.get("banded", False),
    )


def _grouping(grouping: Grouping) -> State:
    return {
        "name": grouping.name,
        "expressions": [_expression(expression) for expression in grouping.by],
        "levels": _labels(grouping.known.labels),
        "effects": _matrix(grouping.matrix),
        "covariance_sizes": list(grouping.sizes),
        "basis": grouping.basis,
    }


def _read_grouping(state: State, variables: Variables) -> Grouping:
    return Grouping(
        state["name"],
        tuple(map(_read_expression, state["expressions"])),
        Levels(_read_labels(state["levels"]) or []),
        _read_matrix(state["effects"], variables),
        tuple(state["covariance_sizes"]),
        state["basis"],
    )


_SPLINE = ("origin", "length", "breaks", "transform", "cyclic")
_MARGIN = ("centre", "spread", "trend", "size")


def _margin(margin: Margin) -> State:
    spline = {key: getattr(margin.spline, key) for key in _SPLINE}
    return spline | {key: getattr(margin, key) for key in _MARGIN}


def _read_margin(state: State) -> Margin:
    return Margin(Spline(*(state[key] for key in _SPLINE)), *(state[key] for key in _MARGIN))


def _tensor(smooth: TensorSmooth) -> State:
    return {
        "name": smooth.name,
        "variables": list(smooth.variables),
        "zones": list(smooth.zones),
        "by": smooth.by_variable.name if smooth.by_variable else None,
        "margins": list(map(_margin, smooth.basis.margins)),
        "main_effects": smooth.basis.main_effects,
        "extent": smooth.extent,
        "start": smooth.start,
    }


def _read_tensor(state: State, variables: Variables) -> TensorSmooth:
    return TensorSmooth(
        state["name"],
        tuple(variables[name] for name in state["variables"]),
        tuple(state["zones"]),
        None if state["by"] is None else variables[state["by"]],
        Tensor(tuple(map(_read_margin, state["margins"])), state["main_effects"]),
        state["extent"],
        state["start"],
    )


def _curves(grouping: CurveGrouping) -> State:
    each = (
        {
            "name": c.name,
            "variable": c.axis.name,
            "zone": c.zone,
            "line": c.has_line,
            "span": c.span,
        }
        | _margin(c.margin)
        for c in grouping.curves
    )
    return _grouping(grouping) | {"curves": list(each)}


def _read_curves(state: State, variables: Variables) -> CurveGrouping:
    curves = tuple(
        RandomCurve(
            c["name"], variables[c["variable"]], c["zone"], _read_margin(c), c["line"], c["span"]
        )
        for c in state["curves"]
    )
    return CurveGrouping(**vars(_read_grouping(state, variables)), curves=curves)


_CLOCK = ("scale", "origin", "step", "zone", "day", "time_of_day")
_SERIES = ("name", "order", "series", "steps", "fitted")


def _time(term: TimeEffect) -> State:
    return {
        "expressions": [_expression(expression) for expression in term.by],
        "clock": {key: getattr(term.clock, key) for key in _CLOCK},
        "levels": _labels(term.series_levels.labels) if term.series_levels else None,
        **{key: getattr(term.dependence, key) for key in _SERIES},
        "name": term.name,
    }


def _read_time(state: State, variables: Variables) -> TimeEffect:
    return TimeEffect(
        state["name"],
        tuple(map(_read_expression, state["expressions"])),
        Clock(*(state["clock"][key] for key in _CLOCK)),
        Levels(labels) if (labels := _read_labels(state["levels"])) else None,
        Series(*(state[key] for key in _SERIES)),
    )


def _area(term: AreaEffect) -> State:
    areas = {"expression": _expression(term.by[0]), "levels": _labels(term.known.labels)}
    return {"name": term.name, "edges": term.edges, **areas}


def _read_area(state: State, variables: Variables) -> AreaEffect:
    by, known = (_read_expression(state["expression"]),), _read_labels(state["levels"]) or []
    return AreaEffect(state["name"], by, Levels(known), state["edges"])


# A new kind of term adds a line here: its class, its writer and its reader.
_TERMS: dict[str, tuple[type[Term], Any, Any]] = {
    "fixed": (FixedEffects, _fixed, _read_fixed),
    "banded": (BandedEffects, _banded, _read_banded),
    "given": (GivenBlock, _given, _read_given),
    "smooth": (Smooth, _smooth, _read_smooth),
    "grouping": (Grouping, _grouping, _read_grouping),
    "tensor": (TensorSmooth, _tensor, _read_tensor),
    "curves": (CurveGrouping, _curves, _read_curves),
    "time": (TimeEffect, _time, _read_time),
    "area": (AreaEffect, _area, _read_area),
}


def _reader(reader: Reader) -> State:
    # Names from the data or the formula are values here, never keys.
    scope, matrices = reader.scope, reader.matrix_names
    return {
        "functions": list(scope.functions),
        "constants": [
            {"name": name, "value": _constant(value)} for name, value in scope.constants.items()
        ],
        "transforms": [{"call": call, "state": state} for call, state in scope.learned.items()],
        "extras": dict(reader.extras),
        "dates": [{"column": name, "zoned": zoned} for name, zoned in reader.zoned.items()],
        "matrices": matrices and {"X": matrices.x, "Z": matrices.z, "Z given": matrices.z_given},
        "offset_range": reader.offset_range,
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
        {each["name"]: _read_constant(each["value"]) for each in state["constants"]},
        {each["call"]: each["state"] for each in state["transforms"]},
    )
    zoned = {each["column"]: each["zoned"] for each in state["dates"]}
    if matrices := state["matrices"]:
        given = matrices["Z given"] and tuple(matrices["Z given"])
        matrices = MatrixNames(tuple(matrices["X"]), tuple(matrices["Z"]), given)
    seen = {each["name"]: _read_summary(each) for each in state["columns"]}
    span = state["offset_range"] and tuple(state["offset_range"])
    return Reader(scope, dict(state["extras"]), seen, span, matrices, zoned)


def _constant(value: Any) -> Any:
    if isinstance(value, pd.Timestamp):
        return {"date": _labels([value])}
    if isinstance(value, pd.Timedelta):
        return {"microseconds": value // pd.Timedelta(microseconds=1)}
    return list(map(_constant, value)) if isinstance(value, list) else value


def _read_constant(state: Any) -> Any:
    match state:
        case {"date": date}:
            return (_read_labels(date) or [])[0]
        case {"microseconds": count}:
            return pd.Timedelta(count, unit="us")
    return list(map(_read_constant, state)) if isinstance(state, list) else state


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
    if not labels:
        return None
    if isinstance(labels[0], tuple):
        return {"type": "tuples", "parts": [_labels(list(p)) for p in zip(*labels, strict=True)]}
    if isinstance(labels[0], pd.Timestamp):
        instants = np.array([label.asm8 for label in labels], "M8[us]").view(np.int64)
        return {"type": "dates", "microseconds": instants, "zone": zone_name(labels[0].tz)}
    return {"type": "plain", "labels": list(labels)}


def _read_labels(state: State | None) -> list[Any] | None:
    if state is None:
        return None
    if state["type"] == "tuples":
        return list(zip(*(_read_labels(part) or [] for part in state["parts"]), strict=True))
    if state["type"] == "dates":
        return list(dates(state["microseconds"], state["zone"]))
    return list(state["labels"])
