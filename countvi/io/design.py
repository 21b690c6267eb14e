"""A design as plain data, and back. The keys are the file format, whatever the fields are named."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import State
from countvi.data.column import Column
from countvi.data.column_summary import ColumnSummary
from countvi.data.reader import MatrixNames, Reader
from countvi.data.scope import Scope
from countvi.design import Design
from countvi.design.parts import layout_of
from countvi.design.predictor import Predictor
from countvi.design.response import Response
from countvi.errors import FormulaError
from countvi.io.labels import labels_from_state, labels_to_state
from countvi.io.terms import (
    expression_from_state,
    expression_to_state,
    term_from_state,
    term_to_state,
    variable_from_state,
    variable_to_state,
)
from countvi.model.layout import Part


def design_to_state(design: Design) -> State:
    layout, counts = design.layout, design.counts
    return {
        "formula": design.formula,
        "response": expression_to_state(counts.expression),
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
        "mean_trials": layout.mean_trials,
        "dense_mean": design.dense_mean,
        "reader": _reader(design.reader),
    }


def design_from_state(state: State, context: Mapping[str, Any] | None = None) -> Design:
    state = state if "parts" in state else _from_version_1(state)
    predictors = tuple(_read_part(at, each) for at, each in enumerate(state["parts"]))
    support = (bool(state["support"][key]) for key in ("trials", "truncated", "hurdle"))
    counts, scales = (
        Response(expression_from_state(state["response"]), *support),
        state["block_scales"],
    )
    reader = _read_reader(state["reader"], context or {})
    reader.scope.check([counts.expression, *(e for p in predictors for e in p.expressions)])
    nesting = [{each["factor"]: each["parents"] for each in within} for within in state["nesting"]]
    priors = [each["prior_scales"] for each in state["parts"]]
    means = state["centre"], state["mean_count"], state.get("mean_trials", 1.0)
    layout = layout_of(predictors, priors, scales, nesting, *means)
    return Design(state["formula"], counts, predictors, reader, layout, state["dense_mean"], scales)


def _part(predictor: Predictor, part: Part) -> State:
    return {
        "name": predictor.name,
        "formula": predictor.formula,
        "prior_scales": [part.fixed_sd, part.sd_scale],
        "offsets": [expression_to_state(offset) for offset in predictor.offsets],
        "variables": [variable_to_state(variable) for variable in predictor.variables],
        "terms": [term_to_state(term) for term in predictor.terms],
    }


def _read_part(part: int, state: State) -> Predictor:
    variables = {each["name"]: variable_from_state(each) for each in state["variables"]}
    terms = (term_from_state(each, variables) for each in state["terms"])
    offsets = tuple(map(expression_from_state, state["offsets"]))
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
        return {"date": labels_to_state([value])}
    if isinstance(value, pd.Timedelta):
        return {"microseconds": value // pd.Timedelta(microseconds=1)}
    return list(map(_constant, value)) if isinstance(value, list) else value


def _read_constant(state: Any) -> Any:
    match state:
        case {"date": date}:
            return (labels_from_state(date) or [])[0]
        case {"microseconds": count}:
            return pd.Timedelta(count, unit="us")
    return list(map(_read_constant, state)) if isinstance(state, list) else state


def column_to_state(column: Column) -> State:
    return {
        "values": column.values,
        "labels": labels_to_state(column.labels),
        "categories": labels_to_state(column.categories),
        "ordered": column.ordered,
        "duration": column.duration,
        "zone": column.zone,
    }


def column_from_state(state: State) -> Column:
    labels, categories = labels_from_state(state["labels"]), labels_from_state(state["categories"])
    flags = state["ordered"], state["duration"]
    return Column(state["values"], None, labels, categories, *flags, zone=state["zone"])


def _summary(name: str, summary: ColumnSummary) -> State:
    counts = summary.counts or {}
    return {
        "name": name,
        "template": column_to_state(summary.template),
        "weight": summary.weight,
        "moments": None if summary.moments is None else summary.moments.tolist(),
        "values": labels_to_state(list(counts)),
        "frequencies": list(counts.values()),
    }


def _read_summary(state: State) -> ColumnSummary:
    template, values = column_from_state(state["template"]), labels_from_state(state["values"])
    counts = dict(zip(values, state["frequencies"], strict=True)) if values else None
    moments = None if state["moments"] is None else np.array(state["moments"])
    return ColumnSummary(template, template.content, state["weight"], moments, counts)
