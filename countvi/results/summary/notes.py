"""The notes under the summary's tables."""

from collections.abc import Iterator

import numpy as np

from countvi.arrays import Array
from countvi.data.notes import listed
from countvi.linalg.structure import FEW_EVENTS, events_by_level
from countvi.penalties.far_rows import sds_for_middle_rows
from countvi.penalties.fixed import in_conflict, is_felt
from countvi.results.diagnostics.checks import checks_without_rows, row_checks
from countvi.results.fit import Fit, once


@once
def notes(fit: Fit) -> tuple[str, ...]:
    return *fit.posterior.record.warnings, *fit.training.notes, *_findings(fit)


def _findings(fit: Fit) -> Iterator[str]:
    if fit.posterior.method == "convex":
        yield (
            "The intervals of method='convex' run narrow: a 95% interval may cover as little "
            "as 80%. Report those of method='refined'."
        )
    yield from row_checks(fit) if fit.has_rows else checks_without_rows(fit)
    yield from _held_by_prior(fit)
    yield from _symmetric_levels(fit)
    if fit.design.smooth_lines:
        yield (
            "The lines and penalties of smooths are parts of curves and not effects, and a line "
            "starts where its variable is 0. A centred intercept has the smooths at their average. "
            "Read the curves with plot_smooths() or means()."
        )
    flat = " p (flat) is the p-value of a Wald test that a smooth has no effect."
    yield (
        "Intervals are central credible intervals. P(sign) is the posterior probability that an "
        f"effect has its more probable sign.{flat if fit.design.smooths else ''}"
    )


def _held_by_prior(fit: Fit) -> Iterator[str]:
    layout, prior, effects = fit.design.layout, fit.posterior.prior.fixed, fit.posterior.fixed()
    given = effects.mean - layout.to_beta @ prior.mean, effects.sd, prior.default_sds
    slopes, names = prior.is_default & layout.is_slope, np.array(layout.fixed_names)
    held, far = slopes & in_conflict(*given), _far_rows(fit, slopes, is_felt(*given))
    if fit.posterior.prior.extra_sds is None:
        held |= far
    if held.any():
        yield (
            f"The default prior holds back {listed(names[held].tolist())}: the data would take the "
            "effect further, as they do where predictors separate the outcomes. Set a prior that "
            "you can defend, with Priors(coefficients=) or Priors(sigma_beta=)."
        )
    if far.any():
        yield (
            f"A few rows lie far from the rest in {listed(names[far].tolist())}. Check that their "
            "values are not codes for missing, and whether a log suits the variable better. They "
            "can decide a slope's sign, and then its interval needs method='exact'."
        )


def _far_rows(fit: Fit, slopes: Array, felt: Array) -> Array:
    """Among the slopes whose prior has been widened, or still moves them."""
    layout, prior = fit.design.layout, fit.posterior.prior
    if prior.extra_sds is None:  # a curve makes up for its line
        slopes = slopes & felt & ~np.isin(layout.fixed_names, list(fit.design.smooth_lines))
    else:
        slopes = slopes & (prior.extra_sds > 0)
    if not (slopes.any() and fit.has_rows):
        return np.zeros_like(slopes)
    return slopes & (sds_for_middle_rows(layout, prior.fixed, fit.own_rows().rows, slopes) > 0)


def _symmetric_levels(fit: Fit) -> Iterator[str]:
    layout, sparse = fit.design.layout, fit.posterior.prior.structure.sparsity.runs
    runs = [run for run in sparse if run < len(layout.bands)]
    bent = len(fit.posterior.prior.structure.skewable) == layout.n_dense
    if fit.posterior.method != "refined" or bent or not fit.has_rows:
        return
    if events_by_level(layout, runs, fit.own_rows().rows).min() < FEW_EVENTS:
        yield (
            f"Some levels of by= have fewer than {FEW_EVENTS} events. Among so many levels, their "
            "curves are not corrected for skewness, so the lower limits can be too high. Use "
            "method='exact', or share a variance with random curves: (s(x) | g)."
        )
