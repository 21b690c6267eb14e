"""The calls that countvi reads itself: `s()`, `ar1()` and the like, and habits brought from R."""

import ast

from countvi.errors import FormulaError
from countvi.formula.expression import Expression, function_name
from countvi.formula.formula import SmoothCall, StructuredCall
from countvi.formula.syntax import suggestion

STRUCTURED = {"ar1": ("by",), "rw": ("by", "order"), "bym2": ("graph",)}  # with their options
_OPTIONS = ("k", "by", "period", "bs")
_ACCEPTED_BASES = ("cr", "cs", "ps", "tp", "ts", "bs")
_CYCLIC_BASES = ("cc", "cp")
_SURFACE = "write s(x, z) for a surface, or s(scale(x), scale(z)) if the units differ"
_FOREIGN_FUNCTIONS = {
    "te": _SURFACE,
    "ti": _SURFACE,
    "t2": _SURFACE,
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
    return {"s", "offset"} | {*STRUCTURED} - context_names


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
    if by and variable in (by, *(by.crossed if by.function == "interaction" else ())):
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
    text, (variables, options) = expression.text, _arguments(expression)
    _check_variables(text, variables, cyclic="period" in options)
    basis = _read_basis(text, variables, options)
    for name in options:
        if name not in _OPTIONS:
            hint = f" {_FOREIGN_OPTIONS[name]}" if name in _FOREIGN_OPTIONS else ""
            raise FormulaError(
                f"{text} has no option {name!r}.{hint or suggestion(name, _OPTIONS)} "
                "The options are k=, by= and period=."
            )
    by, reading = _read_by(options.get("by"))
    if by and (by in variables or (by.function == "interaction" and {*by.crossed} & {*variables})):
        raise FormulaError(f"In {text}, by= must differ from the variable that is smoothed.")
    return SmoothCall(variables, by, reading, options.get("k"), options.get("period"), basis)


def _check_variables(text: str, variables: tuple[Expression, ...], cyclic: bool) -> None:
    if not all(variable.names for variable in variables):
        raise FormulaError(f"{text} takes unquoted columns, then named options: s(x, k=10).")
    if len(variables) not in (1, 2) or len(set(variables)) < len(variables):
        raise FormulaError(f"{text} needs one variable, or two different ones for a surface.")
    if cyclic and len(variables) == 2:
        raise FormulaError(f"In {text}, period= needs a smooth of one variable.")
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
    basis = options["bs"].text.strip("'")
    if basis in _ACCEPTED_BASES or (basis in _CYCLIC_BASES and "period" in options):
        return basis
    first, last = variables[0].text, variables[-1].text
    by_level = f"s({first}, by={last})"
    remedy = {
        "re": f"write (1 | {last})" if first == last else f"write (0 + {first} | {last})",
        "fs": f"write {by_level}",
        "sz": f"write {by_level}",
        "mrf": f"write bym2({first}, graph=neighbours), with the neighbours in context=",
        **dict.fromkeys(_CYCLIC_BASES, f"write s({first}, period=...) with the cycle's length"),
    }.get(basis, "leave bs= out")
    raise FormulaError(f"In {text}, bs={basis!r} is not supported: {remedy}.")
