"""The calls that fit a model to all of its data at once."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from countvi.design import Training, from_matrices, is_dask, learn
from countvi.errors import ConvergenceWarning, DataError, warn
from countvi.families import Family
from countvi.inference.convex.batch import fit_convex
from countvi.inference.mcmc.exact import checked_draws, fit_exact
from countvi.inference.refined import fit_refined
from countvi.inference.settings import MAX_ITER, Settings
from countvi.numerics.threads import numerics
from countvi.options import likelihood_of, settings_of
from countvi.posterior.posterior import Posterior
from countvi.priors import Priors
from countvi.progress import Progress, progress_bar
from countvi.results import Results
from countvi.results.arguments import Seed
from countvi.terms.groups import refuse_structured


def glmm(
    formula: str,
    data: Any,
    *,
    family: str | Family = "negbin",
    zi: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
    truncated: bool = False,
    method: str = "refined",
    priors: Priors | None = None,
    offset: Any = None,
    exposure: Any = None,
    weights: Any = None,
    trials: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
    progress: Progress = "auto",
    max_iter: int = MAX_ITER,
    draws: int | None = None,
    seed: Seed = None,
) -> Results:
    """Fit a Bayesian regression of counts, with smooths and random effects.

    Parameters
    ----------
    formula
        Such as ``"y ~ x + s(day, by=year) + (1 | site) + offset(log(effort))"``.
    data
        A pandas or polars frame, an Arrow table, a dict of columns, or a Dask frame.
    family
        With the log link: ``"negbin"`` (variance μ + μ²/κ), ``"negbin1"`` (μ + μ/κ),
        ``"poisson"`` or ``"compois"``. With the logit: ``"binomial"`` or ``"betabinomial"``.
    zi, hurdle
        A formula such as ``"~ 1"`` or ``"~ x + (1 | site)"``, for the logit of the probability of
        an extra zero, or of any zero. ``"~ ."`` is the main formula without its offsets.
    dispersion
        Such a formula for log κ.
    truncated
        Whether zeros cannot be seen.
    method
        ``"refined"`` is about as accurate as MCMC, and ``"exact"`` is MCMC. ``"convex"`` is
        Algorithm 1 of Murru and Wand (2026), whose intervals run narrow.
    priors
        By default weak, and free of the predictors' units.
    offset, exposure
        A column name or an array. An offset is added to the linear predictor; an exposure
        multiplies the mean.
    weights
        Frequency weights, as a column name or an array: a weight of 2 is the row twice.
    trials
        For the binomial families, each row's number of trials: a column name or an array. By
        default, 1.
    missing
        ``"drop"`` leaves out incomplete rows, with a warning; ``"raise"`` refuses them.
    context
        Functions and constants that the formula may use, by name.
    progress
        Whether to show a progress bar. ``"auto"`` shows one after two seconds, on a terminal or
        in a notebook.
    max_iter
        The most steps that any one ascent may take.
    draws, seed
        For ``method="exact"``: the draws to keep, 4,000 by default, over four chains; and an
        integer or a NumPy generator. After Ctrl-C, the draws so far are returned with a warning.

    Returns
    -------
    Results
        The posterior. The same call always gives the same one; for MCMC, given a `seed`.

    Raises
    ------
    FormulaError, DataError
        With the cause and a remedy.

    Warns
    -----
    DataWarning, ConvergenceWarning
        Each is repeated in the summary's notes.
    """
    parts = {"zi": zi, "hurdle": hurdle, "dispersion": dispersion}
    likelihood = likelihood_of(family, method, truncated, **parts)
    settings = settings_of(likelihood, method, priors, max_iter)
    columns = {"offset": offset, "exposure": exposure, "weights": weights, "trials": trials}
    solver = _solver(settings, draws, seed, is_dask(data))
    with progress_bar(progress) as on_pass:
        with numerics():
            training = learn(
                formula,
                data,
                likelihood=likelihood,
                parts=parts,
                missing=missing,
                context=context,
                **columns,
            )
        return _fitted(training, settings, solver, on_pass, data if is_dask(data) else None)


def fit_matrices(
    y: Any,
    X: Any,
    Z: Any = None,
    blocks: Sequence[int] | None = None,
    *,
    family: str | Family = "negbin",
    truncated: bool = False,
    method: str = "refined",
    priors: Priors | None = None,
    offset: Any = None,
    exposure: Any = None,
    weights: Any = None,
    trials: Any = None,
    progress: Progress = "auto",
    max_iter: int = MAX_ITER,
    draws: int | None = None,
    seed: Seed = None,
) -> Results:
    """Fit the general design log μ = Xβ + Zu, from matrices.

    Parameters
    ----------
    y
        The counts, shape (n,).
    X
        The fixed effects' columns, shape (n, p), with any intercept. A frame gives them names.
    Z
        The penalised columns, shape (n, K). They are treated as dense, so write many groups as
        ``(1 | g)`` in `glmm` instead.
    blocks
        ``[K_1, ..., K_r]``: the sizes of the runs of Z's columns that share a variance.
    family, truncated, method, priors, progress, max_iter, draws, seed
        As in `glmm`.
    offset, exposure, weights, trials
        As in `glmm`, with arrays in place of column names.

    Returns
    -------
    Results
        Its prediction calls take ``(X, Z)`` for new rows.
    """
    likelihood = likelihood_of(family, method, truncated)
    settings = settings_of(likelihood, method, priors, max_iter)
    columns = {"offset": offset, "exposure": exposure, "weights": weights, "trials": trials}
    solver = _solver(settings, draws, seed, is_lazy=False)
    with progress_bar(progress) as on_pass:
        training = from_matrices(y, X, Z, blocks, likelihood=likelihood, **columns)
        return _fitted(training, settings, solver, on_pass)


def reported(training: Training, posterior: Posterior, dask_frame: Any = None) -> Results:
    """The results, after the warnings that go with them."""
    for message in posterior.record.warnings:
        warn(message, ConvergenceWarning)
    return Results(training, posterior, dask_frame)


def _solver(
    settings: Settings, draws: int | None, seed: Seed, is_lazy: bool
) -> Callable[..., Posterior]:
    if settings.method != "exact":
        if draws is not None or seed is not None:
            raise ValueError(
                f"draws= and seed= are for method='exact'; {settings.method!r} takes neither. "
                "For draws from its posterior, call to_inference_data() or predict_draws()."
            )
        return fit_convex if settings.method == "convex" else fit_refined
    if is_lazy:
        raise DataError(
            "method='exact' reads every row thousands of times, so it needs them in memory. Pass "
            "frame.compute(), or leave method= out."
        )
    return partial(fit_exact, draws=checked_draws(draws), rng=np.random.default_rng(seed))


def _fitted(
    training: Training,
    settings: Settings,
    solver: Callable[..., Posterior],
    on_pass: Callable[[], None],
    dask_frame: Any = None,
) -> Results:
    assert training.rows is not None
    if settings.method == "convex":
        refuse_structured(training.design.layout.groups, "method='convex'", "Leave method= out.")
    return reported(
        training,
        solver(training.design.layout, training.rows, settings, on_pass=on_pass),
        dask_frame,
    )
