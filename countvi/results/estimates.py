"""The posterior of the parameters, as labelled tables."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.inference.mixture import NormalMixture
from countvi.results.arguments import tails
from countvi.results.contrasts import contrast_matrix
from countvi.results.fitted import Fitted

STATISTICS = ("mean", "sd", "lower", "upper")
_OF_VARIANCES = ("mean", "median", "lower", "upper")


class Estimates(Fitted):
    """The part of `Results` that reports parameters."""

    @property
    def params(self) -> pd.Series:
        """The posterior mean of each fixed effect. Aliased columns are left out."""
        return pd.Series(self._posterior.fixed().mean, self._coef_index.copy())

    @property
    def bse(self) -> pd.Series:
        """The posterior standard deviation of each fixed effect."""
        return pd.Series(self._posterior.fixed().sd, self._coef_index.copy())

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
        ends = [self._posterior.fixed().quantile(tail) for tail in tails(alpha)]
        return pd.DataFrame(np.column_stack(ends), self._coef_index.copy())

    def cov_params(self) -> pd.DataFrame:
        """The posterior covariance matrix of the fixed effects."""
        layout = self._design.layout
        internal = self._posterior.dense_moments()[1][: layout.n_fixed, : layout.n_fixed]
        matrix = layout.to_beta @ internal @ layout.to_beta.T
        names = self._coef_index
        return pd.DataFrame((matrix + matrix.T) / 2, names.copy(), names.copy())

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
        design = self._design
        labels, matrix = contrast_matrix(combinations, design.coef_names, design.aliased)
        mixture = self._posterior.contrasts(matrix)
        return pd.DataFrame(describe(mixture, alpha) | prob_positive(mixture), labels)

    @property
    def kappa_pmf(self) -> pd.Series:
        """The posterior probability of each value of κ. The Poisson family has one, infinity."""
        atoms = pd.Index(self._posterior.kappa_atoms, name="kappa", copy=True)
        return pd.Series(self._posterior.kappa_probs, atoms, name="probability", copy=True)

    @property
    def variance_components(self) -> pd.DataFrame:
        """The standard deviation of each smooth and group effect.

        The columns are the posterior ``mean`` and ``median``, and the ``lower`` and ``upper`` ends
        of the central 95% interval.
        """
        return _variance_frame(self._variances[0], self._posterior.sd_names, "component")

    @property
    def correlations(self) -> pd.DataFrame:
        """The correlation of each pair of group effects, laid out as `variance_components`."""
        return _variance_frame(self._variances[1], self._posterior.pair_names, "pair")

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, a frame with a row for each level.

        Each effect has the columns ``mean``, ``sd``, ``lower`` and ``upper`` (95%), so that
        ``fit.random_effects["site"]["Intercept"]["mean"]`` is a Series by site.
        """
        return {
            grouping.name: pd.DataFrame(
                values.T,
                grouping.levels.rename(grouping.name),
                pd.MultiIndex.from_product([grouping.effects, STATISTICS]),
                copy=True,
            )
            for grouping, values in zip(self._design.groupings, self._group_effects, strict=True)
        }

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each curve, or of each block of a given Z.

        They include the unpenalised line, so a straight ``s(x)`` has 1. As in mgcv, the intercept
        of a level of ``by=`` is not counted.
        """
        free = {
            curve.name: curve.n_unpenalised - (smooth.by_levels is not None)
            for smooth in self._design.smooths
            for curve in smooth.curves
        }
        names = [block.name for block in self._design.layout.blocks]
        penalised = np.maximum(self._posterior.edf, 0) if names else np.zeros(0)
        values = penalised + [free.get(name, 0) for name in names]
        return pd.Series(values, pd.Index(names, name="term"), name="edf")

    @cached_property
    def _coef_index(self) -> pd.Index:
        return pd.Index(self._design.coef_names)

    @cached_property
    def _variances(self) -> tuple[Array, Array]:
        layout = self._design.layout
        if not layout.blocks and not layout.factors:
            return np.zeros((len(_OF_VARIANCES), 0)), np.zeros((len(_OF_VARIANCES), 0))
        return self._posterior.describe_variances(np.array([0.5, 0.025, 0.975]))

    @cached_property
    def _group_effects(self) -> list[Array]:
        by_factor = map(self._posterior.group_effects, range(len(self._design.groupings)))
        return [
            np.vstack([list(describe(effect, 0.05).values()) for effect in effects])
            for effects in by_factor
        ]


def describe(mixture: NormalMixture, alpha: float) -> dict[str, Array]:
    values = mixture.mean, mixture.sd, *map(mixture.quantile, tails(alpha))
    return dict(zip(STATISTICS, values, strict=True))


def prob_positive(mixture: NormalMixture) -> dict[str, Array]:
    return {"prob_positive": np.minimum((-mixture).cdf(0.0), 1)}


def kappa_quantiles(pmf: pd.Series, levels: list[float]) -> Array:
    """Each is an atom: the first at which the level is reached."""
    at = np.searchsorted(np.cumsum(pmf.to_numpy()), levels)
    return pmf.index.to_numpy()[np.minimum(at, len(pmf) - 1)]


def _variance_frame(values: Array, names: list[str], title: str) -> pd.DataFrame:
    return pd.DataFrame(values.T, pd.Index(names, name=title), _OF_VARIANCES, copy=True)
