"""The posterior of the parameters, as labelled tables."""

from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.memory import check_memory
from countvi.posterior.marginals import Marginals
from countvi.results.arguments import tails
from countvi.results.contrasts import contrast_matrix
from countvi.results.fit import Fit, once

STATISTICS = ("mean", "sd", "lower", "upper")
_OF_VARIANCES = ("mean", "median", "lower", "upper")


def params(fit: Fit) -> pd.Series:
    return pd.Series(fit.posterior.fixed().mean, _coef_index(fit))


def bse(fit: Fit) -> pd.Series:
    return pd.Series(fit.posterior.fixed().sd, _coef_index(fit))


def conf_int(fit: Fit, alpha: float) -> pd.DataFrame:
    ends = [fit.posterior.fixed().quantile(tail) for tail in tails(alpha)]
    return pd.DataFrame(np.column_stack(ends), _coef_index(fit))


def cov_params(fit: Fit) -> pd.DataFrame:
    layout = fit.design.layout
    internal = fit.posterior.dense_moments(slice(layout.n_fixed))[1]
    matrix = layout.to_beta @ internal @ layout.to_beta.T
    names = _coef_index(fit)
    return pd.DataFrame((matrix + matrix.T) / 2, names.copy(), names.copy())


def contrast(fit: Fit, combinations: Any, alpha: float) -> pd.DataFrame:
    labels, matrix, estimable = contrast_matrix(combinations, fit.design)
    what, nodes = f"A table of {len(matrix):,} contrasts", fit.posterior.record.nodes
    check_memory(len(matrix) * 96 * nodes, what, "Ask for fewer at a time.")
    mixture = fit.posterior.contrasts(matrix)
    table = pd.DataFrame(describe(mixture, alpha) | prob_positive(mixture), labels)
    table.iloc[~estimable] = np.nan
    return table


def kappa_pmf(fit: Fit) -> pd.Series:
    atoms, probs = fit.posterior.kappa_atoms, fit.posterior.kappa_probs
    if fit.posterior.likelihood.dispersion:
        raise ValueError("With dispersion=, each row has its own κ. Use predict(which='kappa').")
    if atoms is None:  # such a family is the limit of one that has a κ
        atoms, probs = np.full(1, np.inf), np.ones(1)
    return pd.Series(probs, pd.Index(atoms, name="kappa", copy=True), name="probability", copy=True)


def variance_components(fit: Fit) -> pd.DataFrame:
    return _variance_frame(_variances(fit)[0], fit.posterior.sd_names, "component")


def correlations(fit: Fit) -> pd.DataFrame:
    return _variance_frame(_variances(fit)[1], fit.posterior.pair_names, "pair")


def random_effects(fit: Fit) -> dict[str, pd.DataFrame]:
    return {
        grouping.name: pd.DataFrame(
            values.T,
            grouping.levels.copy(),
            pd.MultiIndex.from_product([grouping.effects, STATISTICS]),
            copy=True,
        )
        for grouping, values in zip(fit.design.groupings, _group_effects(fit), strict=True)
    }


def edf(fit: Fit) -> pd.Series:
    """By curve, or for a given Z by block. A tensor product adds up those of its blocks."""
    blocks = fit.design.layout.blocks
    penalised = np.maximum(fit.posterior.edf, 0) if blocks else np.zeros(0)
    starts = np.cumsum([fit.design.layout.n_fixed, *(block.size for block in blocks)])
    found = {
        curve.name: penalised[
            slice(*starts.searchsorted([curve.columns.start, curve.columns.stop]))
        ].sum()
        + curve.n_unpenalised
        - (smooth.by_levels is not None)
        for smooth in fit.design.smooths
        for curve in smooth.curves
    } or dict(zip((block.name for block in blocks), penalised, strict=True))
    return pd.Series(found.values(), pd.Index(found, name="term"), float, "edf")


def _coef_index(fit: Fit) -> pd.Index:
    return pd.Index(fit.design.coef_names)


@once
def _variances(fit: Fit) -> tuple[Array, ...]:
    layout = fit.design.layout
    if not layout.blocks and not layout.groups:
        return np.zeros((len(_OF_VARIANCES), 0)), np.zeros((len(_OF_VARIANCES), 0))
    return fit.posterior.describe_variances(np.array([0.5, 0.025, 0.975]))


@once
def _group_effects(fit: Fit) -> list[Array]:
    found: list[Array] = []
    for at, grouping in enumerate(fit.design.groupings):
        effects = fit.posterior.group_effects(at)[: len(grouping.effects)]
        rows = [list(describe(effect, 0.05).values()) for effect in effects]
        found.append(np.reshape(rows, (-1, grouping.n_levels)))
    return found


def describe(mixture: Marginals, alpha: float) -> dict[str, Array]:
    values = mixture.mean, mixture.sd, *map(mixture.quantile, tails(alpha))
    return dict(zip(STATISTICS, values, strict=True))


def prob_positive(mixture: Marginals) -> dict[str, Array]:
    return {"prob_positive": np.minimum((-mixture).cdf(0.0), 1)}


def kappa_quantiles(pmf: pd.Series, levels: list[float]) -> Array:
    """Each is an atom: the first at which the level is reached."""
    at = np.searchsorted(np.cumsum(pmf.to_numpy()), levels)
    return pmf.index.to_numpy()[np.minimum(at, len(pmf) - 1)]


def _variance_frame(values: Array, names: list[str], title: str) -> pd.DataFrame:
    return pd.DataFrame(values.T, pd.Index(names, name=title), _OF_VARIANCES, copy=True)
