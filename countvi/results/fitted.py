"""What every part of the results stands on: the design, the posterior and any rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.design import Design, Training
from countvi.errors import DataError
from countvi.inference.posterior import Posterior
from countvi.inference.record import Convergence
from countvi.model.partitions import InMemory
from countvi.model.rows import Rows
from countvi.results.arguments import check_flag

_BLOCK_CELLS = 150_000
_BLOCK_ROWS = (128, 4_096)


@dataclass(frozen=True, eq=False)
class Target:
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


class Fitted:
    """The part of `Results` that describes the fit itself."""

    _training: Training
    _posterior: Posterior
    _dask_frame: Any  # the lazy frame that was fitted, for `predict()`; never saved

    def __init__(self, training: Training, posterior: Posterior, dask_frame: Any = None) -> None:
        vars(self).update(_training=training, _posterior=posterior, _dask_frame=dask_frame)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Results cannot be changed, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results cannot be changed, so {name!r} cannot be deleted.")

    def __reduce__(self) -> tuple[Any, ...]:
        training = self._training if self._has_rows else replace(self._training, rows=None)
        return type(self), (training, self._posterior)

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._design.formula

    @property
    def family(self) -> str:
        """``"negbin"`` or ``"poisson"``."""
        return self._posterior.family

    @property
    def method(self) -> str:
        """``"refined"`` or ``"convex"``."""
        return self._posterior.method

    @property
    def nobs(self) -> int | float:
        """The number of rows fitted; with frequency weights, their sum."""
        nobs = float(self._training.nobs)
        return int(nobs) if nobs.is_integer() else nobs

    @property
    def elbo(self) -> float:
        """The lower bound on the log evidence, constants included."""
        return float(self._posterior.elbo)

    @property
    def converged(self) -> bool:
        """Whether the fit met its tolerance."""
        return bool(self._posterior.record.converged)

    @property
    def convergence(self) -> Convergence:
        """The record of the fit: its trace, its tolerance and why it stopped."""
        return self._posterior.record

    @property
    def _design(self) -> Design:
        return self._training.design

    @property
    def _has_rows(self) -> bool:
        return isinstance(self._training.rows, InMemory) and self._training.index is not None

    def _own_rows(self, remedy: str = "Pass the rows as data=.") -> Target:
        parts, index = self._training.rows, self._training.index
        if not isinstance(parts, InMemory) or index is None:
            raise DataError(
                "This needs the training rows, which the results of a stream or of a Dask frame "
                f"don't hold. {remedy}"
            )
        return Target(parts.part, np.ones(len(index), bool), index)

    def _target(
        self,
        data: Any,
        offset: Any = None,
        exposure: Any = None,
        *,
        random_effects: bool = True,
        response: bool = False,
    ) -> Target:
        """The rows of `data`, or the training rows."""
        check_flag("random_effects", random_effects)
        if data is not None:
            encoded = self._design.encode(
                data,
                response=response,
                offset=offset,
                exposure=exposure,
                random_effects=random_effects,
            )
            return Target(encoded.rows, encoded.complete, encoded.index)
        if offset is not None or exposure is not None:
            raise DataError("offset= and exposure= describe new rows, so pass those as data= too.")
        own = self._own_rows()
        return own if random_effects else replace(own, rows=replace(own.rows, groups=()))


def blocks(rows: Rows, copies: int = 0) -> Iterator[tuple[slice, Rows]]:
    """Stretches short enough for the raw columns, and `copies` more arrays, to stay small."""
    width = len(rows.columns) + sum(band.width for band in rows.bands) + copies // 8
    step = int(np.clip(_BLOCK_CELLS // max(width, 1), *_BLOCK_ROWS))
    for start in range(0, len(rows), step):
        yield slice(start, start + step), rows[start : start + step]


def weights_of(rows: Rows) -> Array:
    return np.ones(len(rows)) if rows.weights is None else rows.weights
