"""The log probability of counts whose predictors are uncertain."""

from itertools import product
from typing import Any

import numpy as np
from scipy.special import logsumexp, roots_hermitenorm

from countvi.arrays import Array
from countvi.data.table import describe_missing
from countvi.errors import DataError, DataWarning, warn
from countvi.families.likelihood import Likelihood
from countvi.model.rows import Rows
from countvi.numerics.threads import numerics
from countvi.results.fit import Fit, blocks, weights_of

# Gauss-Hermite nodes: about the peak in η, and over each other part, in which a density is flatter.
_NODES, _OTHER_NODES = 15, 7
_STEP, _NEWTON_STEPS = 1e-4, 60
_LONGEST_STEP, _SHRINKAGE = 4.0, 0.9  # ever shorter steps cannot cycle
_NEAR_PEAK = 0.2  # sds
_TINY = 1e-14


def log_density(
    likelihood: Likelihood,
    rows: Rows,
    predictors: Array,
    log_kappa: Array,
    variance: Array | None = None,
    start: Array | None = None,
) -> Array:
    """(batch, rows), at predictors of shape (parts, batch, rows).

    With a `variance`, the main predictor is Normal about its value. It is integrated out around
    the integrand's peak, sought from `start`, since a large count leaves a narrow one.
    """
    trials = np.ones(len(rows)) if rows.trials is None else rows.trials
    mean, moved = predictors[0], predictors.copy()

    def at(eta: Array) -> tuple[Array, Array]:
        moved[0] = eta
        value, gradient = likelihood.derivatives(rows.y, trials, moved, log_kappa)
        return value, gradient[0]

    if variance is None or not variance.any():
        return likelihood.log_likelihood(rows.y, trials, predictors, log_kappa)
    variance, peak = np.maximum(variance, _TINY), mean if start is None else start
    for count in range(_NEWTON_STEPS):
        slope = at(peak)[1]
        precision = np.maximum((slope - at(peak + _STEP)[1]) / _STEP, 0) + 1 / variance
        step = (slope - (peak - mean) / variance) / precision
        peak = peak + np.clip(step, *np.array([-1, 1]) * _LONGEST_STEP * _SHRINKAGE**count)
        if not (step**2 * precision > _NEAR_PEAK**2).any():
            break
    width, terms = 1 / np.sqrt(precision), []
    for node, weight in _rule(_NODES):
        eta = peak + node * width
        terms.append(at(eta)[0] - (eta - mean) ** 2 / variance / 2 + node**2 / 2 + np.log(weight))
    largest, partial = np.max(terms, axis=0), at(peak)[0]
    total = np.exp(terms - largest).sum(0) * width / np.sqrt(variance)
    left_out = likelihood.log_likelihood(rows.y, trials, moved, log_kappa) - partial
    return np.asarray(largest + np.log(total) + left_out)


def score(fit: Fit, data: Any, random_effects: Any, extras: dict[str, Any]) -> float:
    encoded = fit.design.encode(data, response=True, random_effects=random_effects, **extras)
    if encoded.n_dropped:
        warn(describe_missing(encoded.dropped, encoded.n_dropped, "drop"), DataWarning)
    if not encoded.rows.total:
        raise DataError("The data has no complete rows to score.")
    with numerics():
        each = [_predictive(fit, rows) for _, rows in blocks(encoded.rows, 2_000)]
    return float(np.average(np.concatenate(each), weights=weights_of(encoded.rows)))


def _predictive(fit: Fit, rows: Rows) -> Array:
    """The other parts are set to their nodes in turn, and the main one is conditioned on them."""
    joint, terms = fit.posterior.predictors(rows), []
    covariances, moves = joint.covariances, []
    for part in range(1, len(joint.means)):
        moves.append(covariances[part] / np.sqrt(np.maximum(covariances[part, part], _TINY)))
        covariances = covariances - moves[-1][:, None] * moves[-1]
    for nodes in product(*(_rule(_OTHER_NODES if move.any() else 1) for move in moves)):
        means = joint.means + sum(move * x for move, (x, _) in zip(moves, nodes, strict=True))
        weights = joint.weights * np.prod([weight for _, weight in nodes])
        each = log_density(
            fit.posterior.likelihood, rows, means, joint.log_kappas, covariances[0, 0]
        )
        terms.append(each + np.log(weights)[:, None])
    return np.asarray(logsumexp(np.vstack(terms), axis=0))


def _rule(count: int) -> list[tuple[float, float]]:
    nodes, weights = roots_hermitenorm(count)
    return list(zip(nodes, weights / weights.sum(), strict=True))
