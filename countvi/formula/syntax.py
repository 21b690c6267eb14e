"""Faults in a formula's text, shown at their place."""

import difflib
import unicodedata
from collections.abc import Iterable

from countvi.errors import FormulaError

MAX_NESTING = 30

_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def error_at(formula: str, position: int, message: str) -> FormulaError:
    line = "".join(" " if character.isspace() else character for character in formula)
    return FormulaError(f"{message}\n    {line}\n    {' ' * position}^")


def suggestion(name: str, candidates: Iterable[str]) -> str:
    """A sentence that offers the nearest candidate, or nothing if none is near."""
    spelling = {folded(candidate): candidate for candidate in candidates}
    near = difflib.get_close_matches(folded(name), spelling, n=1)
    return f" Did you mean {spelling[near[0]]!r}?" if near else ""


def folded(text: str) -> str:
    """Without case or spaces, and with one form for characters that look the same."""
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


def closing_brackets(formula: str) -> dict[int, int]:
    """Where each bracket or quote closes, by where it opens."""
    closes: dict[int, int] = {}
    opened: list[int] = []
    at = 0
    while at < len(formula):
        character = formula[at]
        if character in "`'\"":
            closes[at] = _closing_quote(formula, at)
            at = closes[at]
        elif character in _CLOSERS:
            opened.append(at)
            if len(opened) > MAX_NESTING:
                raise error_at(formula, at, f"Brackets nest more than {MAX_NESTING} deep.")
        elif character in _CLOSERS.values():
            if not opened or _CLOSERS[formula[opened[-1]]] != character:
                message = f"Unbalanced brackets: this {character!r} closes nothing. Remove it."
                raise error_at(formula, at, message)
            closes[opened.pop()] = at
        at += 1
    if opened:
        bracket = formula[opened[-1]]
        message = f"Unbalanced brackets: this {bracket!r} is never closed."
        raise error_at(formula, opened[-1], f"{message} Add a {_CLOSERS[bracket]!r}.")
    return closes


def _closing_quote(formula: str, start: int) -> int:
    quote, at = formula[start], start + 1
    while at < len(formula) and formula[at] != quote:
        at += 2 if formula[at] == "\\" and quote != "`" else 1
    if at >= len(formula):
        raise error_at(formula, start, f"This {quote} is never closed. Add another.")
    return at
