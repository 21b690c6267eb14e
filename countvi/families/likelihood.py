"""A family with its truncation, extra zeros and dispersion model: all that is known of a row."""

from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array
from countvi.families.family import Family, Sites


@dataclass(frozen=True)
class Likelihood:
    """Arrays of predictors have the parts as their first axis, in the order of `parts`."""

    family: Family
    zeros: str | None = None  # "zi" or "hurdle"
    truncated: bool = False
    dispersion: bool = False  # whether log κ is a predictor

    @property
    def parts(self) -> tuple[str, ...]:
        return ("", *([self.zeros] if self.zeros else []), *["dispersion"] * self.dispersion)

    @property
    def has_kappa(self) -> bool:
        """Whether one κ serves all rows."""
        return self.family.has_kappa and not self.dispersion

    @property
    def is_log_concave(self) -> bool:
        return self.family.is_log_concave and len(self.parts) == 1 and not self.truncated

    def sites(
        self,
        y: Array,
        trials: Array,
        mean: Array,
        covariance: Array,
        log_kappa: Array,
        bend: bool = False,
    ) -> Sites:
        """Under Normal predictors with these means (parts, batch, n) and covariances
        (parts, parts, batch, n), and a log κ for each of the batch. Without `bend`, the second
        derivative in log κ may be left at zero. `saturated` is left out."""
        sites = self.family.expectations(y, mean[0], covariance[0, 0], log_kappa, trials)
        assert sites is not None
        return sites

    def derivatives(
        self, y: Array, trials: Array, predictors: Array, log_kappa: Array
    ) -> tuple[Array, Array]:
        """At predictors of shape (parts, batch, n): the log-likelihood without `saturated`,
        (batch, n), and its gradient, of the predictors' shape."""
        batch, n = predictors.shape[1:]
        y, trials, log_kappa = np.tile(y, batch), np.tile(trials, batch), log_kappa.repeat(n)
        out = self.family.derivatives(y, predictors.ravel(), log_kappa, trials)
        return out[0].reshape(batch, n), out[1].reshape(predictors.shape)

    def saturated(self, y: Array, log_kappa: Array) -> Array:
        """What those two leave out, as `Family.saturated`. It is zero with a dispersion model."""
        return np.zeros((2, len(y))) if self.dispersion else self.family.saturated(y, log_kappa)

    def first_sites(self, y: Array, trials: Array, overall: Array, log_kappa: float) -> Sites:
        """Where a fit starts: weighted least squares on the transformed counts, nudged off zero
        as in any GLM. `overall`, (parts, 1, n), is the constant model with its offsets."""
        guess = y + np.clip(np.exp(overall), 0.05, 0.5)
        precision = guess / (1 + guess * np.exp(-log_kappa))
        gradient = precision * (np.log(guess) + y / guess - 1 - overall)
        return Sites(np.zeros((3, 1, len(y))), gradient, precision[None], np.zeros_like(gradient))
