"""The calls that countvi reads itself: `s()`, `ar1()` and the like, and habits brought from R."""

import ast

from countvi.errors import FormulaError
from countvi.formula.expression import Expression, function_name
from countvi.formula.formula import Bar, SmoothCall, StructuredCall
from countvi.formula.syntax import suggestion

STRUCTURED = {"ar1": ("by",), "rw": ("by", "order"), "bym2": ("graph",)}  # with their options
_OPTIONS = ("k", "by", "period", "bs")
_ACCEPTED_BASES = ("cr", "cs", "ps", "tp", "ts", "bs")
_CYCLIC_BASES = ("cc", "cp")
_FOREIGN_FUNCTIONS = {
    "t2": "write te(x, z), which is built in the same way",
    "factor": "write C(g)",
    "as.factor": "write C(g)",
    "relevel": "write C(g, Treatment('level'))",
    "ns": "write cr(x, df=4, constraints='center'), or s(x)",
    "ifelse": "write np.where(condition, a, b)",
    "cbind": "put the successes on the left, with family='binomial' and the totals as trials=",
    "diag": "write (1 + x || g) for uncorrelated effects",
    "us": "write (1 + x | g), whose covariance is unstructured",
    "ar": "write ar1(time), or ar1(time, by=g)",
    "rw1": "write rw(time)",
    "rw2": "write rw(time, order=2)",
    **dict.fromkeys(("bym", "car", "icar", "besag"), "write bym2(area, graph=neighbours)"),
    "lag": "a row must not depend on other rows, so make the lagged column first",
}
_FOREIGN_OPTIONS = {
    "fx": "For an unpenalised spline, write bs(x, df=5).",
    "sp": "The smoothness is estimated; Priors(s_sigma=) sets its prior.",
    "m": "The penalty is always on the second derivative.",
    "df": "Write k= for the size of the basis.",
    "n_splines": "Write k= for the size of the basis.",
    "knots": "Write k= for the size of the basis, or period= for a cycle.",
}


def term_functions(context_names: frozenset[str]) -> set[str]:
    """The calls that are terms. A function in `context=` keeps its name, but for s and offset."""
    return {"s", "offset"} | {"te", "ti", *STRUCTURED} - context_names


def refuse_foreign_calls(expression: Expression, context_names: frozenset[str]) -> None:
    for call in expression.calls:
        name = function_name(call)
        if name in _FOREIGN_FUNCTIONS and name not in context_names:
            raise FormulaError(f"{name}() is not supported: {_FOREIGN_FUNCTIONS[name]}.")
        if name in term_functions(context_names) and call is not expression.tree:
            raise FormulaError(f"In {expression.text}, {name}() must be a term of its own.")


def read_offset(expression: Expression) -> Expression:
    match expression.tree:
        case ast.Call(_, [argument], []):
            return Expression.of(argument)
    raise FormulaError(f"{expression.text} must have one argument, as in offset(log(hours)).")


def read_structured(expression: Expression) -> StructuredCall:
    function, text = str(expression.function), expression.text
    (variables, options), allowed = _arguments(expression), STRUCTURED[function]
    usage = "bym2(area, graph=neighbours)" if function == "bym2" else f"{function}(time, by=g)"
    if len(variables) != 1 or not variables[0].names or _has_bar(variables[0]):
        raise FormulaError(f"{text} takes one unquoted column, then named options: {usage}.")
    for name in options:
        if name not in allowed:
            raise FormulaError(
                f"{text} has no option {name!r}.{suggestion(name, allowed)} It takes "
                f"{' and '.join(f'{each}=' for each in allowed)}."
            )
    if function == "bym2" and not ("graph" in options and options["graph"].is_column):
        raise FormulaError(
            f"{text} needs graph=, with the unquoted name of an entry of context=: {usage}."
        )
    variable, by = variables[0].inner, _read_by(options.get("by"))[0]
    if by and variable in (by, *by.crossed):
        raise FormulaError(f"In {text}, by= names the series, so it must differ from the time.")
    return StructuredCall(function, variable, by, options.get("order") or options.get("graph"))


def _has_bar(expression: Expression) -> bool:
    return isinstance(getattr(expression.tree, "op", None), ast.BitOr)


def _arguments(expression: Expression) -> tuple[tuple[Expression, ...], dict[str, Expression]]:
    call = expression.tree
    assert isinstance(call, ast.Call)
    options = {str(option.arg): Expression.of(option.value) for option in call.keywords}
    if len(options) < len(call.keywords):
        raise FormulaError(f"{expression.text} gives an option twice. Remove one.")
    return tuple(Expression.of(argument) for argument in call.args), options


def read_smooth(expression: Expression) -> SmoothCall:
    function, text = str(expression.function), expression.text
    variables, options = _arguments(expression)
    if "m" in options and options["m"].text == "2":  # mgcv's way to ask for this very penalty
        del options["m"]
    _check_variables(text, function, variables, cyclic="period" in options)
    basis = _read_basis(text, variables, options)
    options = {name: _as_list(option) for name, option in options.items()}
    for name in options:
        if name not in _OPTIONS:
            hint = f" {_FOREIGN_OPTIONS[name]}" if name in _FOREIGN_OPTIONS else ""
            raise FormulaError(
                f"{text} has no option {name!r}.{hint or suggestion(name, _OPTIONS)} "
                "The options are k=, by= and period=."
            )
    by, reading = _read_by(options.get("by"))
    if by and (by in variables or {*by.crossed} & {*variables}):
        raise FormulaError(f"In {text}, by= must differ from the variable that is smoothed.")
    size, period = options.get("k"), options.get("period")
    return SmoothCall(variables, by, reading, size, period, basis, function=function)


def read_random_curve(expression: Expression) -> SmoothCall:
    curve = read_smooth(expression) if expression.function == "s" else None
    if curve is None or len(curve.variables) > 1 or curve.by:
        raise FormulaError(
            f"{expression.text} cannot vary by a group. A random curve has one variable and no "
            "by=, as in (s(x) | g); for a series in each group, write ar1(t, by=g)."
        )
    return curve


def read_factor_smooth(expression: Expression) -> Bar | None:
    """mgcv's `s(x, g, bs="fs")`, as the bar `(s(x) | g)`."""
    call = expression.tree
    assert isinstance(call, ast.Call)
    others = [k for k in call.keywords if (k.arg, getattr(k.value, "value", "")) != ("bs", "fs")]
    if expression.function != "s" or len(call.args) != 2 or others == call.keywords:
        return None
    curve = read_random_curve(Expression.of(ast.Call(call.func, call.args[:1], others)))
    if not (group := Expression.of(call.args[1]).inner).names or group in curve.variables:
        raise FormulaError(f"{expression.text} needs a variable and then a group: (s(x) | g).")
    return Bar(((),), (group,), True, (curve,))


def _as_list(option: Expression) -> Expression:
    """R's `c(5, 8)`."""
    match option.tree:
        case ast.Call(ast.Name("c"), items, []):
            return Expression.of(ast.List(items, ast.Load()))
    return option


def _check_variables(
    text: str, function: str, variables: tuple[Expression, ...], cyclic: bool
) -> None:
    if not all(variable.names for variable in variables):
        raise FormulaError(f"{text} takes unquoted columns, then named options: s(x, k=10).")
    count = len(variables) if len(set(variables)) == len(variables) else 0
    if function != "s" and count not in (2, 3):
        raise FormulaError(f"{text} needs two or three different variables. For one, write s(x).")
    if function == "s" and count not in (1, 2):
        raise FormulaError(
            f"{text} needs one variable, or two different ones for a surface; te() takes three."
        )
    if function == "s" and cyclic and count == 2:
        raise FormulaError(
            f"In {text}, period= needs a smooth of one variable, or te(x, z, period=[24, None])."
        )
    if any(variable.function == "C" for variable in variables):
        raise FormulaError(f"{text} smooths a factor. For a curve per level, write s(x, by=g).")


def _read_by(by: Expression | None) -> tuple[Expression | None, str | None]:
    if by is None or by.text == "None":
        return None, None
    if not by.names:
        raise FormulaError(f"by={by.text} must name a column, without quotes: s(x, by=site).")
    match by.tree:
        case ast.Call(ast.Name("numeric"), [argument], []):
            return Expression.of(argument), "numeric"
        case ast.Call(ast.Name("C"), [_], []):
            return by.inner, "factor"
        case ast.Call(ast.Name("C")):
            raise FormulaError(f"Write by=C({by.inner.text}), and add {by.text} as its own term.")
    return by, None


def _read_basis(
    text: str, variables: tuple[Expression, ...], options: dict[str, Expression]
) -> str | None:
    if "bs" not in options:
        return None
    tree, accepted = _as_list(options["bs"]).tree, _ACCEPTED_BASES
    named = [Expression.of(node).text.strip("'") for node in getattr(tree, "elts", [tree])]
    unknown = [n for n in named if n not in accepted + _CYCLIC_BASES * ("period" in options)]
    if not unknown:
        return ", ".join(named) or None
    basis = unknown[0]
    first, last = variables[0].text, variables[-1].text
    cycle = f"s({first}, period=...)" if first == last else "te(x, z, period=[..., None])"
    remedy = {
        "re": f"write (1 | {last})" if first == last else f"write (0 + {first} | {last})",
        "fs": f"write (s({first}) | g)",
        "sz": f"write s({first}) + (s({first}) | {last}), or s({first}, by={last})",
        "mrf": f"write bym2({first}, graph=neighbours), with the neighbours in context=",
        **dict.fromkeys(_CYCLIC_BASES, f"write {cycle} with the cycle's length"),
    }.get(basis, "leave bs= out")
    raise FormulaError(f"In {text}, bs={basis!r} is not supported: {remedy}.")
