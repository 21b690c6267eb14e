"""Checks of the model against its training rows. Each gives a sentence with a remedy, or none."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtr, chdtrc, ndtr

from countvi.arrays import Array
from countvi.data.notes import listed
from countvi.design import Smooth
from countvi.model.rows import Rows
from countvi.posterior.posterior import Posterior
from countvi.results.counts import kappa_table, mean_of
from countvi.results.diagnostics.holdout import Holdout, mean_alpha, thinned
from countvi.results.estimates import edf
from countvi.results.fit import Fit, weights_of
from countvi.terms.limits import room_to_grow

MOST_ROWS = 20_000
ZEROS_LEVEL = 0.01
PATTERN_LEVEL = 0.001
# A curve that uses most of its basis needs less evidence of a pattern.
_CROWDED, _CROWDED_LEVEL = 0.85, 0.05
_FEWEST_OBSERVATIONS = 20
_OBSERVATIONS_A_CELL = 5
_LEAST_EXCESS_OF_ZEROS = 0.02
_LEAST_DISPERSION, _DISPERSION_SCORE = 1.1, 3.0
UNDERDISPERSION_LEVEL = 0.001
_MOST_DISPERSION = 0.9  # nearer to 1, intervals are within 5% of the right width
_VAGUE = 0.25  # past this variance of η, the mean of exp(η) rests on a tail that is unsure


def row_checks(fit: Fit) -> Iterator[str]:
    training, posterior, rows = fit.training, fit.posterior, fit.own_rows().rows
    if training.nobs < _FEWEST_OBSERVATIONS:
        yield from _no_overdispersion(fit, rows)
        return
    at, sample = thinned(rows, MOST_ROWS)
    holdout = Holdout.of(posterior, sample, fitted=True)
    yield from list(_underdispersion(holdout)) or _no_overdispersion(fit, sample)
    yield from _overdispersion(holdout)
    yield from _excess_zeros(holdout)
    if smooths := training.design.smooths:
        residuals = holdout.uniform(np.random.default_rng(0), weights_of(sample)) - 0.5
        used = edf(fit).to_dict()
        for smooth in smooths:
            values = [column[at] for column in training.smooth_values[smooth.name]]
            room = room_to_grow(training.design.layout, len(smooth.curves))
            yield from _small_basis(smooth, values, residuals, weights_of(sample), used, room)


def checks_without_rows(fit: Fit) -> Iterator[str]:
    yield from _no_overdispersion(fit, None)
    yield (
        "The checks of zeros, of underdispersion and of k were skipped, since these results hold "
        "no rows. Call plot_diagnostics(data) on a sample."
    )


def _no_overdispersion(fit: Fit, rows: Rows | None) -> Iterator[str]:
    if not _kappa_is_unbounded(fit.posterior, fit.nobs, rows):
        return
    beyond = " beyond what the random effects absorb" * bool(fit.design.groupings)
    finding = f"show no clear overdispersion{beyond}, and kappa's prior sets its upper end"
    if rows is None:
        yield f"The counts {finding}. If they vary less than Poisson, intervals are too wide."
    else:
        yield (
            f"The counts are compatible with Poisson: they {finding}. The other estimates stand as "
            "they are."
        )


def _underdispersion(holdout: Holdout) -> Iterator[str]:
    """Each row's squared error, against the variance that a Poisson count would have."""
    spread = np.minimum(holdout.variance, _VAGUE)
    mean, y = np.exp(np.clip(holdout.mean + spread / 2, -200, 200)), holdout.rows.y
    unsure = mean**2 * np.expm1(spread)
    # A row tells about the noise only if that outweighs the doubt about its mean.
    weights = weights_of(holdout.rows) * ((spread < _VAGUE) & (unsure < mean))
    if (count := weights.sum()) < _FEWEST_OBSERVATIONS / 2:
        return
    # Taking y for the Poisson variance, and not its mean, keeps rare events from deciding it.
    ratio = max(1 + weights @ (((y - mean) ** 2 - y - unsure) / (mean + unsure)) / count, 0)
    if ratio < _MOST_DISPERSION and chdtr(count, count * ratio) < UNDERDISPERSION_LEVEL:
        yield (
            f"The counts are underdispersed: they have about {ratio:.2f} times the variance of "
            "Poisson counts, which is the least that this family allows, so its intervals are too "
            "wide. Use family='compois'."
        )


def _kappa_is_unbounded(posterior: Posterior, nobs: float, rows: Rows | None) -> bool:
    """Whether the extra variance, mean / κ, may well be too small to detect, or below 1%."""
    if len(kappa_table(posterior)[0]) == 1:
        return False
    mean = root_square = posterior.layout.mean_count
    if rows is not None:
        squares = mean_of(2 * posterior.linear_mean(rows)[0])
        root_square = np.sqrt(np.average(squares, weights=weights_of(rows)))
    # The first is half the standard error of an estimate of 1 / κ from Poisson counts.
    negligible = max(np.sqrt(0.5 / nobs) / root_square, 0.01 / mean)
    return bool(kappa_table(posterior)[1] @ (1 / kappa_table(posterior)[0] < negligible) > 0.05)


def _overdispersion(holdout: Holdout) -> Iterator[str]:
    """Dean and Lawless's score test of the Poisson family."""
    if holdout.posterior.likelihood.family.name != "poisson":
        return
    y, weights = holdout.rows.y, weights_of(holdout.rows)
    mean = mean_of(holdout.posterior.linear_mean(holdout.rows)[0])
    excess = weights @ ((y - mean) ** 2 - y)
    ratio = 1 + excess / (weights @ mean)
    if excess > _DISPERSION_SCORE * np.sqrt(2 * weights @ mean**2) and ratio > _LEAST_DISPERSION:
        yield (
            f"The counts have about {ratio:,.1f} times the variance that the Poisson family "
            "allows, so its intervals are too narrow. Use family='negbin'."
        )


def _excess_zeros(holdout: Holdout) -> Iterator[str]:
    """Tests the mean of (is zero - chance of zero), after regressing out the fitted scores.

    Fitting the means and κ absorbs much of that mean's variance, and of any true excess.
    """
    y, weights, chance = holdout.rows.y, weights_of(holdout.rows), holdout.cdf(0.0)
    observed, expected = (np.average(zero, weights=weights) for zero in (y == 0, chance))
    if observed - expected <= _LEAST_EXCESS_OF_ZEROS * min(expected, 1 - expected):
        return
    scores = [*holdout.scores, chance * _scaled_error(holdout)]
    if _chance_of_mean((y == 0) - chance, np.array(scores), weights) < ZEROS_LEVEL:
        overdispersed = "family='negbin', " * (
            holdout.posterior.likelihood.family.name == "poisson"
        )
        yield (
            f"There are more zeros than the model predicts: {100 * observed:.3g}% of the counts, "
            f"against {100 * expected:.3g}%. Try {overdispersed}a predictor or a random effect "
            "that explains them, or drop rows where no count was possible. Otherwise the data "
            "needs a zero-inflated or hurdle model, which countvi doesn't fit."
        )


def _scaled_error(holdout: Holdout) -> Array:
    """(y - mean) × mean / variance. Times the chance of zero, it is how the zero tracks y."""
    spread, alpha = np.minimum(holdout.variance, 100), mean_alpha(holdout.posterior)
    mean = np.exp(np.minimum(holdout.mean + spread / 2, 200))
    return (holdout.rows.y - mean) / (1 + mean * ((1 + alpha) * np.exp(spread) - 1))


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
    if count < 2 or np.unique(axes, axis=1).shape[1] <= k + 1:
        return 1.0
    cells, side = np.zeros(len(weights), np.intp), round(count ** (1 / len(axes)))
    for axis in axes:
        levels = np.arange(1, side) / side
        edges = np.quantile(axis, levels, weights=weights, method="inverted_cdf")
        cells = cells * side + np.searchsorted(edges, axis)
    sums, squares = (np.bincount(cells, weights * residuals**power) for power in (1, 2))
    used = squares > 0
    return float(chdtrc(max(used.sum(), 1), (sums[used] ** 2 / squares[used]).sum()))
