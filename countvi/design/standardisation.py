"""The passes after the survey, which put every column on the internal basis."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any

import numpy as np

from countvi.arrays import Array, Codes
from countvi.data.notes import Notes, listed
from countvi.data.table import Table
from countvi.design import identifiability, penalised
from countvi.design.parts import groupings_of
from countvi.design.predictor import Predictor
from countvi.design.response import Response
from countvi.design.separation import CellCounts, evidence_for, warn_of_separation
from countvi.errors import DataError
from countvi.model.partitions import Parts
from countvi.model.rows import Rows
from countvi.terms import groups
from countvi.terms.banded import BandedEffects
from countvi.terms.fixed import FixedEffects
from countvi.terms.limits import MAX_DENSE_COLUMNS
from countvi.terms.term import Term


@dataclass(frozen=True)
class _Scan:
    terms: list[Any]  # each term's own
    cell_counts: CellCounts
    groups_by_level: list[Codes | None]


@dataclass(frozen=True)
class _Totals:
    raw: Array
    blocks: Array
    parents: list[Codes | None]


def learn_terms(
    predictors: Sequence[Predictor],
    response: Response,
    tables: Parts[Table],
    weight: float,
    notes: Notes,
) -> tuple[tuple[Predictor, ...], list[Array]]:
    """The learned predictors, and each one's internal fixed effects nearest to the constant 1."""
    scans = tables.fold(partial(_scans, predictors, response), partial(_merge_scans, predictors))
    firsts = []
    for at, (predictor, scan) in enumerate(zip(predictors, scans, strict=True)):
        first = predictor.fixed.orthonormal(scan.terms[0], _leading(predictor), weight)
        if first is None:
            again = [*predictors[:at], _dense(predictor), *predictors[at + 1 :]]
            return learn_terms(again, response, tables, weight, notes)
        firsts.append(first)
    for predictor, scan, first in zip(predictors, scans, firsts, strict=True):
        if names := predictor.coef_names(first.whitening.aliased):
            notes.warn(
                f"Dropped as aliased: {listed(names)}. Each is constant, an empty cell or a "
                "combination of other columns, so the data cannot estimate it. Simplify the model."
            )
        evidence, own = evidence_for(predictor.name, response), notes.about(predictor.name)
        warn_of_separation(first.matrix, evidence, scan.cell_counts, own)
        identifiability.warn_of_determined_groups(predictor, scan.groups_by_level, own)
    leverages = tables.fold(partial(_leverages, firsts), _added)
    learned, constants, start = [], [], sum(len(first.whitening.kept) for first in firsts)
    for predictor, scan, first, sums in zip(predictors, scans, firsts, leverages, strict=True):
        fixed, constant = first.whitened(sums)
        terms: list[Term] = [fixed]
        for term, found in zip(predictor.terms[1:], scan.terms[1:], strict=True):
            terms.append(term.learned(found, weight, start))
            start += sum(block.size for block in term.blocks)
        learned.append(replace(predictor, terms=tuple(terms)))
        constants.append(constant)
    return tuple(learned), constants


def measure_rows(
    predictors: Sequence[Predictor], rows: Parts[Rows], streaming: bool
) -> tuple[Array, Array, list[dict[int, Codes]]]:
    """The weighted sum of each raw column, each block's scale, and each grouping's parents."""
    groupings, n_fixed = groupings_of(predictors), sum(len(p.fixed.to_beta) for p in predictors)
    raw_sums = partial(penalised.raw_sums, *penalised.laid_out(predictors)[:2], n_fixed)
    pairs = groups.possible_nestings(groupings, streaming)
    sizes = [grouping.n_levels for grouping in groupings]
    totals = rows.fold(partial(_totals, raw_sums, pairs, sizes), _merge_totals)
    within: list[dict[int, Codes]] = [{} for _ in groupings]
    for (child, parent), table in zip(pairs, totals.parents, strict=True):
        if table is not None:
            within[child][parent] = table
    return totals.raw, penalised.root_mean_squares(predictors, totals.blocks), within


def _leading(predictor: Predictor) -> Array:
    """A smooth's own columns come first, or its curve could lose its slope to another term."""
    terms = [frozenset[str](), *(own for term in predictor.terms for own in term.fixed_terms)]
    return predictor.fixed.matrix.belongs_to(terms)


def _dense(predictor: Predictor) -> Predictor:
    """With dense fixed effects, which can lose any column, in place of a band, which cannot."""
    fixed = predictor.fixed
    if not isinstance(fixed, BandedEffects):
        names = predictor.coef_names(np.arange(fixed.matrix.width))
        raise DataError(f"Every fixed column is zero: {listed(names)}. Add an intercept.")
    if fixed.matrix.width > MAX_DENSE_COLUMNS:
        raise DataError(
            f"Some of the {fixed.matrix.width:,} fixed columns are aliased, and the limit is then "
            f"{MAX_DENSE_COLUMNS:,}. Drop the levels of {fixed.split.by.expression.name!r} that "
            "have too few distinct rows for a curve, and any term that the levels determine."
        )
    plain = FixedEffects(fixed.matrix, part=fixed.part)
    return replace(predictor, terms=(plain, *predictor.terms[1:]))


def _scans(predictors: Sequence[Predictor], response: Response, table: Table) -> list[_Scan]:
    if not table.length:
        return []
    y, trials, scans = table.counts(response.expression), response.trials(table), []
    for predictor in predictors:
        values = predictor.values(table)
        kinds = [each.holds(y, trials) for each in evidence_for(predictor.name, response)]
        scans.append(
            _Scan(
                [term.scan(table, values) for term in predictor.terms],
                CellCounts.of(predictor.fixed.matrix, values, kinds),
                identifiability.groups_by_level(predictor, values),
            )
        )
    return scans


def _merge_scans(
    predictors: Sequence[Predictor], first: list[_Scan], second: list[_Scan]
) -> list[_Scan]:
    return list(map(_merged, predictors, first, second)) if first and second else first or second


def _merged(predictor: Predictor, first: _Scan, second: _Scan) -> _Scan:
    each = zip(predictor.terms, first.terms, second.terms, strict=True)
    return _Scan(
        [term.merge(a, b) for term, a, b in each],
        first.cell_counts + second.cell_counts,
        list(map(groups.merged_parents, first.groups_by_level, second.groups_by_level)),
    )


def _leverages(each: list[FixedEffects], table: Table) -> list[list[Array]]:
    return [fixed.leverage_sums(table, Predictor((fixed,)).values(table)) for fixed in each]


def _added(first: list[list[Array]], second: list[list[Array]]) -> list[list[Array]]:
    return [list(map(add, a, b)) for a, b in zip(first, second, strict=True)]


def _totals(
    raw_sums: Callable[[Rows], tuple[Array, Array]],
    pairs: list[tuple[int, int]],
    sizes: list[int],
    rows: Rows,
) -> _Totals:
    codes = [membership.codes for membership in rows.groups]
    parents = [groups.parents(codes[child], codes[parent], sizes[child]) for child, parent in pairs]
    return _Totals(*raw_sums(rows), parents)


def _merge_totals(first: _Totals, second: _Totals) -> _Totals:
    parents = list(map(groups.merged_parents, first.parents, second.parents))
    return _Totals(first.raw + second.raw, first.blocks + second.blocks, parents)
