"""Checks of whether the counts vary more or less than the family allows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtr, ndtri

from countvi.arrays import Array
from countvi.model.rows import Rows
from countvi.posterior.posterior import Posterior
from countvi.results.diagnostics.holdout import Holdout
from countvi.results.fit import Fit, weights_of
from countvi.results.predictive import trials_of

UNDERDISPERSION_LEVEL = 0.001
_LEAST_DISPERSION, _DISPERSION_SCORE = 1.1, 3.0
_MOST_DISPERSION = 0.9  # nearer to 1, intervals are within 5% of the right width
_VAGUE = 0.25  # past this variance of η, the mean of exp(η) rests on a tail that is unsure
_FEWEST_ROWS = 10


def dispersion_checks(fit: Fit, holdout: Holdout) -> Iterator[str]:
    family = fit.posterior.likelihood.family
    if family.narrower and (ratio := _underdispersion(fit, holdout)) is not None:
        yield (
            f"The counts are underdispersed: they have about {ratio:.2f} times the variance of "
            f"{(family.limit or family).title} counts, which is the least that this family allows, "
            f"so its intervals are too wide. Use family={family.narrower!r}."
        )
    else:
        yield from no_overdispersion(fit, holdout.rows)
    if family.wider and family.has_kappa:
        yield from _kappa_at_floor(fit.posterior)
    elif family.wider and (ratio := _overdispersion(holdout)) is not None:
        yield (
            f"The counts have about {ratio:,.1f} times the variance that the {family.title} family "
            f"allows, so its intervals are too narrow. Use family={family.wider!r}."
        )


def no_overdispersion(fit: Fit, rows: Rows | None) -> Iterator[str]:
    limit = fit.posterior.likelihood.family.limit
    if limit is None or not _kappa_is_unbounded(fit.posterior, fit.nobs, rows):
        return
    beyond = " beyond what the random effects absorb" * bool(fit.design.groupings)
    finding = f"show no clear overdispersion{beyond}, and kappa's prior sets its upper end"
    if rows is None:
        yield f"The counts {finding}. If they vary less than {limit.title}, intervals are too wide."
    else:
        yield (
            f"The counts are compatible with {limit.title}: they {finding}. The other estimates "
            "stand as they are."
        )


def _kappa_at_floor(posterior: Posterior) -> Iterator[str]:
    """Whether κ is most likely a tenth or less of where the variance stops growing."""
    family, atoms, probs = posterior.likelihood.family, posterior.kappa_atoms, posterior.kappa_probs
    if atoms is None or probs is None or len(atoms) == 1:
        return
    mean, one = np.array(posterior.layout.mean_count), np.array(1.0)
    above, here = (family.rough_dispersion(mean, np.log(x * atoms), one) for x in (10, 1))
    if probs @ (above >= here) > 0.5:
        yield (
            f"kappa is near 0, so the counts vary as much as the {family.title} family allows. If "
            f"they vary more, its intervals are too narrow. Use family={family.wider!r}."
        )


def _kappa_is_unbounded(posterior: Posterior, nobs: float, rows: Rows | None) -> bool:
    """Whether the extra variance may well be too small to detect, or below 1%."""
    family, atoms, probs = posterior.likelihood.family, posterior.kappa_atoms, posterior.kappa_probs
    if atoms is None or probs is None or len(atoms) == 1 or (rows is None and family.has_trials):
        return False
    mean = np.array(posterior.layout.mean_count)
    root_square, trials = mean, np.array(1.0)
    if rows is not None:
        with np.errstate(over="ignore"):
            squares = [
                family.inverse_link(posterior.linear_mean(rows)[0]) ** 2,
                trials_of(rows) ** 2,
            ]
        root_square, trials = np.sqrt(np.average(squares, axis=1, weights=weights_of(rows)))
    large, usual = (
        family.rough_dispersion(x, np.log(atoms), trials) - 1 for x in (root_square, mean)
    )
    # The first is half the standard error of an estimate of it from counts that have none.
    return bool(probs @ ((large < np.sqrt(0.5 / nobs)) | (usual < 0.01)) > 0.05)


def _underdispersion(fit: Fit, holdout: Holdout) -> float | None:
    """Each row's squared error, against the variance that a Poisson count would have."""
    posterior, rows = holdout.posterior, holdout.rows
    if not posterior.likelihood.mean_is_conditional:
        if posterior.likelihood.family.has_kappa and not _kappa_is_unbounded(
            posterior, fit.nobs, rows
        ):
            return None
        ratio, score = _pearson_test(posterior, rows, holdout.mean)
        return ratio if ratio < _MOST_DISPERSION and score < ndtri(UNDERDISPERSION_LEVEL) else None
    spread = np.minimum(holdout.covariance[0, 0], _VAGUE)
    mean, y = np.exp(np.clip(holdout.mean[0] + spread / 2, -200, 200)), rows.y
    unsure = mean**2 * np.expm1(spread)
    # A row tells about the noise only if that outweighs the doubt about its mean.
    weights = weights_of(rows) * ((spread < _VAGUE) & (unsure < mean))
    if (count := weights.sum()) < _FEWEST_ROWS:
        return None
    # Taking y for the Poisson variance, and not its mean, keeps rare events from deciding it.
    ratio = max(1 + weights @ (((y - mean) ** 2 - y - unsure) / (mean + unsure)) / count, 0)
    is_clear = chdtr(count, count * ratio) < UNDERDISPERSION_LEVEL
    return ratio if ratio < _MOST_DISPERSION and is_clear else None


def _overdispersion(holdout: Holdout) -> float | None:
    posterior, rows = holdout.posterior, holdout.rows
    likelihood, fitted = posterior.likelihood, posterior.linear_mean(rows)
    if likelihood.mean_is_conditional and not likelihood.family.has_trials:
        # Dean and Lawless's score test.
        mean, weights = likelihood.family.inverse_link(fitted[0]), weights_of(rows)
        excess = weights @ ((rows.y - mean) ** 2 - rows.y)
        ratio, score = 1 + excess / (weights @ mean), excess / np.sqrt(2 * weights @ mean**2)
    else:
        ratio, score = _pearson_test(posterior, rows, fitted)
    return ratio if score > _DISPERSION_SCORE and ratio > _LEAST_DISPERSION else None


def _pearson_test(posterior: Posterior, rows: Rows, predictors: Array) -> tuple[float, float]:
    """The mean squared Pearson residual, and its Normal score. Where zeros have a model of their
    own, it is of the positive counts, which are a truncated sample whatever that model is."""
    likelihood, trials, weights = posterior.likelihood, trials_of(rows), weights_of(rows)
    if likelihood.zeros:
        likelihood, weights = (
            replace(likelihood, zeros=None, truncated=True),
            weights * (rows.y > 0),
        )
    if likelihood.family.has_trials:  # two outcomes have no choice of variance
        weights = weights * (trials > 1 + likelihood.truncated)
    given = trials, predictors, np.array(posterior.log_kappa_moments[0])
    variance = np.maximum(likelihood.variance(*given), 1e-100)
    squares = (rows.y - likelihood.expected_count(*given)) ** 2 / variance
    precisions = weights / (2 + 1 / variance)  # of such a square, for a Poisson count
    if 2 * (total := precisions.sum()) < _FEWEST_ROWS:
        return 1.0, 0.0
    ratio = float(precisions @ squares / total)
    return ratio, (ratio - 1) * np.sqrt(total)
