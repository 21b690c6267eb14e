"""What is averaged: a `which=` of each row, perhaps integrated over the distribution of groups."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import roots_hermitenorm

from countvi.arrays import Array
from countvi.families.likelihood import Likelihood
from countvi.model.rows import Membership, Rows
from countvi.posterior.draws import Draws
from countvi.posterior.posterior import Posterior
from countvi.results.group_effects import fresh_variance

# Gauss-Hermite nodes that keep the relative error under about 1e-4, up to each sd.
_SDS, _NODES = (0.5, 1.0, 2.0, 3.0), (5, 9, 20, 40, 80)


@dataclass(frozen=True)
class DrawnPredictors:
    """Of some rows, with the shape (parts, draws, rows), and the variance that groups add."""

    means: Array
    variances: Array | None
    log_kappa: Array
    trials: Array | None

    def moved(self, part: int, step: float) -> "DrawnPredictors":
        steps = step * (np.arange(len(self.means)) == part)
        return replace(self, means=self.means + steps[:, None, None])


@dataclass(frozen=True, eq=False)
class Quantity:
    posterior: Posterior
    which: str
    integrated: tuple[int, ...]  # the groupings whose effects are integrated out

    @property
    def is_exponential(self) -> bool:
        """Whether it is exp(η) of the main formula."""
        likelihood = self.posterior.likelihood
        plain = self.which == "mean" and likelihood.mean_is_conditional
        return likelihood.family.link == "log" and (plain or self.which == "conditional")

    @property
    def is_proportional(self) -> bool:
        """Whether it is that, times something that only the zero part decides."""
        plain = self.which == "mean" and self._counts.mean_is_conditional
        return self.is_exponential or (plain and self._counts.family.link == "log")

    @property
    def parts_read(self) -> list[str]:
        likelihood = self.posterior.likelihood
        shapes = ["dispersion"] * (not self._counts.mean_is_conditional)
        zeros = [likelihood.zeros] if likelihood.zeros else []
        return {"zero": zeros, "kappa": ["dispersion"], "mean": ["", *zeros, *shapes]}.get(
            self.which, [""]
        )

    @property
    def _counts(self) -> Likelihood:
        """Of the counts that the zero part lets through."""
        likelihood = self.posterior.likelihood
        return replace(likelihood, zeros=None, truncated=likelihood.lacks_zeros)

    def fitted(self, rows: Rows) -> Rows:
        """The rows without the effects that are integrated out."""
        if len(self.integrated) == len(rows.groups):
            return replace(rows, groups=())
        groups = (
            Membership(0 * own.codes, 0 * own.values) if at in self.integrated else own
            for at, own in enumerate(rows.groups)
        )
        return replace(rows, groups=tuple(groups))

    def predictors(self, drawn: Draws, rows: Rows) -> DrawnPredictors:
        means = drawn.linear(self.fitted(rows))
        return DrawnPredictors(means, self.variances(drawn, rows), drawn.log_kappa, rows.trials)

    def variances(self, drawn: Draws, rows: Rows) -> Array | None:
        if not self.integrated:
            return None
        layout = self.posterior.layout
        out = np.zeros((len(layout.parts), len(drawn.dense), len(rows)))
        for at in self.integrated:
            out[layout.groups[at].part] += fresh_variance(self.posterior, drawn, rows, at)
        return out

    def of(self, predictors: DrawnPredictors) -> Array:
        """(draws, rows). The effects of different parts are independent."""
        means, variances = predictors.means, predictors.variances
        if variances is None or self.which == "linear":
            return self._given(predictors, means)
        if self.is_exponential:
            return np.exp(means[0] + variances[0] / 2)
        likelihood = self.posterior.likelihood
        if (
            self.which == "mean" and likelihood.zeros
        ):  # a product, so each factor is integrated alone
            halved = replace(predictors, means=means * (np.arange(len(means)) != 1)[:, None, None])
            return 2 * self._integral(halved) * (1 - replace(self, which="zero").of(predictors))
        return self._integral(predictors)

    def _integral(self, predictors: DrawnPredictors) -> Array:
        """Over the parts that the quantity depends on; for the mean, with the zero part held."""
        likelihood, means = self.posterior.likelihood, predictors.means
        held = likelihood.zeros if self.which == "mean" else None
        varies = [part in self.parts_read and part != held for part in likelihood.parts]
        variances = np.reshape(varies, (-1, 1, 1)) * np.asarray(predictors.variances)
        sds, total = np.sqrt(variances), np.zeros(means.shape[1:])
        counts = [_NODES[np.searchsorted(_SDS, np.sqrt(v.mean(0).max()))] for v in variances]
        rules = [roots_hermitenorm(n if sd.any() else 1) for n, sd in zip(counts, sds, strict=True)]
        for node in product(*(zip(x, w / w.sum(), strict=True) for x, w in rules)):
            places, weights = np.transpose(node)
            total += weights.prod() * self._given(predictors, means + places[:, None, None] * sds)
        return total

    def _given(self, predictors: DrawnPredictors, values: Array) -> Array:
        trials = np.ones(values.shape[-1]) if predictors.trials is None else predictors.trials
        return self.posterior.likelihood.quantity(self.which, trials, values, predictors.log_kappa)
