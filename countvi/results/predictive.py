"""From the posterior of rows' predictors to that of a new count, and of its mean."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtri

from countvi.arrays import Array, chunks
from countvi.families.likelihood import Likelihood
from countvi.families.logistic import logistic_moments
from countvi.families.uncertain_counts import CountMixture, noise_variance
from countvi.model.rows import Rows
from countvi.numerics.compiler import inlined, kernel
from countvi.numerics.sobol import normal_scores
from countvi.posterior.marginals import Predictors
from countvi.posterior.posterior import Posterior
from countvi.posterior.sampled import Sampled

# Components of a row are merged where they share a cell of this size: in the log of their
# variance on the link's scale, and in their mean, measured in sds. Cells count from the middle.
_SPREAD_STEP, _SPREAD_CELLS = 0.25, 48
_MEAN_STEP, _MEAN_CELLS = 0.7, 2
_KAPPA_SCORES, _KAPPA_WEIGHTS = hermegauss(5)
# Without zeros, the data may fix only a curve of η against log κ. Past this sd of log κ, a few
# Normal components cannot follow it, and draws take their place.
_WIDE_KAPPA, _DRAWS = 0.3, 2048
# Up to this variance, ζ and log κ move the mean as a straight line would. Past it, lattice points
# put the ends of a 95% interval within about 0.05 sd.
_NARROW, _POINTS = 0.01, 1024
_STEP = 1e-4


def trials_of(rows: Rows) -> Array:
    return np.ones(len(rows)) if rows.trials is None else rows.trials


def joint(posterior: Posterior, rows: Rows) -> Predictors:
    """With all of κ's variance between the components: each one splits in two for its own."""
    if posterior.likelihood.lacks_zeros and posterior.log_kappa_moments[1] > _WIDE_KAPPA:
        return posterior.drawn_predictors(rows, _DRAWS)
    found = posterior.predictors(rows)
    weights, slopes = found.weights, kappa_slopes(posterior, found)
    hidden = kappa_variance(posterior) - _variance(weights, found.log_kappas)
    if hidden < 1e-4 or not found.covariances.any():
        return found
    explained = hidden * slopes[:, None, None] * slopes[:, None]
    own = np.einsum("iicn->icn", found.covariances)
    share = np.minimum(own / np.maximum(hidden * slopes[:, None] ** 2, 1e-300), 1).min(0)
    shift, sd = np.sqrt(hidden * share) * slopes[:, None], np.sqrt(hidden)
    return Predictors(
        np.tile(weights / 2, 2),
        np.concatenate([found.means - shift, found.means + shift], axis=1),
        np.tile(found.covariances - share * explained, (2, 1)),
        np.concatenate([found.log_kappas - sd, found.log_kappas + sd]),
    )


def n_components(posterior: Posterior, rows: Rows) -> int:
    """About the most that a row has before they are merged."""
    count = len(joint(posterior, rows).weights)
    return count * len(_KAPPA_SCORES) if posterior.likelihood.dispersion else count


def kappa_variance(posterior: Posterior) -> float:
    """Of log κ."""
    atoms, probs = posterior.kappa_atoms, posterior.kappa_probs
    return 0.0 if atoms is None or probs is None else _variance(probs, np.log(atoms))


def kappa_slopes(posterior: Posterior, found: Predictors) -> Array:
    """Of each predictor on log κ, (parts, rows). Only truncation ties the two closely."""
    variance = _variance(found.weights, found.log_kappas)
    if not posterior.likelihood.lacks_zeros or variance < 1e-12:
        return np.zeros(found.means.shape[::2])
    away = found.log_kappas - found.weights @ found.log_kappas
    return (found.weights * away / variance) @ found.means


def count_mixture(likelihood: Likelihood, found: Predictors, trials: Array) -> CountMixture:
    means, covariances = found.means, found.covariances
    weights, log_kappas = found.weights[:, None], found.log_kappas[:, None]
    if likelihood.dispersion and covariances[-1, -1].any():
        column = covariances[-1] / np.sqrt(np.maximum(covariances[-1, -1], 1e-300))
        means = np.concatenate([means + score * column for score in _KAPPA_SCORES], axis=1)
        covariances = np.tile(covariances - column * column[:, None], (len(_KAPPA_SCORES), 1))
        weights = np.kron(_KAPPA_WEIGHTS[:, None] / _KAPPA_WEIGHTS.sum(), weights)
    log_kappas = np.clip(means[-1], -100, 100) if likelihood.dispersion else log_kappas
    mean, variance = means[0], covariances[0, 0]
    if likelihood.zeros:
        kept, slope, bend = _chance_kept(means[1], covariances[1, 1])
        weights, cross = weights * kept, covariances[0, 1]
        mean, variance = mean + cross * slope, variance + cross * cross * bend
    variance = np.maximum(variance, 0)
    spread = np.log(variance + noise_variance(likelihood.family, mean, log_kappas, trials))
    columns = np.array(np.broadcast_arrays(weights, mean, variance, np.exp(-log_kappas), spread))
    owners, merged = np.empty(mean.size, np.int64), np.empty((4, mean.size))
    count = _merge(columns, np.zeros((4, (2 * _SPREAD_CELLS + 1) * 8)), owners, merged)
    owners, (weights, mean, sd, log_kappas) = owners[:count], merged[:, :count]
    return CountMixture(
        likelihood, len(trials), owners, weights, mean, sd, log_kappas, trials[owners]
    )


def mean_quantiles(posterior: Posterior, rows: Rows, levels: Sequence[float]) -> Array:
    """Of `which="mean"`, with a row for each level."""
    likelihood, trials = posterior.likelihood, trials_of(rows)
    eta = posterior.linear(rows)
    ends = np.array([eta.quantile(level) for level in levels])
    if likelihood.mean_is_conditional:
        return likelihood.family.inverse_link(ends)
    is_sampled = isinstance(posterior, Sampled)
    found = posterior.drawn_predictors(rows, _DRAWS) if is_sampled else joint(posterior, rows)
    (centre, covariance), scores = moments(found), ndtri(levels)[:, None]
    # Along the mean's gradient, with as much of η's skewness as η has a share in it.
    log_kappa, steps = np.array(found.weights @ found.log_kappas), _STEP * np.eye(len(centre))
    moved = centre[:, None] + np.hstack([steps, -steps])[:, :, None]
    up, down = np.split(np.log(likelihood.quantity("mean", trials, moved, log_kappa)), 2)
    direction = np.einsum("ijn,jn->in", covariance, up - down)
    direction /= np.sqrt(((up - down) * direction).sum(0))
    scores = scores + (direction[0] / eta.sd) ** 3 * ((ends - eta.mean) / eta.sd - scores)
    out = likelihood.quantity(
        "mean", trials, centre[:, None] + scores * direction[:, None], log_kappa
    )

    is_narrow = (np.einsum("iin->in", covariance)[1:] < _NARROW).all(0) & np.isfinite(out).all(0)
    is_narrow &= not (likelihood.lacks_zeros and kappa_variance(posterior))
    wide = np.flatnonzero(~is_narrow)
    for at in chunks(len(wide), _POINTS // 8):
        drawn = _means_at_points(likelihood, found, trials, wide[at])
        out[:, wide[at]] = np.quantile(drawn, levels, axis=0, method="hazen")
    return out


def moments(found: Predictors) -> tuple[Array, Array]:
    """Each row's mean (parts, n) and covariance (parts, parts, n)."""
    mean = found.weights @ found.means
    away = found.means - mean[:, None]
    return mean, found.weights @ (found.covariances + away * away[:, None])


def _variance(weights: Array, values: Array) -> float:
    return float(weights @ (values - weights @ values) ** 2)


def _means_at_points(likelihood: Likelihood, found: Predictors, trials: Array, at: Array) -> Array:
    count = len(found.weights) if len(found.weights) > _POINTS else _POINTS
    component = np.searchsorted(np.cumsum(found.weights), (np.arange(count) + 0.5) / count)
    points, left = found.means[..., at][:, component], found.covariances[..., at]
    # The first column orders the points, so that every component gets an even share of the rest.
    scores = normal_scores(1 << (count - 1).bit_length(), len(points) + 1)
    scores = scores[np.argsort(scores[:, 0])[:count], 1:]
    for part in range(len(points)):
        column = left[part] / np.sqrt(np.where(left[part, part] > 0, left[part, part], np.inf))
        points += column[:, component] * scores[:, part, None]
        left = left - column * column[:, None]
    return likelihood.quantity("mean", trials[at], points, found.log_kappas[component])


def _chance_kept(mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The chance of no extra zero under a Normal ζ, and its log's two derivatives in ζ's mean,
    which say how the other predictors shift given that."""
    _, tail, first, second = logistic_moments(*map(np.ascontiguousarray, (mean, variance)))
    kept = np.maximum(np.where(mean > 0, tail, 1 - tail), 1e-100)
    return kept, -first / kept, np.where(mean > 0, second, -second) / kept - (first / kept) ** 2


@kernel
def _merge(columns: Array, cells: Array, owners: Array, out: Array) -> int:
    """From each component's weight, mean, variance, 1/κ and log spread, to the merged ones' weight,
    mean, sd and log κ. Each row on its own, so that its answer doesn't depend on its neighbours."""
    count = 0
    for row in range(columns.shape[2]):
        first, total, centre, typical = count, 0.0, 0.0, 0.0
        for c in range(columns.shape[1]):
            weight = columns[0, c, row]
            total, centre = total + weight, centre + weight * columns[1, c, row]
            typical += weight * columns[4, c, row]
        centre, typical = centre / total, typical / total
        scale = np.exp(-typical / 2) / _MEAN_STEP
        for c in range(columns.shape[1]):
            weight, away = columns[0, c, row], columns[1, c, row] - centre
            if weight > 1e-9 * total:
                cell = 8 * _cell((columns[4, c, row] - typical) / _SPREAD_STEP, _SPREAD_CELLS)
                cell += _cell(away * scale, _MEAN_CELLS)
                if cells[0, cell] == 0:
                    owners[count], count = cell, count + 1
                cells[0, cell] += weight
                cells[1, cell] += weight * away
                cells[2, cell] += weight * (columns[2, c, row] + away * away)
                cells[3, cell] += weight * columns[3, c, row]
        for at in range(first, count):
            cell, owners[at] = owners[at], row
            mass, shift = cells[0, cell], cells[1, cell] / cells[0, cell]
            out[0, at], out[1, at] = mass, centre + shift
            out[2, at] = np.sqrt(max(cells[2, cell] / mass - shift * shift, 0.0))
            out[3, at] = np.log(mass / cells[3, cell])
            cells[0, cell] = cells[1, cell] = cells[2, cell] = cells[3, cell] = 0.0
    return count


@inlined
def _cell(place: float, reach: int) -> int:
    return int((min(place, reach) if place > -reach else -reach) + reach + 0.5)
