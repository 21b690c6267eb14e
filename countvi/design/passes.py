"""The passes after the survey, which put every column on the internal basis."""

from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np

from countvi.arrays import Array, Codes
from countvi.data.notes import Notes, listed
from countvi.data.survey import widest
from countvi.data.table import Table
from countvi.design import cautions, penalised
from countvi.design.recipe import Model, Recipe
from countvi.design.zeros import Tally, warn_of_zeros
from countvi.errors import DataError
from countvi.model.partitions import Parts
from countvi.model.rows import Rows
from countvi.terms import groups, whitening


@dataclass(frozen=True)
class _Scan:
    roots: list[Array]  # R of the fixed columns, then of each grouping's
    tally: Tally
    groups_by_level: list[Codes | None]
    extents: list[Array]


@dataclass(frozen=True)
class _Totals:
    raw: Array
    blocks: Array
    parents: list[Codes | None]


def learn_recipe(
    model: Model, tables: Parts[Table], weight: float, notes: Notes
) -> tuple[Recipe, Array]:
    """The recipe, and the internal fixed effects that come nearest to the constant 1."""
    scan = tables.fold(partial(_scan, model), _merge_scans)
    assert scan is not None
    first = whitening.orthonormal(scan.roots[0], _kept(model, scan.roots[0], notes), weight)
    warn_of_zeros(model.fixed, scan.tally, notes)
    cautions.warn_of_determined_groups(model, scan.groups_by_level, notes)
    white, constant = whitening.whitened(first, tables.fold(partial(_leverage, model, first), add))
    smooths, start = [], len(white.kept)
    for smooth, extent in zip(model.smooths, scan.extents, strict=True):
        smooths.append(replace(smooth, extent=extent, start=start))
        start += smooth.k * len(extent)
    pairs = zip(model.groupings, scan.roots[1:], strict=True)
    groupings = tuple(grouping.standardised(root, weight) for grouping, root in pairs)
    return Recipe(replace(model, smooths=tuple(smooths), groupings=groupings), white), constant


def measure_rows(
    recipe: Recipe, rows: Parts[Rows], streaming: bool
) -> tuple[Array, Array, list[dict[int, Codes]]]:
    """The weighted sum of each raw column, each block's scale, and each grouping's parents."""
    groupings, placed = recipe.model.groupings, penalised.placements(recipe)
    pairs = groups.possible_nestings(groupings, streaming)
    sizes = [len(grouping.known) for grouping in groupings]
    given = bool(recipe.model.given_blocks)
    totals = rows.fold(partial(_totals, placed, given, pairs, sizes), _merge_totals)
    within: list[dict[int, Codes]] = [{} for _ in groupings]
    for (child, parent), table in zip(pairs, totals.parents, strict=True):
        if table is not None:
            within[child][parent] = table
    return totals.raw, penalised.root_mean_squares(placed, totals.blocks), within


def _kept(model: Model, root: Array, notes: Notes) -> Codes:
    # A smooth's own columns come first, or its curve could lose its slope to another term.
    terms = [frozenset[str](), *(term for smooth in model.smooths for term in smooth.fixed_terms)]
    kept = whitening.independent_columns(
        root, np.argsort(~model.fixed.belongs_to(terms), kind="stable")
    )
    if not len(kept):
        raise DataError(
            f"Every fixed column is zero: {listed(model.fixed.names)}. Add an intercept."
        )
    if len(kept) < model.fixed.width:
        names = np.delete(np.array(model.fixed.names, object), kept)
        notes.warn(
            f"Dropped as aliased: {listed(names)}. Each is constant, an empty cell or a "
            "combination of other columns, so the data cannot estimate it. Simplify the model."
        )
    return kept


def _scan(model: Model, table: Table) -> _Scan | None:
    if not table.length:
        return None
    values, y = model.values(table), table.counts(model.response)
    matrices = [model.fixed, *(grouping.matrix for grouping in model.groupings)]
    return _Scan(
        [whitening.triangle(matrix, values, table.weights, table.length) for matrix in matrices],
        Tally.of(model.fixed, values, y),
        cautions.groups_by_level(model, table, values),
        [smooth.extent_of(values) for smooth in model.smooths],
    )


def _merge_scans(first: _Scan | None, second: _Scan | None) -> _Scan | None:
    if first is None or second is None:
        return first or second
    return _Scan(
        list(map(whitening.stacked, first.roots, second.roots)),
        first.tally + second.tally,
        list(map(groups.merged_parents, first.groups_by_level, second.groups_by_level)),
        list(map(widest, first.extents, second.extents)),
    )


def _leverage(model: Model, first: whitening.Whitening, table: Table) -> Array:
    values = {v.name: v.read(table) for v in model.fixed.variables if table.length}
    return whitening.leverage_sums(model.fixed, first, values, table.weights, table.length)


def _totals(
    placed: list[penalised.Placement],
    given: bool,
    pairs: list[tuple[int, int]],
    sizes: list[int],
    rows: Rows,
) -> _Totals:
    codes = [membership.codes for membership in rows.groups]
    parents = [groups.parents(codes[child], codes[parent], sizes[child]) for child, parent in pairs]
    return _Totals(*penalised.raw_sums(rows, placed, given), parents)


def _merge_totals(first: _Totals, second: _Totals) -> _Totals:
    parents = list(map(groups.merged_parents, first.parents, second.parents))
    return _Totals(first.raw + second.raw, first.blocks + second.blocks, parents)
