"""Compares a fit with MCMC draws from the same posterior."""

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.errors import ConvergenceWarning, DataError, warn
from countvi.inference.mcmc.exact import checked_draws, diagnose, fit_exact
from countvi.inference.settings import MAX_ITER, Settings
from countvi.model.partitions import InMemory
from countvi.posterior.posterior import Posterior
from countvi.progress import Progress, progress_bar
from countvi.results.arguments import Seed
from countvi.results.fit import Fit

_LEVELS = np.array([0.025, 0.5, 0.975])
# Errors this small cost a 95% interval about a point of its coverage. So many Monte Carlo standard
# errors are allowed on top.
_LARGEST_SHIFT, _LARGEST_LOG_RATIO, _STANDARD_ERRORS = 0.1, 0.05, 3.0
_LEAST_ESS = 100  # with fewer, that allowance would pass anything


def verify(fit: Fit, draws: int, seed: Seed, progress: Progress) -> pd.DataFrame:
    rows, posterior = fit.training.rows, fit.posterior
    if not isinstance(rows, InMemory):
        raise DataError(
            "verify() samples from the training rows, which the results of a stream or of a Dask "
            "frame don't hold. Fit rows that are in memory with glmm, and verify that fit."
        )
    settings = Settings(posterior.likelihood, "exact", posterior.priors, MAX_ITER)
    count, rng = checked_draws(draws), np.random.default_rng(seed)
    with progress_bar(progress) as on_pass:
        exact = fit_exact(posterior.layout, rows, settings, count, rng, on_pass)
    for message in exact.record.warnings:
        warn(message, ConvergenceWarning)
    names, values = exact.parameters()
    (low, median, high), ours = np.quantile(values, _LEVELS, axis=0), _quantiles(posterior)
    _, bulk, tail = diagnose(values, exact.n_chains)
    varies = high > low
    sd, width = np.where(varies, values.std(0), 1), np.where(varies, high - low, 1)
    shift = (ours[1] - median) / sd
    ratio = np.where(varies, (ours[2] - ours[0]) / width, 1)
    noise = 2**0.5 if posterior.method == "exact" else 1  # it has Monte Carlo error of its own
    errors = [
        _quantile_error(values, p, n) for p, n in zip(_LEVELS, (tail, bulk, tail), strict=True)
    ]
    allowed = (
        _STANDARD_ERRORS
        * noise
        * np.array([errors[1] / sd, np.hypot(errors[0], errors[2]) / width])
    )
    with np.errstate(divide="ignore"):
        ok = np.abs(np.log(ratio)) < _LARGEST_LOG_RATIO + allowed[1]
    ok &= (np.abs(shift) < _LARGEST_SHIFT + allowed[0]) & (np.minimum(bulk, tail) >= _LEAST_ESS)
    columns = {"shift": shift, "width_ratio": ratio, "ess": np.minimum(bulk, tail), "ok": ok}
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))


def _quantiles(posterior: Posterior) -> Array:
    """In the order of `Sampled.parameters`."""
    fixed, variances = posterior.fixed(), np.empty((len(_LEVELS), posterior.prior.size))
    if posterior.prior.size:
        for kind, table in zip(
            ("sd", "corr", "share"), posterior.describe_variances(_LEVELS), strict=True
        ):
            variances[:, posterior.prior.of_kind(kind)] = table[1:]
    columns = [np.array([fixed.quantile(level) for level in _LEVELS]), variances]
    if (atoms := posterior.kappa_atoms) is not None and (
        probs := posterior.kappa_probs
    ) is not None:
        below = np.cumsum(probs)
        if posterior.priors.kappa_atoms is None:  # the grid stands for a continuous κ
            columns.append(np.exp(np.interp(_LEVELS, below - probs / 2, np.log(atoms))))
        else:
            columns.append(atoms[np.searchsorted(below[:-1], _LEVELS)])
    return np.column_stack(columns)


def _quantile_error(values: Array, level: float, effective: Array) -> Array:
    """The standard error of a quantile, from the spread of those around it."""
    reach = min(level, 1 - level) / 2
    below, above = np.quantile(values, [level - reach, level + reach], axis=0)
    return (above - below) / (2 * reach) * np.sqrt(level * (1 - level) / effective)
