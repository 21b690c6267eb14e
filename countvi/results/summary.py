"""The summary, and the notes under its tables."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

from countvi.results.arguments import check_flag, tails
from countvi.results.checks import compatible_with_poisson, row_checks
from countvi.results.estimates import Estimates

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class Summaries(Estimates):
    """The part of `Results` that sums it up."""

    def summary(self, alpha: float = 0.05, *, rate_ratios: bool = False) -> "Summary":
        """Tables of the posterior, with notes on whatever deserves a look.

        The notes repeat the fit's warnings, and add checks of the training rows: for too many
        zeros, for a smooth whose k is too small, and for overdispersion under the Poisson family.

        Parameters
        ----------
        alpha
            The posterior probability outside each interval.
        rate_ratios
            Whether to show the exponentials of the fixed effects' means and intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        from countvi.results.report import report

        tails(alpha)
        check_flag("rate_ratios", rate_ratios)
        return report(self, alpha, rate_ratios, list(self._notes))

    @cached_property
    def _notes(self) -> tuple[str, ...]:
        return *self.convergence.warnings, *self._training.notes, *self._findings()

    def _findings(self) -> Iterator[str]:
        rows = self._own_rows().rows if self._has_rows else None
        if self.method == "convex":
            yield (
                "The intervals of method='convex' run narrow: a 95% interval may cover as little "
                "as 80%. Report those of method='refined'."
            )
        if compatible_with_poisson(self._posterior, self.nobs, rows):
            yield (
                "The counts are compatible with Poisson: they show no clear overdispersion"
                f"{' beyond what the random effects absorb' * bool(self._design.groupings)}, and "
                "the upper end of kappa is set by its prior. The other estimates stand as they are."
            )
        if rows is None:
            yield (
                "The checks of zeros and of k were skipped, since these results hold no rows. "
                "Call plot_diagnostics(data) on a sample."
            )
        else:
            yield from row_checks(self._training, self._posterior, rows)
        if self._design.smooth_lines:
            yield (
                "The lines of smooths are parts of curves and not effects. Like the intercept, "
                "they start where the smoothed variable is 0. Read the curves with plot_smooths(), "
                "smooth() or smooth_difference()."
            )
        yield "P(sign) is the posterior probability that an effect has its more probable sign."
