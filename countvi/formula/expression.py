"""The Python-like expressions inside a formula, as syntax trees of a few harmless node types."""

import ast
import copy
import keyword
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from countvi.errors import FormulaError

MAX_DEPTH = 60

_OPERATOR_WORDS = {"and", "or", "not", "in", "True", "False", "None"}
_WORDS = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]+)`|(?<![\w.])([^\W\d]\w*)""")
_COLUMN = r"\s*(?:C\(\s*[\w.]+\s*\)|[\w.]+)\s*"
_CROSSED_BY = re.compile(
    rf"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|\bby\s*=({_COLUMN}(?::{_COLUMN})+)(?=[,)])"""
)
# by=f:g is held as a call of this, which does what interaction() does. A function in context= can
# have that name, but not this one.
_CROSSING = "by.interaction"
INTERACTIONS = ("interaction", _CROSSING)
_ALLOWED = (
    *(ast.Name, ast.Constant, ast.Call, ast.keyword, ast.List, ast.Tuple, ast.Dict, ast.Load),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.BoolOp, ast.And, ast.Or, ast.UnaryOp, ast.unaryop),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.In, ast.NotIn),
)


@dataclass(frozen=True)
class Expression:
    """A column, or a calculation on columns. Dotted and quoted names are single `Name` nodes."""

    text: str
    tree: ast.expr = field(compare=False, repr=False)

    def __hash__(self) -> int:
        return hash(self.text)

    @classmethod
    def of(cls, tree: ast.expr) -> "Expression":
        return cls(source(tree), tree)

    @classmethod
    def column(cls, name: str) -> "Expression":
        return cls(_quoted(name), ast.Name(name, ast.Load()))

    @classmethod
    def constant(cls, value: float) -> "Expression":
        return cls(repr(value), ast.Constant(value))

    @classmethod
    def parse(cls, code: str) -> "Expression":
        try:
            tree = _read(code)
            _check(tree, code)
            return cls.of(tree)
        except FormulaError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            remedy = "A name with spaces or signs goes in backticks, as in log(`bird count`)."
            if re.search(r"[\w`)]\s*:\s*[\w`]", code) and "lambda" not in code:
                remedy = "Inside a call, write a:b as interaction(a, b), or for numbers a * b."
            raise FormulaError(f"Cannot read {code!r} as a Python expression. {remedy}") from error

    @cached_property
    def is_column(self) -> bool:
        return isinstance(self.tree, ast.Name)

    @cached_property
    def name(self) -> str:
        if self.function == _CROSSING and self.crossed:
            return ":".join(each.name for each in self.crossed)
        return self.tree.id if isinstance(self.tree, ast.Name) else self.text

    @cached_property
    def crossed(self) -> tuple["Expression", ...]:
        """The `f` and `g` of by=f:g or of `interaction(f, g)`; none for anything else."""
        nodes = getattr(self.tree, "args", ()) if self.function in INTERACTIONS else ()
        return tuple(Expression.of(node).inner for node in nodes)

    @cached_property
    def function(self) -> str | None:
        """The name of the outermost function, if the expression is a call."""
        return function_name(self.tree) if isinstance(self.tree, ast.Call) else None

    @cached_property
    def calls(self) -> tuple[ast.Call, ...]:
        return tuple(node for node in ast.walk(self.tree) if isinstance(node, ast.Call))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names that it reads as values; those of functions are not among them."""
        return tuple(dict.fromkeys(node.id for node in _value_names(self.tree)))

    @cached_property
    def inner(self) -> "Expression":
        """The `x` of `C(x, ...)`; any other expression is its own inner one."""
        if not isinstance(self.tree, ast.Call) or self.function != "C":
            return self
        if not self.tree.args:
            raise FormulaError(f"{self.text} needs a column as its first argument, as in C(site).")
        return Expression.of(self.tree.args[0])


def function_name(call: ast.Call) -> str:
    assert isinstance(call.func, ast.Name)
    return call.func.id


@lru_cache(maxsize=1024)
def source(tree: ast.expr) -> str:
    """The tree as text, spaced as in formulaic's column names."""
    tree = copy.deepcopy(tree)
    for node in _value_names(tree):
        if not node.id.startswith(("np.", "contr.")) or not node.id.replace(".", "").isalnum():
            node.id = _quoted(node.id)
    return ast.unparse(tree)


def _quoted(name: str) -> str:
    return name if name.isidentifier() and name not in _OPERATOR_WORDS else f"`{name}`"


def _value_names(tree: ast.expr) -> Iterator[ast.Name]:
    functions = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    return (node for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in functions)


def _read(code: str) -> ast.expr:
    """Parse, hiding from Python the names that it would refuse or respell."""
    hidden: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        text, quoted, word = match.groups()
        reserved = keyword.iskeyword(word) and word not in _OPERATOR_WORDS
        if text or (word and word.isascii() and not reserved and not word.startswith("_")):
            return match[0]
        alias = f"_{len(hidden)}_"
        hidden[alias] = quoted or word
        return f" {alias} "

    with warnings.catch_warnings(action="ignore"):
        plain = _CROSSED_BY.sub(_as_interaction, _WORDS.sub(hide, code))
        tree = ast.parse(f"({plain}\n)", mode="eval").body
    return _Names(hidden, code).visit(tree)


def _as_interaction(match: re.Match[str]) -> str:
    if match[1]:
        return match[0]
    columns = re.findall(r"(?:\bC\()?([\w.]+)", re.sub(r"\s", "", match[2]))
    return f"by={_CROSSING}({', '.join(columns)})"


class _Names(ast.NodeTransformer):
    """Restores hidden names, and turns `a.b` and `Q("a b")` into plain names."""

    def __init__(self, hidden: dict[str, str], code: str) -> None:
        self.hidden, self.code = hidden, code

    def visit_Name(self, node: ast.Name) -> ast.Name:
        return ast.Name(self.hidden.get(node.id, node.id), ast.Load())

    def visit_keyword(self, node: ast.keyword) -> ast.keyword:
        return ast.keyword(node.arg and self.hidden.get(node.arg, node.arg), self.visit(node.value))

    def visit_Attribute(self, node: ast.Attribute) -> ast.Name:
        owner = self.visit(node.value)
        if not isinstance(owner, ast.Name):
            raise _unsupported(self.code, f"the attribute .{node.attr}")
        return ast.Name(f"{owner.id}.{node.attr}", ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []) if name and "`" not in name:
                return ast.Name(name, ast.Load())
        return self.generic_visit(node)


def _check(node: ast.AST, code: str, depth: int = 0) -> None:
    if depth > MAX_DEPTH:
        raise _unsupported(code, f"more than {MAX_DEPTH} nested operations")
    if isinstance(node, ast.BitXor):
        raise FormulaError(f"In {code}, write a power with **, as in I(x**2): ^ is not one there.")
    if isinstance(node, ast.Compare) and any(map(_is_logic, (node.left, *node.comparators))):
        raise FormulaError(
            f"In {code}, &, | and ~ would act before the comparisons. Put each comparison in "
            "brackets, as in I((x > 0) & (z < 1))."
        )
    if not _is_allowed(node):
        raise _unsupported(code, f"Python syntax that formulas lack ({type(node).__name__})")
    for child in ast.iter_child_nodes(node):
        _check(child, code, depth + 1)


def _is_logic(node: ast.expr) -> bool:
    return isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)


def _is_allowed(node: ast.AST) -> bool:
    match node:
        case ast.Call(func):
            return isinstance(func, ast.Name) and func.id.replace(".", "_").isidentifier()
        case ast.keyword(name):
            return name is not None and name.isidentifier() and not name.startswith("_")
        case ast.Dict(keys):
            return None not in keys
        case ast.Constant(float(value)):
            return math.isfinite(value)
        case ast.Constant(int(value)):
            return value < 2**63
        case ast.Constant(value):
            return value is None or isinstance(value, str)
    return isinstance(node, _ALLOWED)


def _unsupported(code: str, what: str) -> FormulaError:
    return FormulaError(
        f"{code} uses {what}. Compute it as a column first, or pass a function in context=."
    )
