"""The formulas of a model's further parts, and all parts' predictors as one layout and rows."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from countvi.arrays import Array, Codes
from countvi.data.table import Table
from countvi.design.penalised import laid_out
from countvi.design.predictor import Predictor
from countvi.design.response import Response
from countvi.errors import FormulaError
from countvi.formula import Formula, parse
from countvi.formula.syntax import folded
from countvi.model.layout import GroupEffects, Layout, Part
from countvi.model.rows import Rows
from countvi.numerics.threads import over_rows
from countvi.terms.groups import GroupTerm
from countvi.terms.limits import check_rows_fit
from countvi.terms.variables import Values

_TERMS = re.compile(r"\s*~\s*\S")
_DOT = re.compile(r"[-+~*:/(]\s*\.\s*(?:[-+*:/^)]|$)")
_AS_MAIN = re.compile(r"\s*~\s*\.\s*([-+].*)?", re.DOTALL)


def parse_part(
    name: str,
    text: object,
    main: Formula,
    columns: list[str],
    context: Iterable[str],
    taken: list[str],
) -> Formula:
    """`text` is "~ terms". A dot straight after the ~ is the main formula, less its offsets."""
    if not isinstance(text, str) or not _TERMS.match(text):
        raise FormulaError(
            f"{name}= must be a formula that starts with ~, such as '~ 1' or '~ x', not {text!r}."
        )
    with errors_in(name):
        as_main = _AS_MAIN.fullmatch(text)
        if _DOT.search(own := (as_main[1] or "") if as_main else text):
            raise FormulaError("The dot, for the main formula, goes first: '~ . + x' or '~ . - x'.")
        if as_main:
            part = parse(f"{main.text} {own}", columns, context, taken)
            again = {o for o in main.offsets if folded(f"offset({o.text})") in folded(own)}
            offsets = tuple(o for o in part.offsets if o in again or o not in main.offsets)
            return replace(part, text=text, offsets=offsets)
        counts = main.response
        left = counts.text if counts.is_column else f"{{{counts.text}}}"
        return replace(parse(f"{left} {text.lstrip()}", (), context), text=text)


@contextmanager
def errors_in(part: str) -> Iterator[None]:
    """Say which part's formula is at fault."""
    try:
        yield
    except FormulaError as error:
        if not part:
            raise
        raise FormulaError(f"{part}=: {error}") from None


def groupings_of(predictors: Sequence[Predictor]) -> tuple[GroupTerm, ...]:
    return tuple(grouping for predictor in predictors for grouping in predictor.groupings)


def layout_of(
    predictors: Sequence[Predictor],
    prior_scales: Sequence[Sequence[float]],
    block_scales: Array,
    nesting: Sequence[dict[int, Codes]],
    centre: Array,
    mean_count: float,
    mean_trials: float,
) -> Layout:
    each = [predictor.fixed.to_beta for predictor in predictors]
    parts = tuple(
        Part(predictor.name, len(own), *scales)
        for predictor, own, scales in zip(predictors, each, prior_scales, strict=True)
    )
    groups = tuple(
        _effects(grouping, predictors[grouping.part].prefix, within)
        for grouping, within in zip(groupings_of(predictors), nesting, strict=True)
    )
    columns, bands, blocks = laid_out(predictors, block_scales)
    to_beta = each[0] if len(each) == 1 else block_diag(*each)
    names = tuple(name for p in predictors for name in p.coef_names(p.fixed.whitening.kept))
    is_slope = np.concatenate(
        [p.fixed.matrix.holds_number[p.fixed.whitening.kept] for p in predictors]
    )
    means = centre, mean_count, mean_trials
    return Layout(columns, bands, to_beta, *means, parts, blocks, groups, names, is_slope)


def rows_of(
    predictors: Sequence[Predictor],
    response: Response,
    table: Table,
    values: Sequence[Values] | None = None,
    with_counts: bool = True,
) -> Rows:
    """`values` are each predictor's, if they have been read already."""
    values, n = values or [predictor.values(table) for predictor in predictors], table.length
    widths = {
        "fixed effects and surfaces": sum(predictor.n_columns for predictor in predictors),
        "smooths": 5 * sum(len(predictor.smooths) for predictor in predictors),
        "group effects": sum(grouping.width for grouping in groupings_of(predictors)),
    }
    check_rows_fit(n, widths)
    columns, start = np.empty((widths["fixed effects and surfaces"], n)), 0
    for predictor, own in zip(predictors, values, strict=True):
        predictor.write_columns(own, columns[start : (start := start + predictor.n_columns)])
    terms = [(term, own) for p, own in zip(predictors, values, strict=True) for term in p.terms]
    offsets = [table.total_offset(p.offsets, is_main=not p.name) for p in predictors]
    bands = over_rows(lambda pair: pair[0].bands(pair[1], n), terms, n)
    return Rows(
        np.array(table.counts(response.expression)) if with_counts and n else np.zeros(n),
        offsets[0],
        table.weights,
        columns,
        tuple(band for own in bands for band in own),
        tuple(group for term, own in terms for group in term.memberships(own, n)),
        response.trials(table),
        tuple(offsets[1:]),
    )


def _effects(grouping: GroupTerm, prefix: str, within: dict[int, Codes]) -> GroupEffects:
    """The prefix leads each name: `zi~1|site`, and not `1|zi~site`."""
    if not prefix:
        return grouping.factor(within)
    named: Any = grouping
    plain = replace(named, name=grouping.name.removeprefix(prefix)).factor(within)
    covariances = tuple(
        replace(
            each,
            names=tuple(prefix + name for name in each.names),
            pairs=tuple(prefix + name for name in each.pairs),
        )
        for each in plain.covariances
    )
    tie = plain.dependence and replace(plain.dependence, name=grouping.name)
    return replace(
        plain, name=grouping.name, covariances=covariances, part=grouping.part, dependence=tie
    )
