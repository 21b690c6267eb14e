"""The rows that predictions are averaged over: those observed, or a balanced grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from countvi.arrays import Array, Codes
from countvi.data.column import factorize
from countvi.data.frames import as_frame
from countvi.data.table import describe_missing, read_table
from countvi.errors import DataError, DataWarning, warn
from countvi.results.fit import Fit

Columns: TypeAlias = dict[str, pd.Series]

MOST_BALANCED_ROWS = 1_000_000


@dataclass(frozen=True, eq=False)
class Population:
    """Rows in the order of their cells, which are the combinations of the values of by=."""

    columns: Columns
    weights: Array  # they add up to 1 in each cell
    cells: Codes
    labels: pd.DataFrame  # a row for each cell

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def starts(self) -> Codes:
        return np.searchsorted(self.cells, np.arange(len(self.labels)))

    @property
    def representatives(self) -> "Population":
        """One row of each cell."""
        count, columns = len(self.labels), taken(self.columns, self.starts)
        return Population(columns, np.ones(count), np.arange(count), self.labels)

    def stratified(self, names: Sequence[str], most: int) -> "tuple[Population, Any] | None":
        """With its cells split by these columns, and the sparse (strata, cells) matrix of each
        one's share in its cell. None if that makes more than `most`."""
        strata = self.cells
        for name in names:
            codes, values = pd.factorize(self.columns[name])
            strata = factorize(strata.astype(np.int64) * len(values) + codes)[0]
            if strata.max() >= max(most, len(self.labels)):
                return None
        shares, order = np.bincount(strata, self.weights), np.argsort(strata, kind="stable")
        places = np.arange(len(shares)), self.cells[_one_of_each(strata)]
        weights, labels = (self.weights / shares[strata])[order], pd.DataFrame(index=places[0])
        split = Population(taken(self.columns, order), weights, strata[order], labels)
        return split, sparse.csr_array((shares, places))

    def with_values(self, values: Columns) -> Columns:
        """A single value goes to every row."""
        single = {name: each for name, each in values.items() if len(each) == 1}
        return self.columns | values | taken(single, np.zeros(len(self), int))


def read_rows(
    fit: Fit, data: Any, needed: Sequence[str], wanted: Sequence[str], extras: Mapping[str, Any]
) -> tuple[Columns, Array]:
    """The complete rows of `data` or of the fit, and their weights. `wanted` may be absent."""
    if data is None and (data := fit.training.frame) is None:
        raise DataError(
            "This needs rows to average over, which the results of a stream, of a Dask frame or "
            "of a file from countvi 0.1 don't hold. Pass them as data=."
        )
    frame, reader = as_frame(data), fit.design.reader
    is_own = data is fit.training.frame
    if is_own and (absent := [name for name in needed if name not in frame.names]):
        raise DataError(
            f"The model has no column {absent[0]!r}. To split the rows by it, pass them as data=."
        )
    weights = reader.extras.get("weights") or ("weights=" if is_own else None)
    if weights is None and "weights" in reader.extras:
        warn(
            "The fit had weights= as an array, so each row of data= counts once. To weight them, "
            "put the weights in a column, and fit with its name as weights=.",
            DataWarning,
        )
    extras = {**extras, "weights": weights} if weights in frame.names else extras
    names = list(dict.fromkeys([*needed, *(name for name in wanted if name in frame.names)]))
    table = read_table(frame, names, extras, reader.scope)
    if not table.length:
        raise DataError("The data has no complete rows to average over.")
    if table.n_dropped:
        warn(describe_missing(table.dropped, table.n_dropped, "drop"), DataWarning)
    columns = {name: column.to_pandas(coded=True) for name, column in table.columns.items()}
    return columns, np.ones(table.length) if table.weights is None else table.weights


def observed_grid(
    columns: Columns, weights: Array, by: Sequence[str], free: Sequence[str]
) -> Population:
    """Rows that are equal in the columns `free` are held once."""
    cells, count = np.zeros(len(weights), np.int64), 1
    for name in by:
        codes, values = pd.factorize(columns[name], sort=True)
        cells, distinct = pd.factorize(cells * len(values) + codes, sort=True)
        count = len(distinct)
    keys: Codes = cells
    totals = np.bincount(cells, weights)
    labels = taken({name: columns[name] for name in by}, _one_of_each(cells))
    for name in free:
        codes, values = pd.factorize(columns[name])
        keys = factorize(keys.astype(np.int64) * len(values) + codes)[0]
        if keys.max() + 1 == len(keys):
            break
    kept, weights = _one_of_each(keys), np.bincount(keys, weights)
    order = np.argsort(cells[kept], kind="stable")
    cells = cells[kept[order]]
    rows = taken({name: columns[name] for name in free}, kept[order])
    return Population(
        rows, weights[order] / totals[cells], cells, pd.DataFrame(labels, range(count))
    )


def balanced(columns: Columns, by: Sequence[str], free: Columns) -> Population:
    """Every combination of the values of by= with those of the other columns, `free`."""
    values = {name: columns[name].drop_duplicates().sort_values() for name in by}
    values |= {name: each for name, each in free.items() if name not in by}
    if (count := prod(map(len, values.values()))) > MOST_BALANCED_ROWS:
        raise DataError(
            f"The balanced grid would have {count:,} rows, and the limit is "
            f"{MOST_BALANCED_ROWS:,}. Fix some factors with at=, or use grid='observed'."
        )
    grid = observed_grid(all_combinations(values), np.ones(count), by, list(values))
    return replace(grid, columns={name: grid.columns[name] for name in free})


def all_combinations(values: Columns) -> Columns:
    """Every combination, with the last column changing fastest."""
    sizes = [len(each) for each in values.values()]
    places = np.arange(prod(sizes))
    return {
        name: taken({name: each}, places // prod(sizes[at + 1 :]) % sizes[at])[name]
        for at, (name, each) in enumerate(values.items())
    }


def taken(columns: Columns, at: Array) -> Columns:
    return {name: pd.Series(each.array.take(at), copy=False) for name, each in columns.items()}


def _one_of_each(codes: Codes) -> Codes:
    """A position of each code."""
    places = np.empty(codes.max() + 1, np.intp)
    places[codes] = np.arange(len(codes))
    return places
