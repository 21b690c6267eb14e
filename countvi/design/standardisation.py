"""The passes after the survey, which put every column on the internal basis."""

from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any

import numpy as np

from countvi.arrays import Array, Codes
from countvi.data.notes import Notes, listed
from countvi.data.table import Table
from countvi.design import identifiability, penalised
from countvi.design.predictor import Predictor
from countvi.design.separation import CellCounts, warn_of_zeros
from countvi.errors import DataError
from countvi.formula import Expression
from countvi.model.partitions import Parts
from countvi.model.rows import Rows
from countvi.terms import groups, whitening
from countvi.terms.fixed import FixedEffects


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
    predictor: Predictor, response: Expression, tables: Parts[Table], weight: float, notes: Notes
) -> tuple[Predictor, Array]:
    """The learned predictor, and the internal fixed effects that come nearest to the constant 1."""
    scan = tables.fold(partial(_scan, predictor, response), partial(_merge_scans, predictor))
    assert scan is not None
    matrix, root = predictor.fixed.matrix, scan.terms[0]
    first = whitening.orthonormal(root, _kept(predictor, root, notes), weight)
    warn_of_zeros(matrix, scan.cell_counts, notes)
    identifiability.warn_of_determined_groups(predictor, scan.groups_by_level, notes)
    leverages = tables.fold(partial(_leverage, FixedEffects(matrix, first)), add)
    white, constant = whitening.whitened(first, leverages)
    terms, start = [], len(white.kept)
    for term, own in zip(predictor.terms[1:], scan.terms[1:], strict=True):
        terms.append(term.learned(own, weight, start))
        start += sum(block.size for block in term.blocks)
    return replace(predictor, terms=(FixedEffects(matrix, white), *terms)), constant


def measure_rows(
    predictor: Predictor, rows: Parts[Rows], streaming: bool
) -> tuple[Array, Array, list[dict[int, Codes]]]:
    """The weighted sum of each raw column, each block's scale, and each grouping's parents."""
    groupings, placed = predictor.groupings, penalised.placements(predictor)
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
        raise DataError(f"Every fixed column is zero: {listed(matrix.names)}. Add an intercept.")
    if len(kept) < matrix.width:
        names = np.delete(np.array(matrix.names, object), kept)
        notes.warn(
            f"Dropped as aliased: {listed(names)}. Each is constant, an empty cell or a "
            "combination of other columns, so the data cannot estimate it. Simplify the model."
        )
    return kept


def _scan(predictor: Predictor, response: Expression, table: Table) -> _Scan | None:
    if not table.length:
        return None
    values = predictor.values(table)
    return _Scan(
        [term.scan(table, values) for term in predictor.terms],
        CellCounts.of(predictor.fixed.matrix, values, table.counts(response)),
        identifiability.groups_by_level(predictor, values),
    )


def _merge_scans(predictor: Predictor, first: _Scan | None, second: _Scan | None) -> _Scan | None:
    if first is None or second is None:
        return first or second
    each = zip(predictor.terms, first.terms, second.terms, strict=True)
    return _Scan(
        [term.merge(a, b) for term, a, b in each],
        first.cell_counts + second.cell_counts,
        list(map(groups.merged_parents, first.groups_by_level, second.groups_by_level)),
    )


def _leverage(fixed: FixedEffects, table: Table) -> Array:
    values = Predictor((fixed,)).values(table)
    return whitening.leverage_sums(
        fixed.matrix, fixed.whitening, values, table.weights, table.length
    )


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
