"""The notes under the summary's tables."""

from collections.abc import Iterator

from countvi.results.diagnostics.checks import compatible_with_poisson, row_checks
from countvi.results.fit import Fit, once


@once
def notes(fit: Fit) -> tuple[str, ...]:
    return *fit.posterior.record.warnings, *fit.training.notes, *_findings(fit)


def _findings(fit: Fit) -> Iterator[str]:
    rows = fit.own_rows().rows if fit.has_rows else None
    if fit.posterior.method == "convex":
        yield (
            "The intervals of method='convex' run narrow: a 95% interval may cover as little "
            "as 80%. Report those of method='refined'."
        )
    if compatible_with_poisson(fit.posterior, fit.nobs, rows):
        yield (
            "The counts are compatible with Poisson: they show no clear overdispersion"
            f"{' beyond what the random effects absorb' * bool(fit.design.groupings)}, and "
            "the upper end of kappa is set by its prior. The other estimates stand as they are."
        )
    if rows is None:
        yield (
            "The checks of zeros and of k were skipped, since these results hold no rows. "
            "Call plot_diagnostics(data) on a sample."
        )
    else:
        yield from row_checks(fit.training, fit.posterior, rows)
    if fit.design.smooth_lines:
        yield (
            "The lines of smooths are parts of curves and not effects. Like the intercept, "
            "they start where the smoothed variable is 0. Read the curves with plot_smooths(), "
            "smooth() or smooth_difference()."
        )
    yield "P(sign) is the posterior probability that an effect has its more probable sign."
