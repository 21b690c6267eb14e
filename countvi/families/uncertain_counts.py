"""The distribution of a count whose predictor is uncertain: its probabilities and quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from countvi.arrays import Array, Codes
from countvi.families.family import Family, held_mean
from countvi.families.likelihood import Likelihood
from countvi.families.logistic import normal_density
from countvi.families.summation import LARGEST_COUNT, is_open, resolution
from countvi.numerics.compiler import kernel

# Gauss-Hermite nodes that keep the error of a probability near 1e-4, by the ratio of the sd of η
# to the width of the step in the probability.
_RATIOS = np.array([0.015, 0.18, 0.4, 0.65, 1.0, 2.0, 4.0])
_RULES = [np.array(roots_hermitenorm(count)) for count in (1, 2, 3, 5, 10, 32, 128)]
_RULES = [rule[:, rule[1] > 1e-12] / [[1], [rule[1].sum()]] for rule in _RULES]
_SIZES, _TABLE = np.array([rule.shape[1] for rule in _RULES]), np.hstack(_RULES)
# Past the last ratio, Gauss-Legendre panels that end at these multiples of the sd and the width.
_SD_ENDS, _WIDTH_ENDS = np.linspace(-5, 5, 7), np.array([-15, -6, -2.5, 0, 2.5, 6, 15])
_PANEL = np.array(np.polynomial.legendre.leggauss(5))[:, :, None, None]
_MOST_SWEPT = 400  # up to this count, adding probabilities is quicker than a search
_SECANT_STEPS = 8


@dataclass(frozen=True)
class CountMixture:
    """The components of all rows in one list, row by row. In each, η is Normal and κ is one
    number. What a row's weights lack of 1 is the probability of its extra zeros."""

    likelihood: Likelihood
    n_rows: int
    owners: Codes
    weights: Array
    means: Array
    sds: Array
    log_kappas: Array
    trials: Array

    def cdf(self, y: Array, rows: Array | None = None) -> Array:
        """P(Y ≤ y) in each row; zero outside the mask `rows`, which saves their work."""
        wanted = y >= 0 if rows is None else rows & (y >= 0)
        at = np.flatnonzero(wanted[self.owners])
        owners = self.owners[at]
        beyond = np.bincount(owners, self.weights[at] * self._survival(y[owners], at), self.n_rows)
        return wanted * np.clip(1 - beyond, 0, 1)

    def quantiles(self, levels: Sequence[float]) -> Array:
        """For each level, the least count that reaches it."""
        with np.errstate(all="ignore"):
            family, total = self.likelihood.family, self._sum(1.0)
            noise = noise_variance(family, self.means, self.log_kappas, self.trials)
            log_means = np.log(self.trials * family.inverse_link(self.means))
            centre = self._sum(np.clip(log_means, -50, np.log(LARGEST_COUNT))) / total
            spread = np.sqrt(self._sum(self.sds**2 + np.log1p(noise)) / total)
            out = self._swept(levels, np.exp(centre + 2 * spread))
            for level, found in zip(levels, out, strict=True):
                if (left := np.isnan(found)).any():
                    found[left] = self._searched(level, centre, spread, left)[left]
        return out

    def _sum(self, values: Array | float) -> Array:
        return np.bincount(self.owners, self.weights * values, self.n_rows)

    def _step(self, y: Array, at: Array) -> tuple[Array, Array]:
        """About where, and over what width, P(Y > y) rises with η."""
        family, trials = self.likelihood.family, self.trials[at]
        size, place = y + 1, np.log(y + 1)
        if family.link == "logit":
            failures = np.maximum(trials - y, 1)
            size, place = size * failures / (size + failures), place - np.log(failures)
        variance = family.rough_dispersion(size, self.log_kappas[at], trials) / size
        return place, np.sqrt(np.minimum(variance, 1 + 1 / size))

    def _nodes(self, at: Array, rule: Array) -> tuple[Array, Array, Array]:
        """For each node of these components: its place in `at`, its η and its weight."""
        sizes = _SIZES[rule]
        parent = np.repeat(np.arange(len(at)), sizes)
        shift = np.cumsum(_SIZES)[rule] - np.cumsum(sizes)
        score, weight = _TABLE.take(np.arange(len(parent)) + shift[parent], axis=1)
        return parent, self.means[at][parent] + self.sds[at][parent] * score, weight

    def _given(self, y: Array, eta: Array, at: Array) -> Array:
        likelihood, rest = self.likelihood, (self.log_kappas[at], self.trials[at])
        if not likelihood.lacks_zeros:
            return likelihood.family.survival(y, eta, *rest)
        eta = np.maximum(eta, likelihood.family.least_eta)
        beyond = likelihood.family.survival(y, eta, *rest) / likelihood.chance_positive(eta, *rest)
        return np.where((y == 0) & (rest[1] > 0), 1, beyond)

    def _survival(self, y: Array, at: Array) -> Array:
        family, out = self.likelihood.family, np.full(len(y), np.nan)
        (place, width), mean, sd = self._step(y, at), self.means[at], self.sds[at]
        if (wide := sd > width).any() and not self.likelihood.lacks_zeros:
            known = family.survival_over_noise(
                y[wide], mean[wide], sd[wide], self.log_kappas[at[wide]]
            )
            out[wide] = np.nan if known is None else known
        rule, left = np.searchsorted(_RATIOS, sd / width), np.isnan(out)
        own = np.flatnonzero(left & (rule < len(_RULES)))
        parent, eta, weight = self._nodes(at[own], rule[own])
        each = self._given(y[own][parent], eta, at[own][parent])
        out[own] = np.bincount(parent, weight * each, len(own))
        if (own := left & (rule == len(_RULES))).any():
            steps = (place[own] - mean[own] + _WIDTH_ENDS[:, None] * width[own]) / sd[own]
            ends = np.vstack(
                [np.tile(_SD_ENDS[:, None], own.sum()), steps.clip(*_SD_ENDS[[0, -1]])]
            )
            ends.sort(axis=0)
            half = np.diff(ends, axis=0) / 2
            score = ends[:-1] + half * (1 + _PANEL[0])
            weight = _PANEL[1] * half * normal_density(score)
            each = self._given(y[own], mean[own] + sd[own] * score, at[own])
            out[own] = (weight * each).sum((0, 1)) / weight.sum((0, 1))
        return out

    def _swept(self, levels: Sequence[float], reach: Array) -> Array:
        """By adding up probabilities, where a family's recurrence makes that quick; else NaN."""
        likelihood, out = self.likelihood, np.full((len(levels), self.n_rows), np.nan)
        reach = np.minimum(reach, _MOST_SWEPT)[self.owners]
        if likelihood.family.has_trials:
            reach = np.minimum(reach, self.trials / 2)
        rule = np.searchsorted(_RATIOS, self.sds / self._step(reach, np.arange(len(reach)))[1])
        unfit = np.bincount(
            self.owners, (rule == len(_RULES)) | (reach == _MOST_SWEPT), self.n_rows
        )
        at = np.flatnonzero(unfit[self.owners] == 0)
        parent, eta, weight = self._nodes(at, rule[at])
        at, family = at[parent], likelihood.family
        eta = np.maximum(eta, family.least_eta) if likelihood.lacks_zeros else eta
        if (terms := family.recurrence(eta, self.log_kappas[at], self.trials[at])) is not None:
            order = np.argsort(levels)
            given = np.asarray(levels, float)[order], order, likelihood.lacks_zeros
            _sweep(self.owners[at], weight * self.weights[at], *terms, *given, out)
        return out

    def _searched(self, level: float, centre: Array, run: Array, active: Array) -> Array:
        """By secants inside a bracket. The Normal score is nearly linear in log(y + 1)."""
        low, high = np.full(self.n_rows, -1.0), np.full(self.n_rows, np.inf)
        if self.likelihood.family.has_trials:
            high[self.owners] = self.trials
        extra = 1 - self._sum(1.0)
        high[extra >= level], target = 0, ndtri((level - extra) / (1 - extra))
        # The first guess is Wilson and Hilferty's for a Gamma, where that holds; else log-normal.
        variance = np.expm1(run**2)
        root = 1 - variance / 9 + target * np.sqrt(variance) / 3
        holds = (root > 0.3) & (variance < 2)
        place = centre + np.where(holds, 3 * np.log(root), target * run)
        run = np.where(holds, np.sqrt(variance) / root, run)
        last, step = np.full((2, self.n_rows), np.nan), 0
        while (active := active & is_open(low, high)).any():
            y = _next_count(place, low, high, bisect=step > _SECANT_STEPS and step % 2 == 1)
            reached = self.cdf(y, active)
            enough = reached >= level
            low, high = np.where(active & ~enough, y, low), np.where(active & enough, y, high)
            score = ndtri(np.clip((reached - extra) / (1 - extra), 1e-15, 1 - 1e-15))
            here = np.stack([np.log1p(y), score])
            secant = np.divide(*(here - last))
            run = np.where(np.isfinite(secant) & (secant > 0), secant, run)
            place, last, step = here[0] + (target - here[1]) * run, here, step + 1
        return high


def noise_variance(family: Family, eta: Array, log_kappa: Array, trials: Array) -> Array:
    """Roughly, the variance on the link's scale of a count whose η is known."""
    size = held_mean(eta) if family.link == "log" else trials / (2 + 2 * np.cosh(eta.clip(-50, 50)))
    size = 1 + np.minimum(size, 1e100)
    return family.rough_dispersion(size, log_kappa, trials) / size


def _next_count(place: Array, low: Array, high: Array, bisect: bool) -> Array:
    """A count strictly inside the bracket, near exp(place) - 1 if that can be."""
    y = np.ceil(np.expm1(place))
    middle = np.where(np.isinf(high), (low + 3) ** 2, np.floor(np.sqrt(low + 2) * np.sqrt(high)))
    y = np.where(bisect | ~((y >= low) & (y <= high + 1)), middle, y)
    return np.minimum(np.clip(y, low + resolution(low), high - resolution(low)), LARGEST_COUNT)


@kernel
def _sweep(
    owners: Codes,
    masses: Array,
    log_zero: Array,
    a: Array,
    b: Array,
    levels: Array,
    order: Codes,
    lacks_zeros: bool,
    out: Array,
) -> None:
    """`masses` start as the nodes' weights. Rows that underflow or run long are left alone."""
    stop = 0
    while stop < len(owners):
        start, row, reached, least = stop, owners[stop], 1.0, 0.0
        while stop < len(owners) and owners[stop] == row:
            weight, least = masses[stop], min(least, log_zero[stop])
            masses[stop] *= np.exp(log_zero[stop])
            if lacks_zeros:
                masses[stop] /= -np.expm1(log_zero[stop])
            reached += (0.0 if lacks_zeros else masses[stop]) - weight
            stop += 1
        found = 0
        for y in range(2 * _MOST_SWEPT if least > -650 else 0):
            while found < len(levels) and reached >= levels[found]:
                out[order[found], row] = y
                found += 1
            if found == len(levels):
                break
            inverse = 1 / (y + 1)
            for j in range(start, stop):
                masses[j] *= max(a[j] * y + b[j], 0.0) * inverse
                reached += masses[j]
