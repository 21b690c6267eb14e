"""The passes after the survey, which put every column on the internal basis."""

from collections.abc import Sequence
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
from countvi.terms import groups, whitening
from countvi.terms.fixed import FixedEffects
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
    for predictor, scan in zip(predictors, scans, strict=True):
        fixed, root, own = predictor.fixed, scan.terms[0], notes.about(predictor.name)
        first = whitening.orthonormal(root, _kept(predictor, root, notes), weight)
        firsts.append(replace(fixed, whitening=first))
        evidence = evidence_for(predictor.name, response)
        warn_of_separation(fixed.matrix, evidence, scan.cell_counts, own)
        identifiability.warn_of_determined_groups(predictor, scan.groups_by_level, own)
    leverages = tables.fold(partial(_leverages, firsts), _added)
    learned, constants, start = [], [], sum(len(fixed.to_beta) for fixed in firsts)
    for predictor, scan, fixed, sums in zip(predictors, scans, firsts, leverages, strict=True):
        white, constant = whitening.whitened(fixed.whitening, sums)
        terms: list[Term] = [replace(fixed, whitening=white)]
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
    groupings, placed = groupings_of(predictors), penalised.placements(predictors)
    pairs = groups.possible_nestings(groupings, streaming)
    sizes = [grouping.n_levels for grouping in groupings]
    totals = rows.fold(partial(_totals, placed, pairs, sizes), _merge_totals)
    within: list[dict[int, Codes]] = [{} for _ in groupings]
    for (child, parent), table in zip(pairs, totals.parents, strict=True):
        if table is not None:
            within[child][parent] = table
    return totals.raw, penalised.root_mean_squares(placed, totals.blocks), within


def _kept(predictor: Predictor, root: Array, notes: Notes) -> Codes:
    # A smooth's own columns come first, or its curve could lose its slope to another term.
    terms = [frozenset[str](), *(own for term in predictor.terms for own in term.fixed_terms)]
    matrix = predictor.fixed.matrix
    kept = whitening.independent_columns(root, np.argsort(~matrix.belongs_to(terms), kind="stable"))
    if not len(kept):
        names = predictor.coef_names(np.arange(matrix.width))
        raise DataError(f"Every fixed column is zero: {listed(names)}. Add an intercept.")
    if len(kept) < matrix.width:
        names = predictor.coef_names(np.delete(np.arange(matrix.width), kept))
        notes.warn(
            f"Dropped as aliased: {listed(names)}. Each is constant, an empty cell or a "
            "combination of other columns, so the data cannot estimate it. Simplify the model."
        )
    return kept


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


def _leverages(each: list[FixedEffects], table: Table) -> list[Array]:
    return [
        whitening.leverage_sums(
            f.matrix, f.whitening, Predictor((f,)).values(table), table.weights, table.length
        )
        for f in each
    ]


def _added(first: list[Array], second: list[Array]) -> list[Array]:
    return list(map(add, first, second))


def _totals(
    placed: list[penalised.Placement],
    pairs: list[tuple[int, int]],
    sizes: list[int],
    rows: Rows,
) -> _Totals:
    codes = [membership.codes for membership in rows.groups]
    parents = [groups.parents(codes[child], codes[parent], sizes[child]) for child, parent in pairs]
    return _Totals(*penalised.raw_sums(rows, placed), parents)


def _merge_totals(first: _Totals, second: _Totals) -> _Totals:
    parents = list(map(groups.merged_parents, first.parents, second.parents))
    return _Totals(first.raw + second.raw, first.blocks + second.blocks, parents)
