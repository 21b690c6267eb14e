"""What every part of the results stands on: the design, the posterior and any rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.design import Design, Kept, Training
from countvi.errors import DataError
from countvi.model.partitions import InMemory
from countvi.model.rows import Rows
from countvi.posterior.posterior import Posterior

T = TypeVar("T")

_BLOCK_CELLS = 150_000
_BLOCK_ROWS = (128, 4_096)
_MOST_COPIED = 2_000_000


@dataclass(frozen=True, eq=False)
class Selection:
    """Rows to compute something for, and where they stand in the user's data."""

    rows: Rows
    complete: Array
    index: pd.Index

    def spread(self, values: Array) -> Array:
        """Values of the complete rows, along the last axis, with NaN for the other rows."""
        if len(self.rows) == len(self.index):
            return values
        out = np.full((*values.shape[:-1], len(self.index)), np.nan)
        out[..., self.complete] = values
        return out

    def series(self, values: Array) -> pd.Series:
        return pd.Series(self.spread(values), self.index.copy(), copy=True)

    def frame(self, columns: dict[str, Array]) -> pd.DataFrame:
        spread = {name: self.spread(values) for name, values in columns.items()}
        return pd.DataFrame(spread, self.index.copy())


@dataclass(frozen=True, eq=False)
class Fit:
    """What a `Results` holds, and what every function behind it takes first."""

    training: Training
    posterior: Posterior
    dask_frame: Any = None  # the lazy frame that was fitted, for `predict()`; never saved
    cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        training = self.training if self.has_rows else replace(self.training, rows=None)
        return type(self), (training, self.posterior)

    @property
    def nobs(self) -> int | float:
        nobs = float(self.training.nobs)
        return int(nobs) if nobs.is_integer() else nobs

    @property
    def design(self) -> Design:
        return self.training.design

    @property
    def has_rows(self) -> bool:
        return isinstance(self.training.rows, InMemory) and self.training.index is not None

    def own_rows(self, remedy: str = "Pass the rows as data=.") -> Selection:
        parts, index = self.training.rows, self.training.index
        if not isinstance(parts, InMemory) or index is None:
            raise DataError(
                "This needs the training rows, which the results of a stream or of a Dask frame "
                f"don't hold. {remedy}"
            )
        return Selection(parts.part, np.ones(len(index), bool), index)

    def target(
        self,
        data: Any,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        *,
        random_effects: Kept = True,
        response: bool = False,
        means_only: bool = False,
    ) -> Selection:
        """The rows of `data`, or the training rows."""
        if data is not None:
            encoded = self.design.encode(
                data,
                response=response,
                offset=offset,
                exposure=exposure,
                trials=trials,
                means_only=means_only,
                random_effects=random_effects,
            )
            return Selection(encoded.rows, encoded.complete, encoded.index)
        if any(given is not None for given in (offset, exposure, trials)):
            raise DataError(
                "offset=, exposure= and trials= describe new rows, so pass those as data= too."
            )
        own = self.own_rows()
        return replace(own, rows=self.design.keeping(own.rows, random_effects))


def once(function: Callable[..., T]) -> Callable[..., T]:
    """Keeps what `function` gives for each fit and arguments. Hand out only copies of it."""

    @wraps(function)
    def cached(fit: Fit, *arguments: Any) -> T:
        if (key := (function, *arguments)) not in fit.cache:
            fit.cache[key] = function(fit, *arguments)
        value: T = fit.cache[key]
        return value

    return cached


def blocks(rows: Rows, copies: int = 0) -> Iterator[tuple[slice, Rows]]:
    """Stretches short enough for the raw columns, and `copies` more arrays, to stay small."""
    width = len(rows.columns) + sum(band.width for band in rows.bands) + copies // 8
    step = int(np.clip(_BLOCK_CELLS // max(width, 1), *_BLOCK_ROWS))
    step = min(step, max(_MOST_COPIED // max(copies, 1), 1))
    for start in range(0, len(rows), step):
        yield slice(start, start + step), rows[start : start + step]


def weights_of(rows: Rows) -> Array:
    return np.ones(len(rows)) if rows.weights is None else rows.weights
