"""Checks of the model against its training rows. Each gives a sentence with a remedy, or none."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc, expit, ndtr

from countvi.arrays import Array
from countvi.data.notes import listed
from countvi.design import Smooth
from countvi.results.diagnostics.dispersion import dispersion_checks, no_overdispersion
from countvi.results.diagnostics.holdout import Holdout, own_stream, subsample, typical_log_kappa
from countvi.results.estimates import edf
from countvi.results.fit import Fit, weights_of
from countvi.results.predictive import trials_of
from countvi.terms.limits import room_to_grow

MOST_ROWS = 20_000
ZEROS_LEVEL = 0.01
PATTERN_LEVEL = 0.001
# A curve that uses most of its basis needs less evidence of a pattern.
_CROWDED, _CROWDED_LEVEL = 0.85, 0.05
_FEWEST_OBSERVATIONS = 20
_OBSERVATIONS_A_CELL = 5
_LEAST_EXCESS_OF_ZEROS = 0.02


def row_checks(fit: Fit) -> Iterator[str]:
    training, posterior, rows = fit.training, fit.posterior, fit.own_rows().rows
    if training.nobs < _FEWEST_OBSERVATIONS:
        yield from no_overdispersion(fit, rows)
        return
    at, sample = subsample(rows, MOST_ROWS)
    holdout = Holdout.of(posterior, sample, fitted=True)
    yield from dispersion_checks(fit, holdout)
    yield from _zeros(holdout)
    if smooths := training.design.smooths:
        residuals = holdout.scores  # each part has its own, so that one misfit blames one part
        if len(posterior.layout.parts) == 1:
            residuals = holdout.uniform(own_stream(0), weights_of(sample))[None] - 0.5
        used = edf(fit).to_dict()
        for smooth in smooths:
            values = [column[at] for column in training.smooth_values[smooth.name]]
            room = room_to_grow(training.design.layout, len(smooth.curves))
            yield from _small_basis(
                smooth, values, residuals[smooth.part], weights_of(sample), used, room
            )


def checks_without_rows(fit: Fit) -> Iterator[str]:
    yield from no_overdispersion(fit, None)
    yield (
        "The checks of zeros, of underdispersion and of k were skipped, since these results hold "
        "no rows. Call plot_diagnostics(data) on a sample."
    )


def _zeros(holdout: Holdout) -> Iterator[str]:
    """Tests the mean of (is zero - chance of zero), after regressing out the fitted scores.

    Fitting the means and κ absorbs much of that mean's variance, and of any true excess.
    """
    likelihood, rows = holdout.posterior.likelihood, holdout.rows
    family = likelihood.family
    if (
        likelihood.zeros
        or likelihood.truncated
        or (family.has_trials and trials_of(rows).max() < 2)
    ):
        return
    y, weights, chance = rows.y, weights_of(rows), holdout.cdf(0.0)
    observed, expected = (np.average(zero, weights=weights) for zero in (y == 0, chance))
    if not observed and expected > max(_LEAST_EXCESS_OF_ZEROS, -np.log(PATTERN_LEVEL) / rows.total):
        yield (
            f"No count is zero, where the model predicts {100 * expected:.3g}% of zeros. If zeros "
            "cannot be seen, use truncated=True."
        )
    if observed - expected <= _LEAST_EXCESS_OF_ZEROS * min(expected, 1 - expected):
        return
    scores = [*holdout.scores, chance * _scaled_error(holdout)]
    if _chance_of_mean((y == 0) - chance, np.array(scores), weights) < ZEROS_LEVEL:
        wider = f"family={family.wider!r}, or " if family.wider and not family.has_kappa else ""
        yield (
            f"There are more zeros than the model predicts: {100 * observed:.3g}% of the counts, "
            f"against {100 * expected:.3g}%. Try {wider}zi='~ 1' if some rows could have no count "
            "at all, or hurdle='~ .' if zeros have causes of their own. A missing predictor or "
            "random effect can also do this."
        )


def _scaled_error(holdout: Holdout) -> Array:
    """(y - mean) × mean / variance. Times the chance of zero, it is how the zero tracks y."""
    family, trials = holdout.posterior.likelihood.family, trials_of(holdout.rows)
    eta, spread = holdout.mean[0], np.minimum(holdout.covariance[0, 0], 100)
    mean = np.exp(np.minimum(eta + spread / 2, 200))
    if family.link == "logit":
        mean = trials * expit(eta / np.sqrt(1 + np.pi * spread / 8))
    log_kappa = typical_log_kappa(holdout.posterior)
    log_kappa = holdout.mean[-1] if holdout.posterior.likelihood.dispersion else log_kappa
    own = family.rough_dispersion(mean * np.exp(spread), log_kappa, trials)
    return (holdout.rows.y - mean) / (own + mean * np.expm1(spread))


def _chance_of_mean(values: Array, scores: Array, weights: Array) -> float:
    """The one-sided p-value of the intercept, where the regressors' true means are zero."""
    root = np.sqrt(weights)
    columns = np.column_stack([root, (scores * root).T])
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    slopes = np.linalg.lstsq(columns[:, 1:], values * root)[0]
    left = values * root - columns[:, 1:] @ slopes
    return float(ndtr(-(root @ left) / max(np.linalg.norm(left), 1e-300)))


def _small_basis(
    smooth: Smooth,
    values: list[Array],
    residuals: Array,
    weights: Array,
    used: dict[str, float],
    room: int,
) -> Iterator[str]:
    """Tests for a pattern in the residuals along each curve."""
    axes, found = np.array(values[: len(smooth.variables)]), []
    for at, period in enumerate(smooth.periods):
        axes[at] = axes[at] if period is None else np.round(axes[at] / period % 1, 7) % 1
    if smooth.by is not None and smooth.by_levels is None:
        residuals = residuals * values[-1]
    codes = np.zeros(len(weights), int) if smooth.by_levels is None else values[-1]
    ends = np.bincount(codes, minlength=len(smooth.curves)).cumsum()
    by_curve = np.split(codes.argsort(kind="stable"), ends[:-1])
    for own, curve in zip(by_curve, smooth.curves, strict=True):
        bends = used[curve.name] - curve.n_unpenalised + (smooth.by_levels is not None)
        level = _CROWDED_LEVEL if bends > _CROWDED * smooth.k else PATTERN_LEVEL
        chance = _chance_of_pattern(axes[:, own], residuals[own], weights[own], smooth.k)
        if chance < level / len(smooth.curves):
            found.append(curve.name)
    if found:
        larger = (k := smooth.larger_k(room)) and f"Fit again with k={k}. If the edf doesn't grow"
        yield (
            f"k={smooth.k_text} may be too small for {listed(found)}: the residuals still follow "
            f"{' and '.join(smooth.variables)}. {larger or 'As k cannot grow'}, "
            "look for a missing term, such as a random effect."
        )


def _chance_of_pattern(axes: Array, residuals: Array, weights: Array, k: int) -> float:
    """The p-value of differences between the residuals of narrow cells."""
    count = int(min(max(40, 3 * k), weights.sum() // _OBSERVATIONS_A_CELL))
    # With no more distinct values than the basis has columns, a larger k would change nothing.
    distinct = np.unique(axes) if len(axes) == 1 else np.unique(axes.T, axis=0)
    if count < 2 or len(distinct) <= k + 1:
        return 1.0
    cells, side = np.zeros(len(weights), np.intp), round(count ** (1 / len(axes)))
    for axis in axes:
        levels = np.arange(1, side) / side
        edges = np.quantile(axis, levels, weights=weights, method="inverted_cdf")
        cells = cells * side + np.searchsorted(edges, axis)
    sums, squares = (np.bincount(cells, weights * residuals**power) for power in (1, 2))
    used = squares > 0
    return float(chdtrc(max(used.sum(), 1), (sums[used] ** 2 / squares[used]).sum()))
