"""A scikit-learn estimator. It needs the extra: ``pip install "countvi[sklearn]"``."""

import inspect
import re
from numbers import Real
from typing import Any, Self

import numpy as np

from countvi.arrays import Array
from countvi.data.frames import as_frame
from countvi.data.reader import default_names, names_of
from countvi.errors import DataError
from countvi.fitting import glmm
from countvi.formula.syntax import suggestion

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        'countvi.sklearn needs scikit-learn. Install it with pip install "countvi[sklearn]".'
    ) from error

__all__ = ["CountRegressor"]

_SIDES = re.compile(r"(?:((?:`[^`]*`|[^~`])*)~)?(.*)", re.DOTALL)


class CountRegressor(RegressorMixin, BaseEstimator):
    """`countvi.glmm` as a scikit-learn regressor.

    Parameters
    ----------
    formula
        Its left side may be left out, as in ``"~ x + (1 | site)"``. The columns of a plain array
        are named ``x0``, ``x1`` and so on, and ``"~ ."`` takes them all.
    **options
        Those of `countvi.glmm`. Give ``exposure=`` and the like as the names of columns of X, so
        that they are split with its rows.

    Attributes
    ----------
    results_ : Results
        The fit.
    """

    def __init__(self, formula: str, **options: Any) -> None:
        self.formula = formula
        self.set_params(**options)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The formula, and the options that have been given."""
        return {name: vars(self)[name] for name in _parameters() if name in vars(self)}

    def set_params(self, **params: Any) -> Self:
        """Set the formula, or any option of `countvi.glmm`."""
        for name in params:
            if name not in (known := _parameters()):
                raise ValueError(f"CountRegressor has no option {name!r}.{suggestion(name, known)}")
        self.__dict__.update(params)
        return self

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the counts `y`, or else the formula's left side. The weights are frequencies."""
        options, columns = self.get_params(), _columns(X)
        formula, names = options.pop("formula"), list(columns)
        sides = _SIDES.fullmatch(formula)
        assert sides is not None
        if not (response := (sides[1] or "").strip().strip("`")):
            if y is None:
                raise DataError("The formula has no left side, so fit needs the counts as y.")
            response = "y"
            while response in columns:
                response += "_"
        if y is not None:
            formula = f"{response if response.isidentifier() else f'`{response}`'} ~{sides[2]}"
            columns[response] = _by_position(y)
        if sample_weight is not None:
            if options.get("weights") is not None:
                raise DataError("Give weights= or sample_weight, and not both.")
            options["weights"] = _by_position(sample_weight)
        self.results_ = glmm(formula, columns, **options)
        self.n_features_in_, self._names, self._response = len(names), names, response
        self._reads_response = response in columns
        roles = "offset", "exposure", "trials"
        self._constants = {r: options[r] for r in roles if isinstance(options.get(r), Real)}
        self.__dict__.pop("feature_names_in_", None)
        if names_of(X):
            self.feature_names_in_ = np.array(names, object)
        return self

    def predict(self, X: Any) -> Array:
        """The mean counts (proportions, if binomial), as `Results.predict` gives them."""
        check_is_fitted(self)
        return np.array(self.results_.predict(_columns(X, self._names), **self._constants))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log predictive density, as `Results.score` gives it. Higher is better."""
        check_is_fitted(self)
        columns = _columns(X, self._names)
        if y is not None and not self._reads_response:
            raise DataError(f"The counts are {self._response}, which X gives. Leave out y.")
        if y is not None:
            columns[self._response] = _by_position(y)
        weights = None if sample_weight is None else _by_position(sample_weight)
        return self.results_.score(columns, weights=weights, **self._constants)


def _parameters() -> list[str]:
    return [name for name in inspect.signature(glmm).parameters if name != "data"]


def _columns(X: Any, fitted: list[str] | None = None) -> dict[str, Any]:
    if names_of(X) or isinstance(X, dict):
        frame = as_frame(X)
        if len(set(frame.names)) < len(frame.names):
            raise DataError("X has several columns of one name. Rename or drop some.")
        return {name: frame.fetch(at) for at, name in enumerate(frame.names)}
    array = X.toarray() if hasattr(X, "toarray") else np.asarray(X)
    if array.ndim != 2 or (fitted and array.shape[1] != len(fitted)):
        wanted = f" of {len(fitted)} columns" if fitted else ""
        raise DataError(f"X must be a frame or a matrix{wanted}, but has shape {array.shape}.")
    return dict(zip(fitted or default_names(array.shape[1]), array.T, strict=True))


def _by_position(values: Any) -> Array:
    array = np.asarray(values)
    return array[:, 0] if array.shape[1:] == (1,) else array
