"""Learns a design from a formula and data, in a few folds over the data's partitions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.data import checks
from countvi.data.column import Column
from countvi.data.frames import Frame, as_frame, check_fits_partitions, is_dask, no_such_column
from countvi.data.notes import Notes
from countvi.data.reader import Reader, index_of
from countvi.data.scope import Scope
from countvi.data.stateful import check_row_wise, learn_calls
from countvi.data.survey import Survey, predictors, survey
from countvi.data.table import Table, check_missing_option, describe_missing, read_table
from countvi.design import identifiability
from countvi.design.design import Design
from countvi.design.parts import errors_in, layout_of, parse_part, rows_of
from countvi.design.predictor import Predictor
from countvi.design.response import (
    Response,
    check_extras,
    check_totals,
    overall_predictors,
    prior_scales,
)
from countvi.design.specification import build_predictor
from countvi.design.standardisation import learn_terms, measure_rows
from countvi.errors import DataError, FormulaError
from countvi.families import NegativeBinomial
from countvi.families.likelihood import Likelihood
from countvi.formula import Expression, Formula, parse
from countvi.model.partitions import InMemory, Lazy, Parts
from countvi.model.rows import Rows
from countvi.terms.limits import SMALLER_SMOOTH, check_dense_size
from countvi.terms.products.tensors import requested_size

PLAIN = Likelihood(NegativeBinomial())


@dataclass(frozen=True, eq=False)
class Training:
    """A design and the rows that it was learned from. What needs them at hand is None on Dask."""

    design: Design
    rows: Parts[Rows] | None  # complete rows with weights above zero, in order; a stream has none
    index: pd.Index | None  # of those rows
    nobs: float
    dropped: dict[str, int]
    n_dropped: int
    notes: tuple[str, ...]
    # By smooth: its variables as numbers, then the codes or values of its by=. Empty on Dask.
    smooth_values: dict[str, tuple[Array, ...]]
    columns: dict[str, Column] | None = None  # what `frame` is made from
    complete: Array | None = None  # which rows of the data are in `rows`; not saved
    forgets: bool = False  # whether a stream discounted its old rows

    @cached_property
    def frame(self) -> pd.DataFrame | None:
        """The raw columns of `rows`, by position. An array given as offset= is named "offset=".

        None for streams, Dask, matrices and files of version 1.
        """
        if self.columns is None:
            return None
        series = {name: column.to_pandas(coded=True) for name, column in self.columns.items()}
        return pd.DataFrame(series, copy=False)


def learn(
    formula: str,
    data: Any,
    *,
    offset: Any = None,
    exposure: Any = None,
    weights: Any = None,
    trials: Any = None,
    likelihood: Likelihood = PLAIN,
    parts: Mapping[str, Any] | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    ranges: Mapping[str, Any] | None = None,
    streaming: bool = False,
) -> Training:
    """Check `data`, and learn from it the levels, knots and scalings of `formula`.

    `parts` has the formula of each of the likelihood's further parts, by name.
    """
    check_missing_option(missing)
    if isinstance(data, str) and "~" in data:
        raise FormulaError(f"The formula comes first and the data second: ({data!r}, data).")
    context, extras = _mapping(context, "context"), given_extras(offset, exposure, weights, trials)
    check_extras(likelihood, extras)
    frame = None if is_dask(data) else as_frame(data)
    columns = [str(name) for name in data.columns] if frame is None else frame.names
    named = [given for given in extras.values() if isinstance(given, str)]
    formulas = [main := parse(formula, columns, context, named)]
    for part in likelihood.parts[1:]:
        formulas.append(parse_part(part, (parts or {})[part], main, columns, context, named))
    widths = {
        f"{s.name} with its k": requested_size(s, context) for f in formulas for s in f.smooths
    }
    check_dense_size(widths, dict.fromkeys(widths, SMALLER_SMOOTH))
    expressions = _expressions(formulas)
    scope = Scope.bind(expressions, columns, context)
    names = scope.columns_of(expressions)
    for name in [*names, *named]:
        if name not in columns:
            message = no_such_column(name, columns, frame and frame.index)
            raise (FormulaError if name in names else DataError)(message)
    tables = _tables(data, frame, names, extras, scope)
    scope = learn_calls(expressions, tables, scope)
    tables = tables.map(partial(Table.with_scope, scope=scope))
    notes = Notes()
    declared = _mapping(ranges, "ranges")
    with tables.persisted() as kept:
        found = checked_survey(formulas, likelihood, extras, kept, missing, notes)
        checks.check_compared_text(expressions, found.columns, scope.constants, notes)
        built: list[Predictor] = []
        for part, parsed in zip(likelihood.parts, formulas, strict=True):
            own = notes.about(part)
            with errors_in(part):
                predictor = build_predictor(parsed, found, context, declared, own)
            identifiability.note_boolean_products(predictor.fixed.matrix, found, own)
            identifiability.note_clock_changes(predictor, found, scope.functions, streaming, own)
            built.append(predictor.as_part(len(built), part, parsed.text) if part else predictor)
        reader = reader_of(scope, extras, found)
        return train(main, likelihood, built, reader, kept, frame, found, notes, streaming)


def given_extras(offset: Any, exposure: Any, weights: Any, trials: Any) -> dict[str, Any]:
    extras = {"offset": offset, "exposure": exposure, "weights": weights, "trials": trials}
    return {role: given for role, given in extras.items() if given is not None}


def reader_of(scope: Scope, extras: Mapping[str, Any], found: Survey) -> Reader:
    named = {role: given if isinstance(given, str) else None for role, given in extras.items()}
    return Reader(scope, named, found.columns, tuple(found.offset_ranges[0].tolist()))


def checked_survey(
    formulas: Sequence[Formula],
    likelihood: Likelihood,
    extras: Mapping[str, Any],
    tables: Parts[Table],
    missing: str,
    notes: Notes,
) -> Survey:
    response = Response.of(formulas[0].response, likelihood)
    found = tables.fold(partial(_survey, formulas, response), add)
    report = describe_missing(found.dropped, found.n_dropped, missing) if found.n_dropped else ""
    if not found.n_rows:
        cause = f"{report} Fill them, or leave those columns out." if report else ""
        raise DataError(
            f"No rows are left to fit. {cause or 'The data is empty, or all weights are 0.'}"
        )
    check_totals(response.expression.name, likelihood, found, notes)
    if report:
        notes.warn(report)
    for part, formula, span in zip(likelihood.parts, formulas, found.offset_ranges, strict=True):
        own = {} if part else extras
        checks.check_offsets(formula.offsets, own, tuple(span.tolist()), notes.about(part))
    checks.check_weights(found.whole_weights, notes)
    return found


def train(
    formula: Formula,
    likelihood: Likelihood,
    specified: Sequence[Predictor],
    reader: Reader,
    tables: Parts[Table],
    frame: Frame | None,
    found: Survey,
    notes: Notes,
    streaming: bool = False,
) -> Training:
    response = Response.of(formula.response, likelihood)
    learned, constants = learn_terms(specified, response, tables, found.weight, notes)
    rows = tables.map(partial(rows_of, learned, response))
    raw_totals, scales, nesting = measure_rows(learned, rows, streaming)
    overall = overall_predictors(likelihood, found)
    centre = np.concatenate([one * level for one, level in zip(constants, overall, strict=True)])
    priors = [prior_scales(part, likelihood) for part in likelihood.parts]
    layout = layout_of(learned, priors, scales, nesting, centre, *found.means)
    identifiability.warn_of_groups(learned, layout.groups, found, streaming, notes)
    dense_mean = layout.from_raw(raw_totals) / found.weight
    design = Design(formula.text, response, learned, reader, layout, dense_mean, scales)
    totals = found.weight, dict(found.dropped), found.n_dropped, tuple(notes.sentences)
    if frame is None or not isinstance(tables, InMemory):
        return Training(design, rows, None, *totals, {})
    table, whole = tables.part, index_of(frame)
    index = whole if table.length == len(whole) else whole[table.complete]
    # Copies, or a later edit of the caller's columns would reach the checks and plots.
    kept = not streaming and reader.matrix_names is None
    columns = {name: column.compact() for name, column in table.columns.items() if kept}
    copies = {id(table.columns[name].values): column.values for name, column in columns.items()}
    read = {s.name: [v.read(table) for v in s.inputs] for s in design.smooths}
    values = {
        name: tuple(copies[id(x)] if id(x) in copies else x.copy() for x in arrays)
        for name, arrays in read.items()
    }
    return Training(design, rows, index, *totals, values, columns or None, table.complete)


def _mapping(given: Any, name: str) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{name}= must be a dict by name, not {type(given).__name__}.")
    return given or {}


def _tables(
    data: Any, frame: Frame | None, names: list[str], extras: Mapping[str, Any], scope: Scope
) -> Parts[Table]:
    if frame is not None:
        return InMemory(read_table(frame, names, extras, scope))
    for role, given in extras.items():
        check_fits_partitions(role, given)
    wanted = {*names, *extras.values()}
    partitions = data[[name for name in data.columns if str(name) in wanted]].to_delayed()
    return Lazy(partitions).map(partial(_read_partition, names, extras, scope))


def _read_partition(names: list[str], extras: Mapping[str, Any], scope: Scope, frame: Any) -> Table:
    return read_table(as_frame(frame), names, extras, scope)


def _expressions(formulas: Sequence[Formula]) -> list[Expression]:
    return [formulas[0].response, *(e for f in formulas for e in (*predictors(f), *f.offsets))]


def _survey(formulas: Sequence[Formula], response: Response, table: Table) -> Survey:
    check_row_wise(_expressions(formulas), table)
    response.check(table)
    return survey(formulas, table)
