"""What the model predicts for a row that it has not seen, which is what checks compare with.

A fitted row pulls its own prediction towards itself, strongly so in a small group. The posterior
holds each row as a quadratic in its predictors, so dividing that out predicts the row from all of
the others.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from countvi.arrays import Array, Codes
from countvi.families.uncertain_counts import CountMixture
from countvi.model.rows import Rows
from countvi.numerics.threads import in_threads, numerics
from countvi.posterior.marginals import Predictors
from countvi.posterior.posterior import Posterior
from countvi.results.arguments import Seed
from countvi.results.comparison.own_effects import OwnEffects
from countvi.results.fit import blocks, weights_of
from countvi.results.predictive import (
    count_mixture,
    kappa_slopes,
    kappa_variance,
    moments,
    trials_of,
)

# Past this share of its own precision, what is left of a row is a difference of two near equals.
_MOST_LEVERAGE = 0.9
_NEIGHBOUR_DRAWS = 100  # where a row fixes its effect, its neighbours' vary little between draws
_SMALLEST_TAIL = 1e-15


@dataclass(frozen=True)
class Holdout:
    """For each row, Normal predictors given log κ, with the scores of the row as it was fitted."""

    posterior: Posterior
    rows: Rows
    mean: Array  # (parts, rows)
    covariance: Array  # (parts, parts, rows)
    slopes: Array  # of the mean, on log κ
    scores: Array  # (the parts and any log κ, rows)

    @classmethod
    def of(cls, posterior: Posterior, rows: Rows, fitted: bool) -> "Holdout":
        with numerics():
            each = [_without_own(posterior, block, fitted) for _, block in blocks(rows)]
            *found, alone = (np.concatenate(x, axis=-1) for x in zip(*each, strict=True))
            if alone.any() and any(kind.dependence for kind in posterior.layout.groups):
                _from_neighbours(posterior, rows, alone, *found[:3])
        return cls(posterior, rows, *found)

    @property
    def predicted(self) -> Array:
        """As `which="mean"`."""
        given = trials_of(self.rows), self.mean, np.array(self.posterior.log_kappa_moments[0])
        return self.posterior.likelihood.quantity("mean", *given)

    def cdf(self, y: Array | float) -> Array:
        y = np.broadcast_to(y, len(self.rows))
        with numerics():
            return np.concatenate(in_threads(lambda own: own[1].cdf(y[own[0]]), self._mixtures))

    @cached_property
    def _mixtures(self) -> list[tuple[slice, CountMixture]]:
        posterior, found = self.posterior, []
        away = np.unique(np.sqrt(kappa_variance(posterior)) * np.array([-1, 1]))
        weights, log_kappas = (
            np.full(len(away), 1 / len(away)),
            posterior.log_kappa_moments[0] + away,
        )
        for at, rows in blocks(self.rows):
            means = self.mean[:, None, at] + away[:, None] * self.slopes[:, None, at]
            covariances = self.covariance[:, :, None, at].repeat(len(away), axis=2)
            predictors = Predictors(weights, means, covariances, log_kappas)
            found.append((at, count_mixture(posterior.likelihood, predictors, trials_of(rows))))
        return found

    def uniform(self, rng: np.random.Generator, copies: Array | float = 1.0) -> Array:
        """The randomised probability transform of each count, averaged over its copies."""
        below, upto = self.cdf(self.rows.y - 1), self.cdf(self.rows.y)
        place = 0.5 + (rng.random(len(below)) - 0.5) / np.sqrt(np.maximum(copies, 1))
        return np.clip(below + place * (upto - below), _SMALLEST_TAIL, 1 - _SMALLEST_TAIL)


def own_stream(seed: Seed) -> np.random.Generator:
    """Not the seed's own, whose numbers may be those that a predictor was simulated from."""
    return np.random.default_rng(np.random.default_rng(seed).integers(2**63))


def subsample(rows: Rows, most: int) -> tuple[Array, Rows]:
    """Positions and rows of a fixed random sample of about `most` observations, or of them all."""
    weights = weights_of(rows)
    if len(rows) <= most or weights.sum() <= most:
        return np.arange(len(rows)), rows
    copies = np.ceil(np.minimum(weights, 1e15)).astype(np.int64)
    kept = own_stream(0).binomial(copies, most / weights.sum())
    at = np.flatnonzero(kept)
    return at, replace(rows[at], weights=weights[at] * kept[at] / copies[at])


def typical_log_kappa(posterior: Posterior) -> Array:
    """For a variance, which is linear in 1/κ: that at its mean. Truncation ties κ to η, and so to
    the mean of its log."""
    atoms, probs = posterior.kappa_atoms, posterior.kappa_probs
    if atoms is None or probs is None or posterior.likelihood.lacks_zeros:
        return np.array(posterior.log_kappa_moments[0])
    return np.array(-np.log(probs @ (1 / atoms)))


def _given_kappa(posterior: Posterior, rows: Rows) -> tuple[Array, Array, Array]:
    found = posterior.predictors(rows)
    slopes, away = kappa_slopes(posterior, found), found.log_kappas - posterior.log_kappa_moments[0]
    mean, covariance = moments(replace(found, means=found.means - away[:, None] * slopes[:, None]))
    # The components hide some of log κ's variance in their own.
    hidden = max(kappa_variance(posterior) - found.weights @ away**2, 0) * slopes * slopes[:, None]
    room = np.einsum("iin->in", covariance) / np.maximum(np.einsum("iin->in", hidden), 1e-300)
    return mean, covariance - np.minimum(_MOST_LEVERAGE * room.min(0), 1) * hidden, slopes


def _without_own(posterior: Posterior, rows: Rows, fitted: bool) -> tuple[Array, ...]:
    likelihood, log_kappa = posterior.likelihood, np.array(posterior.log_kappa_moments[:1])
    mean, covariance, slopes = _given_kappa(posterior, rows)
    own = likelihood.sites(
        rows.y, trials_of(rows), mean[:, None], covariance[:, :, None], log_kappa
    )
    scores = gradient = own.gradient[:, 0]
    if kappa_variance(posterior):
        rest = likelihood.saturated(np.array(rows.y), log_kappa.repeat(len(rows)))[1]
        scores = np.vstack([scores, own.value[1, 0] + rest])
    if not fitted:
        return mean, covariance, slopes, scores, np.zeros(len(rows), bool)
    share = np.minimum(weights_of(rows), 1)
    pull = share * np.einsum("ijn,jkn->ikn", covariance, own.precision[:, :, 0])
    leverage = np.sqrt(np.abs(np.einsum("ijn,jin->n", pull, pull)))  # at least its top eigenvalue
    left = np.eye(len(mean))[..., None] - pull / np.maximum(leverage / _MOST_LEVERAGE, 1)
    if len(mean) == 1:
        covariance = covariance / left
    else:
        covariance = np.linalg.solve(left.transpose(2, 0, 1), covariance.T).T
    mean = mean - share * np.einsum("ijn,jn->in", covariance, gradient)
    alone = (pull.trace() > _MOST_LEVERAGE) & bool(rows.groups)
    if alone.any() and any(kind.dependence is None for kind in posterior.layout.groups):
        fresh = _given_kappa(posterior, _in_new_groups(posterior, rows[alone]))
        mean[:, alone], covariance[..., alone], slopes[:, alone] = fresh
    return mean, covariance, slopes, scores, alone


def _from_neighbours(
    posterior: Posterior, rows: Rows, alone: Array, mean: Array, covariance: Array, slopes: Array
) -> None:
    """Rewrites the rows that alone fix their time's or area's effect, given the other effects."""
    every: list[Codes] = [np.arange(kind.n_levels) for kind in posterior.layout.groups]
    drawn = posterior.draw(_NEIGHBOUR_DRAWS, np.random.default_rng(0), every)
    own = OwnEffects(posterior, drawn, rows)
    chosen = np.flatnonzero(alone & own.rows_with_one)
    for stretch, block in blocks(rows[chosen], _NEIGHBOUR_DRAWS):
        (shifts, variances), at = own.given_the_rest(block), chosen[stretch]
        centres = drawn.linear(block)[0] + shifts
        covariance[0, :, at] = covariance[:, 0, at] = slopes[0, at] = 0
        mean[0, at], covariance[0, 0, at] = centres.mean(0), centres.var(0) + variances.mean(0)


def _in_new_groups(posterior: Posterior, rows: Rows) -> Rows:
    """A row that nearly fixes its own group's effect leaves, once gone, an unseen group."""
    kinds, groups = posterior.layout.groups, []
    most = max((kind.n_levels for kind in kinds if kind.dependence is None), default=0)
    for group, kind in zip(rows.groups, kinds, strict=True):
        is_finest = kind.dependence is None and kind.n_levels == most
        groups.append(replace(group, codes=np.full(len(rows), most)) if is_finest else group)
    return replace(rows, groups=tuple(groups))
