"""The plots' public calls. Each returns its figure, and none shows it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from countvi.errors import DataError
from countvi.results.arguments import Seed, check_choice, check_flag, tails, unknown
from countvi.results.curves import Term
from countvi.results.estimates import Estimates
from countvi.results.fitted import weights_of
from countvi.results.smooths import Smooths

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plots(Estimates, Smooths):
    """The part of `Results` that draws."""

    def plot_smooths(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        which: str = "linear",
        alpha: float = 0.05,
        rug: bool = True,
        residuals: bool = False,
        together: bool | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Plot smooths with their bands, and surfaces as maps.

        Parameters
        ----------
        terms
            The names of smooths or of single curves. By default, every smooth.
        which, alpha
            As in `smooth`: ``"linear"`` is the scale of the link, and ``"mean"`` of the response.
        rug
            Whether to mark the training rows, where the results hold them.
        residuals
            Whether to add partial residuals, to all but surfaces and varying coefficients.
        together
            Whether the levels of a ``by=`` share a panel. By default they do, unless they number
            from 7 to 30.
        ax
            Axes to draw on, one for each panel. By default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from countvi.results.drawing.smooths import SmoothPlot

        check_choice("which", which, ("linear", "mean"))
        check_flag("rug", rug)
        check_flag("residuals", residuals)
        if together is not None:
            check_flag("together", together)
        tails(alpha)
        known = [smooth.name for smooth in self._design.smooths]
        chosen = [Term.named(self._design, name) for name in _chosen(terms, known, "smooths")]
        if residuals:
            self._own_rows("Leave out residuals=True.")
        plot = SmoothPlot(self, which == "mean", alpha, rug and self._has_rows, residuals)
        return plot.draw(chosen, together, ax)

    def plot_random_effects(
        self, factors: str | Sequence[str] | None = None, *, ax: Any = None
    ) -> "Figure":
        """Plot each effect's levels in order, with 95% intervals: a caterpillar plot.

        Parameters
        ----------
        factors
            The names of grouping factors. By default, all of them.
        ax
            Axes to draw on, one for each effect. By default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from countvi.results.drawing.parameters import caterpillars

        frames = self.random_effects
        names = _chosen(factors, list(frames), "random effects")
        for name in names:
            if name not in frames:
                raise unknown("grouping factor", name, frames)
        return caterpillars({name: frames[name] for name in names}, ax)

    def plot_kappa(self, *, ax: Any = None) -> "Figure":
        """Plot the posterior probability of each value of κ.

        Parameters
        ----------
        ax
            Axes to draw on. By default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from countvi.results.drawing.parameters import kappa

        if self.family == "poisson":
            raise ValueError("The Poisson family has no κ to plot. Fit with family='negbin'.")
        return kappa(self.kappa_pmf, ax)

    def plot_diagnostics(
        self,
        data: Any = None,
        *,
        seed: Seed = 0,
        offset: Any = None,
        exposure: Any = None,
        ax: Any = None,
    ) -> "Figure":
        """Plot quantile residuals, against Normal quantiles and the fit, and a hanging rootogram.

        Rows count as often as their weights say. Past 5,000 observations, a sample is drawn.

        Parameters
        ----------
        data, seed, offset, exposure
            As in `quantile_residuals`.
        ax
            Three Axes to draw on. By default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from countvi.results.drawing.diagnostics import diagnostics

        rows = self._target(data, offset, exposure, response=True).rows
        if not weights_of(rows).sum():
            raise DataError("The data has no complete rows to plot.")
        rng = np.random.default_rng(seed)
        return diagnostics(self._posterior, rows, data is None, self._design.response, rng, ax)


def _chosen(given: str | Sequence[str] | None, known: list[str], kind: str) -> list[str]:
    names = known if given is None else [given] if isinstance(given, str) else list(given)
    if not names:
        raise ValueError(f"There are no {kind} to plot.")
    return names
