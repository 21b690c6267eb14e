"""Means, intervals and draws for the training rows or for new ones."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array, Codes
from countvi.data.frames import check_fits_partitions
from countvi.design import Design, Kept, is_dask
from countvi.memory import check_memory
from countvi.model.partitions import map_frame
from countvi.model.rows import Rows
from countvi.numerics.threads import in_threads, numerics
from countvi.posterior.draws import Draws
from countvi.posterior.posterior import Posterior
from countvi.results.arguments import Seed, check_choice, check_count, check_flag, tails
from countvi.results.fit import Fit, Selection, blocks, once
from countvi.results.predictive import count_mixture, joint, mean_quantiles, n_components, trials_of

_NEEDS = {"zero": "zi= or hurdle=", "kappa": "a family that has a κ"}
_FROM_R = {"response": "'mean'; for new counts, use predict_draws", "link": "'linear'"}


class Prediction:
    """The posterior of the mean, and of a new count, in each of some rows.

    `Results.get_prediction` makes it. Intervals are computed when they are asked for, and rows
    with missing values get NaN.
    """

    def __init__(self, posterior: Posterior, target: Selection) -> None:
        self._posterior, self._target = posterior, target

    @property
    def predicted_mean(self) -> pd.Series:
        """The same as `Results.predict`."""
        return self._target.series(self._mean())

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        """Central intervals for the mean, which are quick, or for a new count.

        Parameters
        ----------
        alpha
            The probability outside each interval.
        obs
            Whether the intervals are for a new count.

        Returns
        -------
        pandas.DataFrame
            The lower ends in column ``0`` and the upper ends in column ``1``.
        """
        check_flag("obs", obs)
        ends = self._target.spread(self._ends(alpha, of_mean=not obs, of_count=obs))
        return pd.DataFrame(ends.T, self._target.index.copy())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean with both kinds of interval.

        Parameters
        ----------
        alpha
            The probability outside each interval. Counts are whole, so their intervals include
            both ends and hold at least ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            ``mean``, ``mean_ci_lower``, ``mean_ci_upper``, ``obs_ci_lower``, ``obs_ci_upper``.
            With trials, the first three are proportions.
        """
        names = ("mean", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper")
        columns = self._mean(), *self._ends(alpha, of_mean=True, of_count=True)
        return self._target.frame(dict(zip(names, columns, strict=True)))

    def _mean(self) -> Array:
        return _quantity(self._posterior, self._target.rows, "mean")

    def _ends(self, alpha: float, of_mean: bool, of_count: bool) -> Array:
        posterior, levels, every = self._posterior, tails(alpha), self._target.rows
        out = np.empty((2 * of_mean + 2 * of_count, len(every)))

        def fill(at: slice) -> None:
            rows = every[at]
            if of_mean:
                out[:2, at] = mean_quantiles(posterior, rows, levels)
            if of_count:
                found = count_mixture(posterior.likelihood, joint(posterior, rows), trials_of(rows))
                out[-2:, at] = found.quantiles(levels)

        with numerics():
            # The first row also fills the posterior's caches, which the threads then only read.
            copies = 8 * n_components(posterior, every[:1]) if len(every) else 0
            in_threads(fill, [at for at, _ in blocks(every, copies)])
        return out


def fittedvalues(fit: Fit) -> pd.Series:
    target = fit.own_rows("Call predict(data) instead.")
    return target.series(_quantity(fit.posterior, target.rows, "mean", fitted_predictors(fit)))


def predict(
    fit: Fit, data: Any, which: str, random_effects: Kept, offset: Any, exposure: Any, trials: Any
) -> pd.Series:
    if isinstance(which, str) and which in _FROM_R:
        raise ValueError(f"which must be 'mean' or 'linear'. R's {which!r} is {_FROM_R[which]}.")
    _check_which(fit, which)
    data = fit.dask_frame if data is None else data
    if is_dask(data):
        options = {"random_effects": random_effects, "offset": offset, "exposure": exposure}
        options |= {"trials": trials, "means_only": True}
        return _predict_lazily(fit.design, fit.posterior, data, which, options)
    target = fit.target(
        data, offset, exposure, trials, random_effects=random_effects, means_only=True
    )
    return _predicted(fit.posterior, target, which)


def get_prediction(
    fit: Fit, data: Any, random_effects: Kept, offset: Any, exposure: Any, trials: Any
) -> Prediction:
    target = fit.target(data, offset, exposure, trials, random_effects=random_effects)
    return Prediction(fit.posterior, target)


def predict_draws(
    fit: Fit,
    data: Any,
    which: str,
    draws: int,
    seed: Seed,
    random_effects: Kept,
    offset: Any,
    exposure: Any,
    trials: Any,
) -> Array:
    _check_which(fit, which, "response")
    check_count("draws", draws)
    target = fit.target(
        data,
        offset,
        exposure,
        trials,
        random_effects=random_effects,
        means_only=which != "response",
    )
    levels, n_rows = levels_in([target.rows]), len(target.index)
    per_draw = n_rows + len(target.rows) * (len(target.rows) < n_rows) + numbers_a_draw(fit, levels)
    what = f"An array of {draws:,} draws for {n_rows:,} rows"
    remedy = "Take fewer draws, or give fewer rows. get_prediction() gives intervals without draws."
    check_memory(8.0 * draws * per_draw, what, remedy)
    rng, out = np.random.default_rng(seed), np.empty((draws, len(target.rows)))
    if not out.size:
        return target.spread(out)
    drawn = fit.posterior.draw(draws, rng, levels)
    likelihood, trials = fit.posterior.likelihood, trials_of(target.rows)
    for at, predictors in linear_draws(drawn, target.rows):
        given = trials[at], predictors, drawn.log_kappa
        is_count = which == "response"
        out[:, at] = (
            likelihood.sample(*given, rng) if is_count else likelihood.quantity(which, *given)
        )
    return target.spread(out)


@once
def fitted_predictors(fit: Fit) -> Array:
    return fit.posterior.linear_mean(fit.own_rows().rows)


def levels_in(tables: Sequence[Rows]) -> list[Codes]:
    """For each factor, the levels that occur."""
    by_factor = zip(*(rows.groups for rows in tables), strict=True)
    return [np.unique(np.concatenate([group.codes for group in groups])) for groups in by_factor]


def numbers_a_draw(fit: Fit, levels: Sequence[Codes], for_rows: bool = True) -> int:
    """What one draw of the parameters takes, with its copies and its scratch."""
    layout = fit.design.layout
    effects = sum(len(at) * f.dimension for at, f in zip(levels, layout.groups, strict=False))
    return 2 * (layout.n_dense + effects) + 8 * len(fit.posterior.sd_names) + 8 + 8 * for_rows


def linear_draws(drawn: Draws, rows: Rows) -> Iterator[tuple[slice, Array]]:
    """Draws of the predictors, a block of rows at a time."""
    # A likelihood makes several copies of each.
    for at, block in blocks(rows, 4 * len(drawn.dense)):
        yield at, drawn.linear(block)


def _check_which(fit: Fit, which: str, *others: str) -> None:
    choices = (*fit.posterior.likelihood.quantities, *others)
    if isinstance(which, str) and which in _NEEDS and which not in choices:
        raise ValueError(f"which={which!r} needs a model with {_NEEDS[which]}.")
    check_choice("which", which, choices)


def _quantity(posterior: Posterior, rows: Rows, which: str, known: Array | None = None) -> Array:
    """At the posterior means of the predictors, if these are not known already, and of log κ."""
    predictors = posterior.linear_mean(rows) if known is None else known
    log_kappa = np.array(posterior.log_kappa_moments[0])
    return posterior.likelihood.quantity(which, trials_of(rows), predictors, log_kappa)


def _predicted(posterior: Posterior, target: Selection, which: str) -> pd.Series:
    return target.series(_quantity(posterior, target.rows, which))


def _predict_lazily(
    design: Design, posterior: Posterior, frame: Any, which: str, options: dict[str, Any]
) -> Any:
    from dask.dataframe.utils import make_meta

    for role in ("offset", "exposure", "trials"):
        check_fits_partitions(role, options[role])
    predict = partial(_predict_partition, design, posterior, which, options)
    # On the frame's empty template, so that a missing column is an error now and not later.
    template = predict(make_meta(frame))
    return map_frame(frame, predict, template)


def _predict_partition(
    design: Design, posterior: Posterior, which: str, options: dict[str, Any], frame: pd.DataFrame
) -> pd.Series:
    encoded = design.encode(frame, **options)
    return _predicted(posterior, Selection(encoded.rows, encoded.complete, encoded.index), which)
