"""The marginal distributions of many quantities at once: Normal mixtures, or samples."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from countvi.arrays import Array
from countvi.posterior.skewness import MOST_SKEWNESS, unwarp, warp


@dataclass(frozen=True)
class NormalMixture:
    weights: Array  # (components,)
    means: Array  # (components, quantities)
    variances: Array  # (components, quantities)
    third: Array | None = None  # (quantities,) a third moment within components; it moves quantiles

    @property
    def mean(self) -> Array:
        return self.weights @ self.means

    @property
    def sd(self) -> Array:
        return np.sqrt(self.weights @ (self.variances + (self.means - self.mean) ** 2))

    def cdf(self, x: Array | float) -> Array:
        return self.weights @ ndtr((self._warped(unwarp, np.asarray(x)) - self.means) / self._sds)

    def quantile(self, probability: float) -> Array:
        """By Newton's method on the Normal score, kept inside a bracket."""
        score, sds = ndtri(probability), self._sds
        each = self.means + score * sds
        low, high, x = each.min(0), each.max(0), self.weights @ each
        active = np.flatnonzero(high > low)
        for _ in range(100):
            if not active.size:
                break
            here, sd = x[active], sds[:, active]
            z = (here - self.means[:, active]) / sd
            reached = ndtri(self.weights @ ndtr(z))
            low[active] = np.where(reached < score, here, low[active])
            high[active] = np.where(reached < score, high[active], here)
            with np.errstate(all="ignore"):
                slope = self.weights @ (np.exp((reached**2 - z**2) / 2) / sd)
                moved = here + (score - reached) / slope
            inside = (moved >= low[active]) & (moved <= high[active])
            x[active] = np.where(inside, moved, (low[active] + high[active]) / 2)
            active = active[~(inside & (np.abs(score - reached) < 1e-6))]
        return self._warped(warp, x)

    def __neg__(self) -> "NormalMixture":
        third = None if self.third is None else -self.third
        return NormalMixture(self.weights, -self.means, self.variances, third)

    def _warped(self, function: Callable[[Array, Array], Array], x: Array) -> Array:
        if self.third is None or not self.third.any():
            return x
        mean, sd = self.mean, np.maximum(self.sd, 1e-100)
        skewness = np.clip(self.third / sd**3, -MOST_SKEWNESS, MOST_SKEWNESS)
        return mean + sd * function((x - mean) / sd, skewness)

    @property
    def _sds(self) -> Array:
        return np.sqrt(np.maximum(self.variances, 1e-200))


@dataclass(frozen=True)
class Sample:
    values: Array  # (draws, quantities)

    @property
    def mean(self) -> Array:
        return self.values.mean(0)

    @property
    def sd(self) -> Array:
        return self.values.std(0)

    def cdf(self, x: Array | float) -> Array:
        return (self.values <= x).mean(0)

    def quantile(self, probability: float) -> Array:
        return np.quantile(self.values, probability, axis=0)

    def __neg__(self) -> "Sample":
        return Sample(-self.values)


Marginals: TypeAlias = NormalMixture | Sample


@dataclass(frozen=True)
class Predictors:
    """The joint distribution of each row's predictors, offsets included, and of log κ."""

    weights: Array  # (components,)
    means: Array  # (parts, components, rows)
    covariances: Array  # (parts, parts, components, rows)
    log_kappas: Array  # (components,)
    thirds: Array | None = None  # (parts, rows), as in `NormalMixture`

    def marginal(self, part: int) -> Marginals:
        variances = self.covariances[part, part]
        if not variances.any() and np.ptp(self.weights) == 0:
            return Sample(self.means[part])
        third = None if self.thirds is None else self.thirds[part]
        return NormalMixture(self.weights, self.means[part], variances, third)
