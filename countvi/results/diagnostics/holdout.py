"""What the model predicts for a row that it has not seen, which is what checks compare with.

A fitted row pulls its own prediction towards itself, strongly so in a small group. The posterior
holds each row as a quadratic in η, so dividing that out predicts the row from all of the others.
"""

from dataclasses import dataclass, replace

import numpy as np

from countvi.arrays import Array
from countvi.families.likelihood import Likelihood
from countvi.model.rows import Rows
from countvi.numerics.threads import numerics
from countvi.posterior.marginals import NormalMixture
from countvi.posterior.posterior import Posterior
from countvi.results.counts import kappa_table
from countvi.results.fit import blocks, weights_of
from countvi.results.predictive import Predictive

# Past this share of its own precision, what is left of a row is a difference of two near equals.
_MOST_LEVERAGE = 0.9
_SMALLEST_TAIL = 1e-15


@dataclass(frozen=True)
class Holdout:
    """For each row, a Normal distribution of η, with the scores of the row as it was fitted."""

    posterior: Posterior
    rows: Rows
    mean: Array
    variance: Array
    scores: Array  # (η and any log κ, rows)

    @classmethod
    def of(cls, posterior: Posterior, rows: Rows, fitted: bool) -> "Holdout":
        with numerics():
            parts = [_without_own(posterior, block, fitted) for _, block in blocks(rows)]
        mean, variance, *scores = np.hstack(parts)
        return cls(posterior, rows, mean, variance, np.array(scores))

    def cdf(self, y: Array | float) -> Array:
        y, out = np.broadcast_to(y, len(self.rows)), np.empty(len(self.rows))
        log_kappa = _log_kappa(self.posterior)
        for at, _ in blocks(self.rows):
            eta = NormalMixture(np.ones(1), self.mean[None, at], self.variance[None, at])
            out[at] = Predictive.of(eta, log_kappa, self.posterior).cdf(y[at])
        return out

    def uniform(self, rng: np.random.Generator, copies: Array | float = 1.0) -> Array:
        """The randomised probability transform of each count, averaged over its copies."""
        below, upto = self.cdf(self.rows.y - 1), self.cdf(self.rows.y)
        place = 0.5 + (rng.random(len(below)) - 0.5) / np.sqrt(np.maximum(copies, 1))
        return np.clip(below + place * (upto - below), _SMALLEST_TAIL, 1 - _SMALLEST_TAIL)


def thinned(rows: Rows, most: int) -> tuple[Array, Rows]:
    """Positions and rows of a fixed random sample of about `most` observations, or of them all."""
    weights = weights_of(rows)
    if len(rows) <= most or weights.sum() <= most:
        return np.arange(len(rows)), rows
    copies = np.ceil(np.minimum(weights, 1e15)).astype(np.int64)
    kept = np.random.default_rng(0).binomial(copies, most / weights.sum())
    at = np.flatnonzero(kept)
    return at, replace(rows[at], weights=weights[at] * kept[at] / copies[at])


def mean_alpha(posterior: Posterior) -> float:
    """The posterior mean of 1 / κ."""
    return float(kappa_table(posterior)[1] @ (1 / kappa_table(posterior)[0]))


def _log_kappa(posterior: Posterior) -> Array:
    return np.array([posterior.log_kappa_moments[0]])


def _without_own(posterior: Posterior, rows: Rows, fitted: bool) -> Array:
    eta = posterior.linear(rows)
    mean, variance = eta.mean, eta.sd**2
    likelihood, log_kappa = Likelihood(posterior.likelihood.family), _log_kappa(posterior)
    trials = np.ones(len(rows)) if rows.trials is None else rows.trials
    own = likelihood.sites(rows.y, trials, mean[None, None], variance[None, None, None], log_kappa)
    scores = [own.gradient[0, 0]]
    if len(kappa_table(posterior)[0]) > 1:
        scores.append(
            own.value[1, 0] + likelihood.saturated(rows.y, log_kappa.repeat(len(rows)))[1]
        )
    if not fitted:
        return np.array([mean, variance, *scores])
    share = np.minimum(weights_of(rows), 1)
    leverage = share * own.precision[0, 0, 0] * variance
    variance = variance / (1 - np.minimum(leverage, _MOST_LEVERAGE))
    mean = mean - variance * share * own.gradient[0, 0]
    if rows.groups and (alone := leverage > _MOST_LEVERAGE).any():
        fresh = posterior.linear(_in_new_groups(posterior, rows[alone]))
        mean[alone], variance[alone] = fresh.mean, fresh.sd**2
    return np.array([mean, variance, *scores])


def _in_new_groups(posterior: Posterior, rows: Rows) -> Rows:
    """A row that nearly fixes its own group's effect leaves, once gone, an unseen group."""
    sizes = [factor.n_levels for factor in posterior.layout.groups]
    groups = [
        replace(group, codes=np.full(len(rows), size)) if size == max(sizes) else group
        for group, size in zip(rows.groups, sizes, strict=True)
    ]
    return replace(rows, groups=tuple(groups))
