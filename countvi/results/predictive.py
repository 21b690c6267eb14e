"""The predictive distribution of a count in each row: a mixture over η and κ."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from countvi.arrays import Array, Codes
from countvi.posterior.marginals import NormalMixture
from countvi.posterior.posterior import Posterior
from countvi.results import counts
from countvi.results.counts import kappa_table

# Components of a row are merged where they share a cell of this size: in the log of their
# variance on the log scale, and in their mean, measured in sds. Cells are counted from the middle.
_SPREAD_STEP, _SPREAD_CELLS = 0.25, 12
_MEAN_STEP, _MEAN_CELLS = 0.7, 2
_LARGEST_COUNT = 1e200
_SECANT_STEPS = 8


@dataclass(frozen=True)
class Predictive:
    """Components of all rows in one flat list. In each, η is Normal and κ is one number."""

    n_rows: int
    owners: Codes
    weights: Array
    means: Array
    sds: Array
    kappas: Array

    @classmethod
    def of(cls, eta: NormalMixture, log_kappas: Array, posterior: Posterior) -> "Predictive":
        """From components that each stand at their mean of log κ."""
        alphas = _alphas(eta.weights, log_kappas, posterior)
        copies = len(alphas) // len(log_kappas)
        means, variances = (np.tile(part, (copies, 1)) for part in (eta.means, eta.variances))
        return _merge(np.tile(eta.weights, copies) / copies, means, variances, alphas)

    def cdf(self, y: Array, rows: Array | None = None) -> Array:
        """P(Y ≤ y) in each row; zero outside the mask `rows`, which saves their work."""
        wanted = y >= 0 if rows is None else rows & (y >= 0)
        at = np.flatnonzero(wanted[self.owners])
        owners = self.owners[at]
        each = counts.cdf(y[owners], self.means[at], self.sds[at], self.kappas[at])
        return np.bincount(owners, self.weights[at] * each, self.n_rows)

    def quantile(self, probability: float) -> Array:
        """The least count that reaches the probability, by secants inside a bracket.

        The Normal score of the probability is nearly linear in log(y + 1).
        """
        target, centre = ndtri(probability), self._average(self.means)
        variance = self._average(self.sds**2 + np.log1p(1 / self.kappas)) + _poisson_share(centre)
        run = np.sqrt(variance)
        low, high = np.full(self.n_rows, -1.0), np.full(self.n_rows, np.inf)
        place, last = centre + target * run, np.full((2, self.n_rows), np.nan)
        step, active = 0, np.ones(self.n_rows, bool)
        with np.errstate(all="ignore"):
            while active.any():
                y = _next_count(place, low, high, bisect=step > _SECANT_STEPS and step % 2 == 1)
                reached = self.cdf(y, active)
                enough = reached >= probability
                low, high = np.where(active & ~enough, y, low), np.where(active & enough, y, high)
                here = np.stack([np.log1p(y), ndtri(np.clip(reached, 1e-15, 1 - 1e-15))])
                secant = np.divide(*(here - last))
                run = np.where(np.isfinite(secant) & (secant > 0), secant, run)
                place, last, step = here[0] + (target - here[1]) * run, here, step + 1
                active = (high - low > _resolution(low)) & (low < _LARGEST_COUNT)
        return high

    def _average(self, values: Array) -> Array:
        return np.bincount(self.owners, self.weights * values, self.n_rows)


def _resolution(count: Array) -> Array:
    return np.maximum(1, np.floor(1e-11 * count))


def _next_count(place: Array, low: Array, high: Array, bisect: bool) -> Array:
    """A count strictly inside the bracket, near exp(place) - 1 if that can be."""
    y = np.ceil(np.expm1(place))
    middle = np.where(np.isinf(high), (low + 3) ** 2, np.floor(np.sqrt(low + 2) * np.sqrt(high)))
    y = np.where(bisect | ~((y >= low) & (y <= high + 1)), middle, y)
    return np.minimum(np.clip(y, low + _resolution(low), high - _resolution(low)), _LARGEST_COUNT)


def _poisson_share(log_mean: Array) -> Array:
    """Roughly, what Poisson noise adds to the variance of log(y + 1)."""
    return 1 / (1 + np.exp(np.minimum(log_mean, counts.LARGEST_LOG_MEAN)))


def _alphas(weights: Array, log_kappas: Array, posterior: Posterior) -> Array:
    """1 / κ, at two points a component where the components hide some of the variance of log κ."""
    atoms, probs = kappa_table(posterior)[0], kappa_table(posterior)[1]
    if len(atoms) == 1:
        return np.repeat(1 / atoms, len(weights))
    whole = probs @ (np.log(atoms) - probs @ np.log(atoms)) ** 2
    hidden = np.sqrt(max(whole - weights @ (log_kappas - weights @ log_kappas) ** 2, 0))
    return np.exp(-np.concatenate([log_kappas - hidden, log_kappas + hidden]))


def _merge(weights: Array, means: Array, variances: Array, alphas: Array) -> Predictive:
    """Each row on its own, so that its answer doesn't depend on the rows beside it."""
    centre = weights @ means
    away, n_rows = means - centre, len(centre)
    spread = np.log(variances + alphas[:, None] + _poisson_share(centre))
    typical = weights @ spread
    by_spread = _cell((spread - typical) / _SPREAD_STEP, _SPREAD_CELLS)
    by_mean = _cell(away * (np.exp(-typical / 2) / _MEAN_STEP), _MEAN_CELLS)
    cells = ((by_spread * (2 * _MEAN_CELLS + 1) + by_mean) * n_rows + np.arange(n_rows)).ravel()

    def total(values: Array) -> Array:
        return np.bincount(cells, np.broadcast_to(weights[:, None] * values, away.shape).ravel())

    masses = total(np.ones(1))
    at = np.flatnonzero(masses > 1e-9)
    owners, moments = at % n_rows, (away, variances + away**2, alphas[:, None])
    shift, square, alpha = (total(values)[at] / masses[at] for values in moments)
    with np.errstate(divide="ignore"):
        kappas = 1 / alpha
    sds = np.sqrt(np.maximum(square - shift**2, 0))
    shares = masses[at] / np.bincount(owners, masses[at])[owners]
    return Predictive(n_rows, owners, shares, centre[owners] + shift, sds, kappas)


def _cell(place: Array, reach: int) -> Codes:
    return (np.clip(place, -reach, reach) + (reach + 0.5)).astype(np.intp)
