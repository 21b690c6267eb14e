"""The checks that the rows of a fit, of a prediction and of an update all go through."""

import ast
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from countvi.arrays import Array
from countvi.data.column_summary import ColumnSummary
from countvi.data.functions import ORDERINGS
from countvi.data.levels import Levels, likeness
from countvi.data.notes import Notes, listed
from countvi.errors import DataError
from countvi.formula import Expression
from countvi.formula.expression import INTERACTIONS, function_name

WIDEST_OFFSET = 40.0  # a factor of 2e17 between exposures
_IMPOSSIBLE_OFFSET = 700.0  # a factor that overflows a float
_OFFSET_JUMP = 10.0  # a factor of 22,000 over the fit's greatest exposure
_MISSING = {"", "nan", "<na>", "n/a", "#n/a", "null"}  # "NA" and "none" can be real levels


def check_offsets(
    offsets: Iterable[Expression],
    extras: Mapping[str, Any],
    span: tuple[float, float],
    notes: Notes,
    fitted: tuple[float, float] | None = None,
) -> None:
    """`span` is the range of the total offset in these rows, and `fitted` that in the fit."""
    in_formula = {name for offset in offsets for name in offset.names}
    for role in ("offset", "exposure"):
        if isinstance(name := extras.get(role), str) and name in in_formula:
            notes.warn(
                f"{name!r} is in an offset() of the formula and in {role}=, so it counts twice. "
                "Keep one of the two."
            )
    low, high = span
    remedy = "If it is an exposure, write offset(log(...)) or pass it as exposure=."
    if extras.get("offset") is None and all(o.function in ("log", "np.log") for o in offsets):
        remedy = "Look for a wrong value in its column."
    elif fitted:
        remedy = "If it is an exposure, give its log, as in the fit."
        if fitted[1] + _OFFSET_JUMP < high <= low + WIDEST_OFFSET:
            message = f"The offset is far above the fit's, which was at most {fitted[1]:g}."
            if high > fitted[1] + _IMPOSSIBLE_OFFSET:
                raise DataError(f"{message} {remedy}")
            notes.warn(f"{message} {remedy}")
    if high - low > WIDEST_OFFSET:
        message = f"The offset runs from {low:g} to {high:g}, which is vast on the log scale."
        if high - low > _IMPOSSIBLE_OFFSET:
            raise DataError(f"{message} {remedy}")
        notes.warn(f"{message} {remedy}")


def are_frequencies(weights: Array | None) -> bool:
    return weights is None or bool((abs(weights - weights.round()) <= 1e-9 * weights).all())


def check_weights(whole: bool, notes: Notes) -> None:
    if not whole:
        notes.warn(
            "The weights are not whole numbers, so they cannot be frequencies. A row of weight w "
            "counts as w observations, and the width of every interval follows their sum. If they "
            "are sampling weights or shares, leave them out, or at least divide them by their "
            "mean; if they are amounts of time or area, pass them as exposure=."
        )


def check_labels(
    name: str, labels: list[Any], notes: Notes, known: Levels | None = None, noun: str = "level"
) -> None:
    """Warn of labels that are blank, or nearly the same as each other or as the `known` ones."""
    for label in labels if known else ():
        if known and (near := known.near(label)) is not None:
            notes.warn(
                f"{name!r} has the new level {label!a}, which differs from {near!a} only in case, "
                "spaces or a stray character, or in how a number is written. It counts as a new "
                f"{noun}; correct it if they are the same."
            )
            break
    if labels and isinstance(labels[0], tuple):
        for part in zip(*labels, strict=True):
            check_labels(name, list(dict.fromkeys(part)), notes)
    if not labels or not isinstance(labels[0], str):
        return
    seen: dict[str, str] = {}
    twins: dict[tuple[str, str], list[str]] = {}
    for label in labels:
        if (first := seen.setdefault(likeness(label), label)) != label:
            twins.setdefault(_difference(first, label), []).append(f"{first!a} and {label!a}")
    for (how, call), pairs in twins.items():
        notes.warn(
            f"{name!r} has levels that differ only {how}: {listed(pairs)}. They are kept apart; "
            f"use {call} to merge them."
        )
    for blank in sorted(_MISSING & seen.keys()):
        notes.warn(
            f"{name!r} has the blank level {seen[blank]!r}. If it means missing, make it NaN."
        )


def _difference(first: str, second: str) -> tuple[str, str]:
    if first.strip().lower() == second.strip().lower():
        return "in case or spaces", ".str.strip().str.lower()"
    if "".join(first.lower().split()) == "".join(second.lower().split()):
        return "in case or spaces", r".str.lower().str.split().str.join('')"
    if likeness(first).isdigit():
        return "in how a number is written", ".replace()"
    return "by a stray character, or in how a letter is stored", ".replace()"


def compared_text(
    expressions: Iterable[Expression], seen: Mapping[str, ColumnSummary]
) -> Iterator[tuple[Expression, str, list[ast.expr], bool]]:
    """Each text column that is compared or crossed, its other sides, and whether order matters."""
    for expression in expressions:
        for node in () if expression.is_column else ast.walk(expression.tree):
            match node:
                case ast.Compare(left, operators, others):
                    sides, ranks = [left, *others], any(isinstance(o, ORDERINGS) for o in operators)
                case ast.Call(_, sides) if function_name(node) in ("np.isin", *INTERACTIONS):
                    ranks = False
                case _:
                    continue
            for name in (side.id for side in sides if isinstance(side, ast.Name)):
                if name in seen and seen[name].content == "text":
                    yield expression, name, sides, ranks


def check_compared_text(
    expressions: Iterable[Expression],
    seen: Mapping[str, ColumnSummary],
    constants: Mapping[str, Any],
    notes: Notes,
) -> None:
    """The training rows of compared text, and the values that it is compared with."""
    for expression, name, sides, ranks in compared_text(expressions, seen):
        levels = seen[name].levels
        assert levels is not None
        check_labels(name, levels.labels, notes)
        nodes = [node for side in sides for node in getattr(side, "elts", [side])]
        given = [
            constants.get(n.id) if isinstance(n, ast.Name) else getattr(n, "value", None)
            for n in nodes
        ]
        texts = [
            v
            for each in given
            for v in (each if isinstance(each, list) else [each])
            if isinstance(v, str)
        ]
        if ranks and not seen[name].template.ordered and not all(map(_is_iso_date, levels.labels)):
            notes.warn(
                f"{expression.text} compares the text {name!r} in alphabetical order. Make it "
                "numbers, dates or an ordered categorical, or list the levels with `in [...]`."
            )
        for text in () if ranks else texts:
            if text not in levels.code_of:
                hint = "" if (near := levels.near(text)) is None else f" Did you mean {near!a}?"
                notes.warn(f"In {expression.text}, no row of {name!r} has {text!a}.{hint}")


def _is_iso_date(text: str) -> bool:
    return text[:4].isdigit() and text[4:5] == "-" and text[5:7].isdigit()
