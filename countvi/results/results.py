"""The one class that every fit returns: signatures and docstrings over plain functions.

What needs matplotlib, statsmodels or ArviZ is imported when it is called.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from countvi.arrays import Array
from countvi.design import Kept, Training
from countvi.io import archive
from countvi.io.fits import fit_to_state
from countvi.posterior.posterior import Posterior
from countvi.posterior.record import Convergence
from countvi.progress import Progress
from countvi.results import estimates, prediction
from countvi.results.arguments import Seed
from countvi.results.comparison.density import score
from countvi.results.curves import bands, random_curves
from countvi.results.diagnostics import residuals
from countvi.results.effects.estimates import Estimates
from countvi.results.effects.means import effects, means
from countvi.results.effects.query import Query
from countvi.results.fit import Fit
from countvi.results.prediction import Prediction
from countvi.results.verification import verify

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary


class Results:
    """The posterior of a fitted model, whatever its method, family or source of rows.

    It cannot be changed, and every table that it hands out is a fresh copy. The results of a
    stream or of a Dask frame hold no rows: what needs them says so, or takes ``data=``.
    """

    _fit: Fit

    def __init__(self, training: Training, posterior: Posterior, dask_frame: Any = None) -> None:
        vars(self)["_fit"] = Fit(training, posterior, dask_frame)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Results cannot be changed, so {name!r} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results cannot be changed, so {name!r} cannot be deleted.")

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._fit.design.formula

    @property
    def family(self) -> str:
        """The family's name, such as ``"negbin"``."""
        return self._fit.posterior.likelihood.family.name

    @property
    def method(self) -> str:
        """``"refined"``, ``"exact"`` or ``"convex"``."""
        return self._fit.posterior.method

    @property
    def nobs(self) -> int | float:
        """The number of rows fitted; with frequency weights, their sum."""
        return self._fit.nobs

    @property
    def elbo(self) -> float:
        """The log evidence, constants included: an estimate, or with ``"convex"`` a lower bound."""
        return float(self._fit.posterior.elbo)

    @property
    def converged(self) -> bool:
        """Whether the fit met its tolerance."""
        return bool(self._fit.posterior.record.converged)

    @property
    def convergence(self) -> Convergence:
        """The record of the fit: its trace, its tolerance and why it stopped."""
        return self._fit.posterior.record

    def verify(
        self, draws: int = 2000, seed: Seed = None, *, progress: Progress = "auto"
    ) -> pd.DataFrame:
        """Check the fit against MCMC draws from the same posterior.

        Parameters
        ----------
        draws, seed, progress
            As in `glmm` with ``method="exact"``.

        Returns
        -------
        pandas.DataFrame
            A row for each fixed effect, variance parameter and κ. ``shift`` is the fit's median
            less the exact one, in exact sds. ``width_ratio`` is the width of its 95% interval over
            the exact one's. ``ess`` is the effective number of draws. ``ok`` says that the shift
            is under 0.1 and the ratio within 5%, give or take three Monte Carlo errors.
        """
        return verify(self._fit, draws, seed, progress)

    def summary(self, alpha: float = 0.05, *, rate_ratios: bool = False) -> "Summary":
        """Tables of the posterior, with notes on whatever deserves a look.

        The notes repeat the fit's warnings, and add checks of the training rows: for too many
        zeros, for a smooth whose k is too small, and for more or less variance than the family
        allows.

        Parameters
        ----------
        alpha
            The posterior probability outside each interval.
        rate_ratios
            Whether to show the exponentials of the fixed effects' means and intervals. On a logit
            they are odds ratios.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call its ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        from countvi.results.summary.report import summary

        return summary(self._fit, alpha, rate_ratios)

    @property
    def params(self) -> pd.Series:
        """The posterior mean of each fixed effect. Aliased columns are left out."""
        return estimates.params(self._fit)

    @property
    def bse(self) -> pd.Series:
        """The posterior standard deviation of each fixed effect."""
        return estimates.bse(self._fit)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Central credible intervals of the fixed effects.

        Parameters
        ----------
        alpha
            The posterior probability outside each interval.

        Returns
        -------
        pandas.DataFrame
            The lower ends in column ``0`` and the upper ends in column ``1``, as in statsmodels.
        """
        return estimates.conf_int(self._fit, alpha)

    def cov_params(self) -> pd.DataFrame:
        """The posterior covariance matrix of the fixed effects."""
        return estimates.cov_params(self._fit)

    def contrast(self, combinations: Any, alpha: float = 0.05) -> pd.DataFrame:
        """The posterior of linear combinations of the fixed effects.

        Parameters
        ----------
        combinations
            One combination as a dict of multipliers by coefficient, such as
            ``{"spp[T.GP]": 1, "spp[T.PR]": -1}``; several as a dict of such dicts by label, or as
            a frame with a row each; or an array with a column for each of `params`.
        alpha
            The posterior probability outside each interval.

        Returns
        -------
        pandas.DataFrame
            ``mean``, ``sd``, ``lower``, ``upper`` and ``prob_positive``, on the log scale. The
            exponentials of the mean and of the ends are rate ratios.
        """
        return estimates.contrast(self._fit, combinations, alpha)

    @property
    def kappa_pmf(self) -> pd.Series:
        """The posterior probability of each value of κ.

        A family without a κ has one value, infinity. With ``dispersion=`` it is an error.
        """
        return estimates.kappa_pmf(self._fit)

    @property
    def variance_components(self) -> pd.DataFrame:
        """The standard deviation of each smooth and group effect.

        The columns are the posterior ``mean`` and ``median``, and the ``lower`` and ``upper`` ends
        of the central 95% interval.
        """
        return estimates.variance_components(self._fit)

    @property
    def correlations(self) -> pd.DataFrame:
        """The correlation of each pair of group effects, laid out as `variance_components`."""
        return estimates.correlations(self._fit)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, a frame with a row for each level.

        Each effect has the columns ``mean``, ``sd``, ``lower`` and ``upper`` (95%), so that
        ``fit.random_effects["site"]["Intercept"]["mean"]`` is a Series by site. The frame of
        ``"ar1(t)"`` or ``"rw(t)"`` has a row for each time, and that of ``"bym2(area)"`` for each
        area of the graph.
        """
        return estimates.random_effects(self._fit)

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each curve, or of each block of a given Z.

        They include the unpenalised line, so a straight ``s(x)`` has 1. As in mgcv, the intercept
        of a level of ``by=`` is not counted.
        """
        return estimates.edf(self._fit)

    @property
    def fittedvalues(self) -> pd.Series:
        """The predicted mean of each row that was fitted, on the data's index."""
        return prediction.fittedvalues(self._fit)

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        random_effects: Kept = True,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> pd.Series:
        """Predict the mean count, or another quantity of each row.

        Parameters
        ----------
        data
            New rows, which need no response. By default, the rows that were fitted.
        which
            ``"mean"`` is the expected count with all parts (with trials, a proportion).
            ``"linear"`` is the main formula's predictor, offset included, and ``"conditional"`` its
            inverse link. ``"zero"`` is the probability of ``zi=`` or ``hurdle=``, and ``"kappa"``
            is κ. Each is taken at the posterior means of the predictors and of log κ.
        random_effects
            False sets all group effects to zero, and needs no group columns. Smooths stay. The name
            of a grouping factor, or a list of names, keeps the effects of those alone. An unseen
            level has the effect zero either way.
        offset, exposure, trials
            For the new rows, where the fit had one: a column name, an array or a number. By
            default, the column that the fit used. A proportion needs no trials; a count does.

        Returns
        -------
        pandas.Series
            On the data's index, with NaN for incomplete rows. Lazy, for a Dask frame.
        """
        return prediction.predict(self._fit, data, which, random_effects, offset, exposure, trials)

    def get_prediction(
        self,
        data: Any = None,
        *,
        random_effects: Kept = True,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> Prediction:
        """Predict with intervals, for the mean and for a new count.

        Parameters
        ----------
        data, random_effects, offset, exposure, trials
            As in `predict`. The intervals of an unseen level allow for its unknown effect.

        Returns
        -------
        Prediction
            Call its ``summary_frame()``.
        """
        return prediction.get_prediction(self._fit, data, random_effects, offset, exposure, trials)

    def predict_draws(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        draws: int = 1000,
        seed: Seed = None,
        random_effects: Kept = True,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> Array:
        """Draw from the joint posterior of some rows.

        Parameters
        ----------
        data, random_effects, offset, exposure, trials
            As in `predict`. The rows of an unseen level share one fresh effect in each draw.
        which
            As in `predict`, or ``"response"`` for new counts.
        draws
            The number of independent draws.
        seed
            An integer or a NumPy generator.

        Returns
        -------
        numpy.ndarray
            Floats of shape (draws, rows), with NaN for incomplete rows.
        """
        return prediction.predict_draws(
            self._fit, data, which, draws, seed, random_effects, offset, exposure, trials
        )

    def means(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        data: Any = None,
        grid: str = "observed",
        which: str = "mean",
        random_effects: Kept = True,
        exposure: Any = None,
        offset: Any = None,
        trials: Any = None,
        draws: int = 4000,
        seed: Seed = 0,
    ) -> Estimates:
        """Adjusted means: predictions averaged over rows, draw by draw.

        Parameters
        ----------
        variables
            Columns that are set to each of their values in every row, in every term and part:
            all levels, or a grid for a number with more than 30 values.
        by
            Columns that split the rows by their own values.
        at
            Values by column, for `variables` or for others that are to be set too.
        data
            The rows to average over. By default, those that were fitted. Weights count.
        grid
            ``"balanced"`` is emmeans' average, on the link scale: other factors' levels count
            equally, numbers and offsets are at their means, and group effects are zero.
        which
            As in `predict`.
        random_effects
            As in `predict`, or ``"average"`` to integrate over the distribution of the groups.
        exposure, offset, trials
            As in `predict`. ``exposure=1`` gives rates, also where the fit had an offset instead.
        draws
            The number of posterior draws.
        seed
            An integer or a NumPy generator.

        Returns
        -------
        Estimates
            A mean that needs an empty cell of an interaction is NaN, with a warning.
        """
        extras = {"offset": offset, "exposure": exposure, "trials": trials}
        options = by, at, data, grid, which, random_effects, extras, draws, seed
        return means(Query(self._fit, variables, *options))

    def effects(
        self,
        variable: str,
        *,
        scale: str = "difference",
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        data: Any = None,
        grid: str = "observed",
        which: str = "mean",
        random_effects: Kept = True,
        exposure: Any = None,
        offset: Any = None,
        trials: Any = None,
        draws: int = 4000,
        seed: Seed = 0,
    ) -> Estimates:
        """The average effect of one variable, as a comparison of `means`.

        Parameters
        ----------
        variable
            A factor's levels are each compared with the first, or with the first in `at`. A number
            gives the slope of the mean for a unit (a day, for time): at each row's own value, or
            at each of its values in `at`.
        scale
            ``"difference"``, or ``"ratio"``: for a number, exp of the slope of the log mean.
            Probabilities also take ``"odds_ratio"``.
        by, at, data, grid, which, random_effects, exposure, offset, trials, draws, seed
            As in `means`.

        Returns
        -------
        Estimates
        """
        extras = {"offset": offset, "exposure": exposure, "trials": trials}
        options = by, at, data, grid, which, random_effects, extras, draws, seed
        return effects(Query(self._fit, variable, *options), scale)

    def score(
        self,
        data: Any,
        *,
        random_effects: Kept = True,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        weights: Any = None,
    ) -> float:
        """The mean log predictive density of new rows. Higher is better.

        Parameters
        ----------
        data
            Held-out rows, with their response; ``(y, X, Z)`` for a fit of matrices. For the fitted
            rows, use `countvi.compare`.
        random_effects, offset, exposure, trials
            As in `predict`. The effect of an unseen level is integrated out, row by row.
        weights
            Frequency weights. By default, the column that the fit used, if `data` has it.

        Returns
        -------
        float
            By quadrature, so it needs no seed.
        """
        extras = {"offset": offset, "exposure": exposure, "trials": trials, "weights": weights}
        return score(self._fit, data, random_effects, extras)

    def smooth(
        self,
        term: str,
        at: Any = None,
        *,
        which: str = "linear",
        alpha: float = 0.05,
        simultaneous: bool = False,
        derivative: bool = False,
        reference: Any = None,
    ) -> pd.DataFrame:
        """A smooth with its credible band.

        The smooth's columns are set in every term that holds them, and the linear predictor is
        averaged over the training rows, with no group effects and no offset.

        Parameters
        ----------
        term
            A smooth, such as ``"s(day):year"``, or one curve, such as ``"s(day):year[1991]"``.
            A random curve, ``"s(day)|site"``, gives each level's whole curve.
        at
            Values of its column, in the data's own units, or a dict or frame of its columns. By
            default, a grid over the range that each curve was fitted on.
        which
            ``"linear"`` has the average linear predictor taken off; the levels of ``by=`` keep
            their differences in height. ``"mean"`` is the inverse link of the smooth's own part. A
            varying coefficient is not centred, and its ``"mean"`` is the ratio for one unit of its
            ``by=``.
        alpha
            The posterior probability outside the band.
        simultaneous
            Whether the band holds for all of a curve's points at once, and not for each in turn.
        derivative
            Whether to give the slope of the ``"linear"`` curve, for a unit of the column or a day.
        reference
            One value, as for `at`, where each curve is to be 0. ``"mean"`` is then a rate ratio.

        Returns
        -------
        pandas.DataFrame
            The variables and any level of ``by=``, then ``mean``, ``sd``, ``lower``, ``upper``.
        """
        view = bands.View(which, alpha, simultaneous, derivative, reference)
        return random_curves.any_smooth(self._fit, term, at, view)

    def smooth_difference(
        self,
        term: str,
        level: Any,
        reference: Any,
        at: Any = None,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """One level's curve less another's, on the log scale, with its band.

        Parameters
        ----------
        term
            A smooth whose ``by=`` is a factor, such as ``"s(day):year"``.
        level, reference
            Two of its levels. The difference includes that of their intercepts, so its
            exponential is the rate ratio of `level` to `reference`.
        at, alpha, simultaneous
            As in `smooth`. The default grid covers the range that both levels were fitted on.

        Returns
        -------
        pandas.DataFrame
            The variables, then ``mean``, ``sd``, ``lower``, ``upper`` and ``prob_positive``.
        """
        view = bands.View(alpha=alpha, simultaneous=simultaneous)
        return bands.smooth_difference(self._fit, term, level, reference, at, view)

    @property
    def resid_pearson(self) -> pd.Series:
        """(y - its mean) / its sd, at the posterior means of the predictors and of 1/κ.

        As in statsmodels, a row's frequency weight doesn't scale its residual.
        """
        return residuals.resid_pearson(self._fit)

    def quantile_residuals(
        self,
        data: Any = None,
        *,
        seed: Seed = None,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> pd.Series:
        """Randomised quantile residuals, which are standard Normal if the model is right.

        Each training row is compared with its prediction from all of the other rows, so the
        residuals keep their spread in small groups. A row has one residual, whatever its weight.

        Parameters
        ----------
        data
            Held-out rows, with their response. By default, the rows that were fitted.
        seed
            An integer or a NumPy generator, for the randomisation.
        offset, exposure, trials
            As in `predict`.

        Returns
        -------
        pandas.Series
            On the Normal scale, within about ±8. ``scipy.stats.norm.cdf`` makes them uniform.
        """
        return residuals.quantile_residuals(self._fit, data, seed, offset, exposure, trials)

    def plot_smooths(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        which: str = "linear",
        alpha: float = 0.05,
        simultaneous: bool = False,
        derivative: bool = False,
        reference: Any = None,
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
        which, alpha, simultaneous, derivative, reference
            As in `smooth`: ``"linear"`` is the scale of the link, and ``"mean"`` of the response.
        rug
            Whether to mark the training rows, where the results hold them.
        residuals
            Whether to add partial residuals, to all but surfaces, slopes and varying coefficients.
        together
            Whether the levels of a ``by=`` share a panel. By default they do, unless they number
            from 7 to 30.
        ax
            Axes to draw on, one for each panel. By default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from countvi.results.plots.smooths import plot_smooths

        view = bands.View(which, alpha, simultaneous, derivative, reference)
        return plot_smooths(self._fit, terms, view, rug, residuals, together, ax)

    def plot_smooth_difference(
        self,
        term: str,
        level: Any,
        reference: Any,
        *,
        which: str = "linear",
        alpha: float = 0.05,
        simultaneous: bool = False,
        rug: bool = True,
        ax: Any = None,
    ) -> "Figure":
        """Plot one level's curve less another's, with its band.

        Parameters
        ----------
        term, level, reference, alpha, simultaneous
            As in `smooth_difference`.
        which
            ``"linear"`` for the difference, or ``"mean"`` for its exponential, the rate ratio.
        rug, ax
            As in `plot_smooths`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from countvi.results.plots.smooths import plot_smooth_difference

        view = bands.View(which, alpha, simultaneous)
        return plot_smooth_difference(self._fit, term, level, reference, view, rug, ax)

    def plot_random_effects(
        self, factors: str | Sequence[str] | None = None, *, ax: Any = None
    ) -> "Figure":
        """Plot each effect's levels in order, with 95% intervals: a caterpillar plot.

        An effect of time is drawn as its path.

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
        from countvi.results.plots.parameters import plot_random_effects

        return plot_random_effects(self._fit, factors, ax)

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
        from countvi.results.plots.parameters import plot_kappa

        return plot_kappa(self._fit, ax)

    def plot_diagnostics(
        self,
        data: Any = None,
        *,
        seed: Seed = 0,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
        time: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Plot quantile residuals, against Normal quantiles and the fit, and a hanging rootogram.

        Rows count as often as their weights say. Past 5,000 observations, a sample is drawn.

        Parameters
        ----------
        data, seed, offset, exposure, trials
            As in `quantile_residuals`.
        time
            A column of whole numbers or dates, for a fourth panel with the residuals'
            autocorrelation. By default, the time of ``ar1`` or ``rw``, or the model's one column
            of dates.
        ax
            Three Axes to draw on, or four. By default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from countvi.results.plots.diagnostics import plot_diagnostics

        return plot_diagnostics(self._fit, data, seed, offset, exposure, trials, time, ax)

    def to_inference_data(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        log_likelihood: bool | str = "auto",
        *,
        posterior_predictive: bool = False,
        random_effects: Kept = "auto",
        data: Any = None,
        predictions: Any = None,
        offset: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> Any:
        """Draw from the posterior, for ArviZ.

        From the default method the draws are independent, so R-hat and effective sample sizes say
        nothing about how good it is. After ``method="exact"``, asking for as many draws as were
        stored, in four chains, gives the sampler's own chains and its ``sample_stats``.

        Parameters
        ----------
        draws, chains
            The number of draws in each chain, and the number of chains.
        seed
            An integer or a NumPy generator.
        log_likelihood
            Whether to add each observation's log-likelihood, for ``az.loo`` and ``az.compare``.
            ``"auto"`` adds it unless it would pass 40 million numbers, and then warns.
        posterior_predictive
            Whether to add a new count for each observation, for predictive checks.
        random_effects
            Whether the posterior holds each level's effects, or the names of the factors that it
            holds. ``"auto"`` has the same limit. The log-likelihood and the predictions include
            all of those effects either way.
        data
            Observations to use in place of the training rows, which a stream doesn't keep.
        predictions
            New rows to draw counts for. Incomplete ones are left out.
        offset, exposure, trials
            For `data` or `predictions`, as in `predict`.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The first on ArviZ 0.x, and the second on 1.x.

        Notes
        -----
        In the log-likelihood and the posterior predictive, a row of frequency weight 3 is three
        observations.
        """
        from countvi.results.arviz.export import to_inference_data

        return to_inference_data(
            self._fit,
            draws,
            chains,
            seed,
            log_likelihood,
            posterior_predictive,
            random_effects,
            data,
            predictions,
            offset,
            exposure,
            trials,
        )

    def save(self, path: archive.FilePath) -> None:
        """Write the fit to one file, for `countvi.load`.

        The file holds arrays and JSON, and no pickle. It includes the training rows, as the model
        encoded them, unless they came from a stream or a Dask frame.

        Parameters
        ----------
        path
            Any file of this name is replaced, all at once.
        """
        archive.write(path, "fit", fit_to_state(self._training, self._posterior))

    def __repr__(self) -> str:
        return f"<countvi.Results: {self.formula!r}, {self.family}, {self.nobs:,} observations>"

    @property
    def _training(self) -> Training:
        return self._fit.training

    @property
    def _posterior(self) -> Posterior:
        return self._fit.posterior
