"""The calls that fit a model to all of its data at once."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from countvi.design import Training, from_matrices, is_dask, learn
from countvi.errors import ConvergenceWarning, warn
from countvi.families import FAMILIES, Family, NegativeBinomial, family_named
from countvi.families.likelihood import Likelihood
from countvi.inference.posterior import Posterior
from countvi.inference.stages import Settings, fit
from countvi.inference.threads import one_thread
from countvi.options import MAX_ITER, settings_of
from countvi.priors import Priors
from countvi.progress import Progress, progress_bar
from countvi.results import Results
from countvi.terms.groups import refuse_structured


def glmm(
    formula: str,
    data: Any,
    *,
    family: str = "negbin",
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
        ``"refined"`` is about as accurate as MCMC. ``"convex"`` is Algorithm 1 of Murru and Wand
        (2026), whose intervals run narrow.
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

    Returns
    -------
    Results
        The posterior. The same call always gives the same one.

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
    settings = settings_of(family, method, priors, max_iter)
    columns = {"offset": offset, "exposure": exposure, "weights": weights, "trials": trials}
    with progress_bar(progress) as on_pass:
        with one_thread():
            training = learn(
                formula,
                data,
                likelihood=likelihood,
                parts=parts,
                missing=missing,
                context=context,
                **columns,
            )
        return _fitted(training, settings, on_pass, data if is_dask(data) else None)


def fit_matrices(
    y: Any,
    X: Any,
    Z: Any = None,
    blocks: Sequence[int] | None = None,
    *,
    family: str = "negbin",
    truncated: bool = False,
    method: str = "refined",
    priors: Priors | None = None,
    offset: Any = None,
    exposure: Any = None,
    weights: Any = None,
    trials: Any = None,
    progress: Progress = "auto",
    max_iter: int = MAX_ITER,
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
    family, truncated, method, priors, offset, exposure, weights, trials, progress, max_iter
        As in `glmm`, with arrays in place of column names.

    Returns
    -------
    Results
        Its prediction calls take ``(X, Z)`` for new rows.
    """
    likelihood = likelihood_of(family, method, truncated)
    settings = settings_of(family, method, priors, max_iter)
    columns = {"offset": offset, "exposure": exposure, "weights": weights, "trials": trials}
    with progress_bar(progress) as on_pass:
        training = from_matrices(y, X, Z, blocks, likelihood=likelihood, **columns)
        return _fitted(training, settings, on_pass)


def likelihood_of(
    family: str | Family,
    method: str,
    truncated: bool = False,
    zi: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
) -> Likelihood:
    """What these options say of a row, if they go together."""
    chosen = family_named(family)
    if not isinstance(truncated, bool | np.bool_):
        raise TypeError(f"truncated must be True or False, not {truncated!r}.")
    if zi is not None and hurdle is not None:
        raise ValueError(
            "zi= and hurdle= both model the zeros, so give only one: zi= if the counts have zeros "
            "of their own too, and hurdle= if not."
        )
    zeros = "zi" if zi is not None else "hurdle" if hurdle is not None else None
    if truncated and zeros:
        raise ValueError(
            f"truncated=True says that no zero can be seen, but {zeros}= models zeros. Keep one of "
            "the two. A hurdle's counts are truncated already."
        )
    if dispersion is not None and not chosen.has_kappa:
        others = [n for n, f in FAMILIES.items() if f.has_kappa and f.link == chosen.link]
        raise ValueError(
            f"dispersion= models κ, and family={chosen.name!r} has none. Leave it out, or use a "
            f"family with κ: {', '.join(map(repr, others))}."
        )
    likelihood = Likelihood(chosen, zeros, bool(truncated), dispersion is not None)
    is_plain = likelihood.is_log_concave and isinstance(chosen, NegativeBinomial)
    if method == "convex" and not is_plain:
        raise ValueError(
            "method='convex' exists only for the Negative Binomial, without zi=, hurdle=, "
            "dispersion= or truncated=. Use method='refined'."
        )
    return likelihood


def reported(training: Training, posterior: Posterior, dask_frame: Any = None) -> Results:
    """The results, after the warnings that go with them."""
    for message in posterior.record.warnings:
        warn(message, ConvergenceWarning)
    return Results(training, posterior, dask_frame)


def _fitted(
    training: Training, settings: Settings, on_pass: Callable[[], None], dask_frame: Any = None
) -> Results:
    assert training.rows is not None
    if settings.method == "convex":
        refuse_structured(training.design.layout.groups, "method='convex'", "Leave method= out.")
    if len(training.design.predictors) > 1 or training.design.counts.truncated:
        raise NotImplementedError("This solver fits one part, without truncation.")
    return reported(
        training, fit(training.design.layout, training.rows, settings, on_pass), dask_frame
    )
