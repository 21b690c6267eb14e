"""Splits a formula into its response, fixed terms, offsets, smooths, bars and other terms."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from countvi.errors import FormulaError
from countvi.formula import calls
from countvi.formula.expansion import expand
from countvi.formula.expression import Expression
from countvi.formula.formula import Bar, Formula, Interaction, SmoothCall, StructuredCall
from countvi.formula.syntax import closing_brackets, error_at, suggestion

_WORD = re.compile(r"[\w.]+")
_OPERATOR = re.compile(r"%in%|\*\*|[-+*/:^]")
_BAR = re.compile(r"\|\|?")
_NO_INTERCEPT = re.compile(r"\b0\b|- 1\b")
_LONE_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")


@dataclass(frozen=True)
class _Bracket:
    """A bracket with a bar in it, which may stand for several bars: `(1 | a/b)`."""

    text: str
    bars: tuple[Bar, ...]


@dataclass(frozen=True)
class _Call:
    """A call that is a term, and no calculation."""

    text: str
    function: str
    expression: Expression


_Atom = Expression | _Bracket | _Call


def parse(
    text: str,
    columns: Iterable[str] = (),
    context_names: Iterable[str] = (),
    taken: Iterable[str] = (),
) -> Formula:
    """Read a formula. A `.` stands for `columns`, less those `taken` and those in the response."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text, as in 'y ~ x', not {type(text).__name__}.")
    dotted = tuple(columns) if _LONE_DOT.search(text) else ()
    return _parse(text, dotted, frozenset(context_names), tuple(taken))


@lru_cache(maxsize=256)
def _parse(
    text: str, columns: tuple[str, ...], context_names: frozenset[str], taken: tuple[str, ...]
) -> Formula:
    reader = _Reader(text, columns, context_names)
    tildes = [at for at in reader.outside_brackets(0, len(text)) if text[at] == "~"]
    if len(tildes) > 1:
        raise error_at(text, tildes[1], "A formula has only one ~.")
    if not tildes or not text[: tildes[0]].strip() or not text[tildes[0] + 1 :].strip():
        raise FormulaError(f"{text!r} needs counts, a ~ and predictors, as in 'y ~ x' or 'y ~ 1'.")
    response = _response(reader, tildes[0])
    reader.others = [name for name in columns if name not in (*response.names, *taken)]
    return _sorted_out(text, response, reader.terms(tildes[0] + 1, len(text), intercept=True))


def _response(reader: "_Reader", end: int) -> Expression:
    for at in reader.outside_brackets(0, end):
        if reader.text[at] == "|":
            message = "The response takes no bar. Use trials=, exposure=, weights= or truncated=."
            raise error_at(reader.text, at, message)
    match reader.plain_terms(0, end, intercept=False):
        case [(response,)] if response.names and response.function != "C":
            return response
    raise FormulaError(
        f"The response {reader.text[:end].strip()!r} must be one column of counts. Put an odd "
        "name in backticks, and a sum in I(). For a rate, give the counts and exposure=; for a "
        "proportion, the successes and trials=."
    )


def _sorted_out(text: str, response: Expression, terms: list[tuple[_Atom, ...]]) -> Formula:
    fixed: list[Interaction] = []
    offsets: list[Expression] = []
    smooths: list[SmoothCall] = []
    bars: list[Bar] = []
    structured: list[StructuredCall] = []
    for term in terms:
        match term:
            case (_Bracket() as bracket,):
                bars += bracket.bars
            case (_Call(_, "offset", call),):
                offsets.append(calls.read_offset(call))
            case (_Call(_, function, call),) if function in calls.STRUCTURED:
                structured.append(calls.read_structured(call))
            case (_Call(_, _, call),) if bar := calls.read_factor_smooth(call):
                bars.append(bar)
            case (_Call(_, _, call),):
                smooths.append(calls.read_smooth(call))
            case _:
                fixed.append(_plain(term))
    splines = [*smooths, *(curve for bar in bars for curve in bar.curves)]
    inputs = [smooth.variables for smooth in splines] + [call.inputs for call in structured]
    if (response,) in fixed or any(response in each for each in inputs):
        raise FormulaError(f"The response {response.name!r} is also a predictor. Remove it.")
    _check_once([call.name for call in structured], "terms")
    others = tuple(offsets), _apart(smooths), _merged(bars), tuple(structured)
    return Formula(text, response, tuple(fixed), *others)


def _apart(smooths: list[SmoothCall]) -> tuple[SmoothCall, ...]:
    """With the period in a cycle's name, where its variable has a trend or another cycle too."""
    plain = Counter(smooth.name for smooth in smooths)
    named = tuple(replace(smooth, shows_period=plain[smooth.name] > 1) for smooth in smooths)
    _check_once([smooth.name for smooth in named], "smooths")
    return named


def _check_once(names: list[str], noun: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise FormulaError(f"The formula has two {noun} {name}. Keep one.")


def _merged(bars: list[Bar]) -> tuple[Bar, ...]:
    """The bars without repeats, and with `b:a` spelt as an earlier `a:b` is."""
    spelling = {frozenset(bar.group): bar.group for bar in reversed(bars)}
    bars = list(dict.fromkeys(replace(b, group=spelling[frozenset(b.group)]) for b in bars))
    for at in reversed(range(len(bars))):  # a curve's intercept gives way to any other
        bar, others = bars[at], bars[:at] + bars[at + 1 :]
        if bar.curves and bar.effects == ((),):
            shared = any(() in other.effects for other in others if other.group == bar.group)
            bars[at] = replace(bar, effects=()) if shared else bar
    return tuple(bars)


def _plain(term: tuple[_Atom, ...]) -> Interaction:
    for atom in term:
        if not isinstance(atom, Expression):
            raise FormulaError(
                f"{atom.text} must be a term of its own, added with +. For a curve per level, "
                "write s(x, by=g); for a series per level, ar1(t, by=g); for a slope per group, "
                "(1 + x | g)."
            )
    return tuple(atom for atom in term if isinstance(atom, Expression))


class _Reader:
    """Rewrites stretches of a formula with stand-in names, for formulaic to expand."""

    def __init__(self, text: str, columns: tuple[str, ...], context_names: frozenset[str]) -> None:
        self.text, self.columns, self.context_names = text, columns, context_names
        self.closes = closing_brackets(text)
        self.others: list[str] = []
        self.atoms: dict[_Atom, int] = {}

    def outside_brackets(self, at: int, end: int) -> Iterator[int]:
        while at < end:
            yield at
            at = self.closes.get(at, at) + 1

    def terms(self, start: int, end: int, intercept: bool) -> list[tuple[_Atom, ...]]:
        products, absent = expand(self._rewritten(start, end), self.text[start:end], intercept)
        atoms = list(self.atoms)
        for product in absent:
            self._refuse_removal([atoms[at] for at in product], self.text[start:end].strip())
        return [tuple(atoms[at] for at in product) for product in products]

    def plain_terms(self, start: int, end: int, intercept: bool) -> list[Interaction]:
        return [_plain(term) for term in self.terms(start, end, intercept)]

    def _refuse_removal(self, term: list[_Atom], shown: str) -> None:
        match term:
            case [Expression(is_column=True, name=name)] if name in {*self.columns} - {
                *self.others
            }:
                return  # as in `. - hours`, where the dot has left out the exposure already
        name = ":".join(atom.text for atom in term)
        raise FormulaError(
            f"In {shown!r}, the minus would remove {name}, which is not among the terms before "
            f"it.{suggestion(name, self.others)} Put a name with a hyphen in backticks, and a "
            "difference inside I() or offset()."
        )

    def _rewritten(self, at: int, end: int) -> str:
        pieces: list[str] = []
        after_term = False
        while at < end:
            if self.text[at].isspace():
                at += 1
            elif operator := _OPERATOR.match(self.text, at, end):
                pieces.append(operator[0])
                at, after_term = operator.end(), False
            else:
                piece, stop = self._operand(at, is_power=pieces[-1:] in (["**"], ["^"]))
                if after_term:
                    message = "An operator is missing. Add a +, or put backticks round a name."
                    raise error_at(self.text, at, message)
                pieces.append(piece)
                at, after_term = stop, True
        return " ".join(pieces)

    def _operand(self, at: int, is_power: bool) -> tuple[str, int]:
        text = self.text
        if word := _WORD.match(text, at):
            return self._word(word, is_power)
        close = self.closes.get(at, at)
        if text[at] == "`" and close > at + 1:
            return self._stand_in(Expression.column(text[at + 1 : close])), close + 1
        if text[at] == "{":
            return self._code(at + 1, close), close + 1
        if text[at] == "(":
            return self._bracket(at, close), close + 1
        if text[at] == "|":
            message = (
                "A bar needs brackets round it and its terms, as in y ~ x + (1 | group). For a "
                "model of the zeros, use zi='~ z' or hurdle='~ z'."
            )
        else:
            message = f"Unexpected {text[at]!r}. Put a name in backticks, or a calculation in I()."
        raise error_at(text, at, message)

    def _word(self, word: re.Match[str], is_power: bool) -> tuple[str, int]:
        start, end = word.span()
        if self.text[end : end + 1] == "(":
            return self._code(start, self.closes[end] + 1), self.closes[end] + 1
        if word[0] == "." and self.others:
            names = (self._stand_in(Expression.column(name)) for name in self.others)
            return f"({' + '.join(names)})", end
        if not re.fullmatch(r"[\d.]+", word[0]):
            return self._stand_in(Expression.column(word[0])), end
        if word[0] in ("0", "1") or is_power:
            return word[0], end
        message = f"{word[0]} is not a term. Put a name in backticks, or a calculation in I()."
        raise error_at(self.text, start, message)

    def _code(self, start: int, end: int) -> str:
        expression = Expression.parse(self.text[start:end])
        calls.refuse_foreign_calls(expression, self.context_names)
        if (function := expression.function) in calls.term_functions(self.context_names):
            return self._stand_in(_Call(expression.text, function, expression))
        return self._stand_in(expression)

    def _bracket(self, start: int, close: int) -> str:
        inside = self.outside_brackets(start + 1, close)
        bar = next(filter(None, (_BAR.match(self.text, at) for at in inside)), None)
        if bar is None:
            code = self._rewritten(start + 1, close)
            if _NO_INTERCEPT.search(code):
                message = "A 0 or - 1 in brackets would not remove the intercept. Move it outside."
                raise error_at(self.text, start, message)
            return f"({code})"
        effects, curves = list[Interaction](), list[SmoothCall]()
        for term in self.terms(start + 1, bar.start(), intercept=True):
            match term:
                case (_Call(_, function, call),) if function != "offset":
                    curves.append(calls.read_random_curve(call))
                case _:
                    effects.append(_plain(term))
        groups = self.plain_terms(bar.end(), close, intercept=False)
        has_left = (effects or curves) and self.text[start + 1 : bar.start()].strip()
        if not (has_left and groups and all(groups)):
            message = "A bar needs effects on its left and a group on its right, as in (1 | site)."
            raise error_at(self.text, bar.start(), message)
        bars = (
            Bar(tuple(effects), tuple(f.inner for f in group), bar[0] == "|", tuple(curves))
            for group in groups
        )
        return self._stand_in(_Bracket(self.text[start : close + 1], tuple(bars)))

    def _stand_in(self, atom: _Atom) -> str:
        return f"v{self.atoms.setdefault(atom, len(self.atoms))}"
