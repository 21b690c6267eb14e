"""Each kind of term as plain data, and back. The keys are the file format."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from countvi.arrays import State
from countvi.data.levels import Levels
from countvi.formula import Expression
from countvi.io.labels import labels_from_state, labels_to_state
from countvi.model.layout import Series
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


def term_to_state(term: Term) -> State:
    kind = next(kind for kind, (cls, _, _) in _TERMS.items() if type(term) is cls)
    return {"type": kind, **_TERMS[kind][1](term)}


def term_from_state(state: State, variables: Variables) -> Term:
    term: Term = _TERMS[state["type"]][2](state, variables)
    return term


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


def expression_to_state(expression: Expression) -> State:
    return {"column": expression.name} if expression.is_column else {"code": expression.text}


def expression_from_state(state: State) -> Expression:
    return (
        Expression.column(state["column"]) if "column" in state else Expression.parse(state["code"])
    )


def variable_to_state(variable: Variable) -> State:
    return {
        "name": variable.name,
        "expression": expression_to_state(variable.expression),
        "suffixes": list(variable.suffixes),
        "levels": labels_to_state(variable.levels.labels) if variable.levels else None,
        "contrasts": variable.contrasts,
    }


def variable_from_state(state: State) -> Variable:
    levels = Levels(labels) if (labels := labels_from_state(state["levels"])) else None
    expression = expression_from_state(state["expression"])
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
        "expressions": [expression_to_state(expression) for expression in grouping.by],
        "levels": labels_to_state(grouping.known.labels),
        "effects": _matrix(grouping.matrix),
        "covariance_sizes": list(grouping.sizes),
        "basis": grouping.basis,
    }


def _read_grouping(state: State, variables: Variables) -> Grouping:
    return Grouping(
        state["name"],
        tuple(map(expression_from_state, state["expressions"])),
        Levels(labels_from_state(state["levels"]) or []),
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
        "expressions": [expression_to_state(expression) for expression in term.by],
        "clock": {key: getattr(term.clock, key) for key in _CLOCK},
        "levels": labels_to_state(term.series_levels.labels) if term.series_levels else None,
        **{key: getattr(term.dependence, key) for key in _SERIES},
        "name": term.name,
    }


def _read_time(state: State, variables: Variables) -> TimeEffect:
    return TimeEffect(
        state["name"],
        tuple(map(expression_from_state, state["expressions"])),
        Clock(*(state["clock"][key] for key in _CLOCK)),
        Levels(labels) if (labels := labels_from_state(state["levels"])) else None,
        Series(*(state[key] for key in _SERIES)),
    )


def _area(term: AreaEffect) -> State:
    areas = {
        "expression": expression_to_state(term.by[0]),
        "levels": labels_to_state(term.known.labels),
    }
    return {"name": term.name, "edges": term.edges, **areas}


def _read_area(state: State, variables: Variables) -> AreaEffect:
    by, known = (
        (expression_from_state(state["expression"]),),
        labels_from_state(state["levels"]) or [],
    )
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
