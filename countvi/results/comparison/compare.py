"""Models ranked by how well they predict each row from all of the others."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from countvi.arrays import Array, Codes
from countvi.errors import DataError
from countvi.memory import check_memory
from countvi.model.rows import Rows
from countvi.numerics.threads import numerics
from countvi.posterior.sampled import Sampled
from countvi.results.arguments import Seed, check_count
from countvi.results.comparison.density import log_density
from countvi.results.comparison.importance import left_out
from countvi.results.comparison.own_effects import OwnEffects
from countvi.results.fit import Fit, Selection, blocks, weights_of
from countvi.results.prediction import numbers_a_draw
from countvi.results.results import Results

# By default, draws × rows stays near this, within these numbers of draws. Many rows need few.
_DENSITIES, _DRAWS = 200_000_000, (500, 4_000)
_FEWEST_DRAWS = 100


def compare(
    fits: Mapping[Any, Results], *, data: Any = None, draws: int | None = None, seed: Seed = 0
) -> pd.DataFrame:
    """Compare models of the same rows by leave-one-out cross-validation, without refitting.

    Each row is taken out of the posterior by Pareto-smoothed importance sampling. An effect that
    only that row informs, as in a disease map or a time series, is first integrated out.

    Parameters
    ----------
    fits
        Results by name. They may differ in anything but their rows.
    data
        The rows that were fitted, for the results of a stream or of a Dask frame.
    draws
        From each posterior. By default 4,000, falling to 500 for large data; never more than an
        MCMC fit has stored.
    seed
        An integer or a NumPy generator.

    Returns
    -------
    pandas.DataFrame
        By name, best first: ``elpd``, the sum of the rows' log predictive densities, and its
        ``se``; ``elpd_diff``, the ``elpd`` less the best one, and its ``diff_se``, which includes
        the Monte Carlo error; the stacking ``weight``; and the number of ``unreliable`` rows,
        whose Pareto shape is too large.

    Raises
    ------
    DataError
        If the fits are to different rows.
    """
    if not (
        isinstance(fits, Mapping) and fits and all(isinstance(f, Results) for f in fits.values())
    ):
        raise TypeError("compare takes a dict of results by name, as in {'a': fit, 'b': other}.")
    if draws is not None:
        check_count("draws", draws, _FEWEST_DRAWS)
    every = {name: results._fit for name, results in fits.items()}
    targets = {name: _fitted_rows(name, fit, data) for name, fit in every.items()}
    _check_same_rows(every, targets)
    weights = weights_of(next(iter(targets.values())).rows)
    count = draws or int(np.clip(_DENSITIES // len(weights), *_DRAWS))
    found = [leave_one_out(every[name], own.rows, count, seed) for name, own in targets.items()]
    densities, unreliable, noise = map(np.array, zip(*found, strict=True))
    elpd = densities @ weights
    differences = densities - densities[elpd.argmax()]
    noise = np.hypot(noise, noise[elpd.argmax()]) * (np.arange(len(elpd)) != elpd.argmax())
    table = {
        "elpd": elpd,
        "se": _error_of_sum(densities, weights),
        "elpd_diff": elpd - elpd.max(),
        "diff_se": np.hypot(_error_of_sum(differences, weights), noise),
        "weight": _stacking(densities, weights),
        "unreliable": unreliable.sum(1),
    }
    return pd.DataFrame(table, list(fits)).sort_values("elpd", ascending=False, kind="stable")


def leave_one_out(fit: Fit, rows: Rows, count: int, seed: Seed) -> tuple[Array, Array, float]:
    """Each row's log density given the others, whether that is unreliable, and the Monte Carlo
    error of their sum.

    A row with a frequency weight above 1 leaves one observation at a time.
    """
    posterior, likelihood = fit.posterior, fit.posterior.likelihood
    if isinstance(posterior, Sampled):
        count = min(count, max(len(posterior.thetas), _FEWEST_DRAWS))
    levels: list[Codes] = [np.arange(group.n_levels) for group in posterior.layout.groups]
    what = f"A set of {count:,} draws of all effects"
    check_memory(8.0 * count * numbers_a_draw(fit, levels), what, "Take fewer draws.")
    drawn = posterior.draw(count, np.random.default_rng(seed), levels)
    densities, unreliable = np.empty(len(rows)), np.empty(len(rows), bool)
    totals = np.zeros(count)
    with numerics():
        own = OwnEffects(posterior, drawn, rows)
        for at, block in blocks(rows, 16 * count):
            predictors = drawn.linear(block)
            each = log_density(likelihood, block, predictors, drawn.log_kappa)
            if (alone := own.rows_with_one[at]).any():
                shift, variance = own.given_the_rest(block[alone])
                means, start = predictors[:, :, alone], predictors[0][:, alone]
                means[0] += shift
                each[:, alone] = log_density(
                    likelihood, block[alone], means, drawn.log_kappa, variance, start
                )
            densities[at], unreliable[at] = left_out(
                each, powers := np.minimum(weights_of(block), 1)
            )
            # A draw's importance ratios say how far it moves the sum. Smoothing caps them.
            ratios = np.exp(np.minimum(powers * (densities[at] - each), np.log(count) / 2))
            totals += ratios @ np.maximum(weights_of(block), 1)
    return densities, unreliable, float(totals.std() / np.sqrt(count))


def _fitted_rows(name: Any, fit: Fit, data: Any) -> Selection:
    if fit.training.forgets:
        raise DataError(
            f"{name!r} has a half_life, so it is not meant to predict its old rows. Call score() "
            "on each batch of new rows before the stream learns from it, and compare the means."
        )
    if fit.has_rows or data is None:
        return fit.own_rows(f"Pass the rows that {name!r} was fitted to as data=.")
    target = fit.target(data, response=True)
    rows, groups = target.rows, zip(target.rows.groups, fit.design.layout.groups, strict=True)
    causes = [f"new levels of {g.name}" for own, g in groups if own.codes.max() >= g.n_levels]
    if not np.isclose(rows.total, fit.nobs, 1e-9):
        cause = f"{rows.total:,.10g} observations, and the fit had {fit.nobs:,}"
        unnamed = fit.design.reader.extras.get("weights", "") is None
        causes.insert(0, cause + " (its weights= must name a column to be found again)" * unnamed)
    if causes:
        raise DataError(
            f"data= is not what {name!r} was fitted to: it has {causes[0]}. To judge a model on "
            "other rows, use its score()."
        )
    kept = weights_of(rows) > 0
    return Selection(rows[kept], np.ones(kept.sum(), bool), target.index[target.complete][kept])


def _check_same_rows(fits: dict[Any, Fit], targets: dict[Any, Selection]) -> None:
    (first, one), *others = targets.items()
    for name, other in others:
        a, b = one.rows, other.rows
        # Labels say which rows were dropped. Otherwise they may differ, as after reset_index().
        both_dropped = fits[first].training.n_dropped and fits[name].training.n_dropped
        if len(a) != len(b):
            cause = f"they have {len(a):,} and {len(b):,}"
        elif both_dropped and not one.index.equals(other.index):
            cause = "each dropped others"
        elif not np.array_equal(a.y, b.y):
            cause = "their counts differ, or are in another order"
        elif _are_other_subsets(one.index, other.index):
            cause = "their index labels differ; if the rows are the same, call reset_index()"
            cause = "they are in another order" if one.index.isin(other.index).all() else cause
        elif _are_reordered(fits[first], fits[name]):
            cause = "they are in another order"
        elif not np.array_equal(weights_of(a), weights_of(b)):
            cause = "their weights differ"
        elif not (a.trials is None or b.trials is None or np.array_equal(a.trials, b.trials)):
            cause = "their trials differ"
        else:
            continue
        raise DataError(
            f"{first!r} and {name!r} were fitted to different rows ({cause}), so they cannot be "
            "compared. Fit both to one frame, after dropping the rows that either would drop."
        )


def _are_other_subsets(one: pd.Index, other: pd.Index) -> bool:
    """Whether both have labels of one kind, and not the same ones. 0, 1, 2… tells nothing."""
    if any(index.equals(pd.RangeIndex(len(index))) for index in (one, other)):
        return False
    return one.dtype == other.dtype and one.names == other.names and not one.equals(other)


def _are_reordered(one: Fit, other: Fit) -> bool:
    """Whether a column of numbers that both read has the same values in another order."""
    first, second = one.training.columns or {}, other.training.columns or {}
    shared = (
        n for n in first.keys() & second.keys() if first[n].labels is second[n].labels is None
    )
    return any(
        not np.array_equal(a, b) and np.array_equal(np.sort(a), np.sort(b))
        for a, b in ((first[name].values, second[name].values) for name in shared)
    )


def _error_of_sum(values: Array, weights: Array) -> Array:
    away = values - np.average(values, axis=1, weights=weights)[:, None]
    return np.asarray(np.sqrt(away**2 @ weights))


def _stacking(densities: Array, weights: Array) -> Array:
    """The mixture of the models that predicts best (Yao, Vehtari, Simpson and Gelman, 2018)."""
    relative, count = np.exp(densities - densities.max(0)) + 1e-100, len(densities)
    shares = weights / weights.sum()

    def loss(mixture: Array) -> tuple[float, Array]:
        """Its least value has weights that add up to 1, so bounds are constraint enough."""
        mixed = mixture @ relative
        return mixture.sum() - shares @ np.log(mixed), 1 - relative @ (shares / mixed)

    start, bounds = np.full(count, 1 / count), [(1e-12, None)] * count
    best = minimize(loss, start, jac=True, bounds=bounds, tol=1e-14).x
    return np.asarray(np.round(best / best.sum(), 10))
