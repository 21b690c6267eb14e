"""A family with its truncation, extra zeros and dispersion model: all that is known of a row."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from countvi.arrays import Array
from countvi.families.family import CompiledFamily, Family, Sites
from countvi.families.logistic import logistic_moments, softplus
from countvi.families.quadrature import LARGEST_ETA, WIDEST_LOG_KAPPA, quadrature_sites
from countvi.families.summation import flattened
from countvi.numerics.compiler import kernel
from countvi.numerics.elementary import expm1, log

# For a start: about what one row tells of a logit or of log κ, and how much a zero that may not
# be the family's counts for η.
_FIRST_WEIGHT = 0.2
_FIRST_SHARE_OF_ZERO = {None: 1.0, "zi": 0.5, "hurdle": 1e-6}


@dataclass(frozen=True)
class Likelihood:
    """Arrays of predictors have the parts as their first axis, in the order of `parts`."""

    family: Family
    zeros: str | None = None  # "zi" or "hurdle"
    truncated: bool = False
    dispersion: bool = False  # whether log κ is a predictor

    @property
    def parts(self) -> tuple[str, ...]:
        return ("", *([self.zeros] if self.zeros else []), *["dispersion"] * self.dispersion)

    @property
    def has_kappa(self) -> bool:
        """Whether one κ serves all rows."""
        return self.family.has_kappa and not self.dispersion

    @property
    def is_log_concave(self) -> bool:
        return self.family.is_log_concave and len(self.parts) == 1 and not self.truncated

    @property
    def lacks_zeros(self) -> bool:
        """Whether the family's own zeros are cut off."""
        return self.truncated or self.zeros == "hurdle"

    @property
    def mean_is_conditional(self) -> bool:
        """Whether the mean is the inverse link of η."""
        return not (self.zeros or self.truncated) and isinstance(self.family, CompiledFamily)

    @property
    def title(self) -> str:
        kinds = {
            None: "zero-truncated " * self.truncated,
            "zi": "zero-inflated ",
            "hurdle": "hurdle ",
        }
        return kinds[self.zeros] + (self.family.title or self.family.name)

    def link(self, part: int) -> str:
        return {"": self.family.link, "dispersion": "log"}.get(self.parts[part], "logit")

    def ratio_name(self, part: int) -> str:
        """What the exponential of an effect in this part is."""
        return (
            "odds ratio" if self.link(part) == "logit" else "kappa ratio" if part else "rate ratio"
        )

    def sites(
        self,
        y: Array,
        trials: Array,
        mean: Array,
        covariance: Array,
        log_kappa: Array,
        bend: bool = False,
    ) -> Sites:
        """Under Normal predictors with these means (parts, batch, n) and covariances
        (parts, parts, batch, n), and a log κ for each of the batch. Without `bend`, the second
        derivative in log κ may be left at zero. `saturated` is left out."""
        data = y, trials, mean, covariance, log_kappa = tuple(
            np.ascontiguousarray(x, float) for x in (y, trials, mean, covariance, log_kappa)
        )
        known, parts = None, len(mean)
        if not (self.lacks_zeros or self.dispersion):
            known = self.family.expectations(y, mean[0], covariance[0, 0], log_kappa, trials)
        if known is not None and parts == 1:
            return known
        shape = mean.shape
        out = np.zeros((3, *shape[1:])), np.zeros(shape), np.zeros((parts, *shape)), np.zeros(shape)
        if known is not None:
            out[0][:], out[1][0], out[3][0] = known.value, known.gradient[0], known.skew[0]
            out[2][0, 0], rows = known.precision[0, 0], np.flatnonzero(y == 0)
        else:
            rows = np.flatnonzero(y) if self.zeros == "hurdle" else np.arange(len(y))
        kappa_part, zero_part = (parts - 1) * self.dispersion, int(self.zeros == "zi")
        bend = bool(bend and self.has_kappa)
        quadrature_sites(self._count_terms, rows, data, kappa_part, zero_part, bend, out)
        if self.zeros:
            moments = logistic_moments(mean[1], covariance[1, 1])
            _add_logistic_sites(y, mean[1], moments, self.zeros == "hurdle", *out)
        return Sites(*out)

    def derivatives(
        self, y: Array, trials: Array, predictors: Array, log_kappa: Array
    ) -> tuple[Array, Array]:
        """At predictors of shape (parts, batch, n): the log-likelihood without `saturated`,
        (batch, n), and its gradient, of the predictors' shape."""
        parts, batch, n = predictors.shape
        nodes, predictors = np.empty((4, batch * n)), np.ascontiguousarray(predictors)
        _flatten(y, trials, predictors, log_kappa, self.dispersion, nodes)
        terms = self._count_terms(nodes[0], nodes[1], nodes[2], nodes[3])
        if self.zeros:
            terms, counts = np.empty((4, batch * n)), np.ascontiguousarray(terms)
            _add_zeros(nodes[0], predictors[1].ravel(), counts, self.zeros == "hurdle", terms)
        return terms[0].reshape(batch, n), terms[1 : 1 + parts].reshape(parts, batch, n)

    def saturated(self, y: Array, log_kappa: Array) -> Array:
        """What those two leave out, as `Family.saturated`. It is zero with a dispersion model."""
        return np.zeros((2, len(y))) if self.dispersion else self.family.saturated(y, log_kappa)

    def first_sites(self, y: Array, trials: Array, overall: Array, log_kappa: float) -> Sites:
        """Where a fit starts: weighted least squares, with positive weights. `overall`,
        (parts, 1, n), is the constant model with its offsets. Inflation stays there, and a
        modelled κ goes to `log_kappa`, since both can be told only once the means are known."""
        parts, zero = len(overall), y == 0
        response, weight = self.family.first_site(y, trials, overall[0], np.array(log_kappa))
        weights, gradient = np.full(overall.shape, _FIRST_WEIGHT), np.zeros(overall.shape)
        weights[0] = weight * np.where(zero, _FIRST_SHARE_OF_ZERO[self.zeros], 1)
        gradient[0] = weights[0] * (response - overall[0])
        if self.zeros == "hurdle":
            gradient[1] = zero - expit(overall[1])
        if self.dispersion:
            gradient[-1] = weights[-1] * (log_kappa - overall[-1])
        precision = np.eye(parts)[:, :, None, None] * weights
        return Sites(np.zeros((3, 1, len(y))), gradient, precision, np.zeros_like(gradient))

    # From here on, predictors are (parts, batch, n) with a log κ for each of the batch, or
    # (parts, n) with one log κ.

    @property
    def quantities(self) -> tuple[str, ...]:
        """What `quantity` can give."""
        extras = ["zero"] * bool(self.zeros) + ["kappa"] * self.family.has_kappa
        return ("mean", "linear", "conditional", *extras)

    def quantity(self, which: str, trials: Array, predictors: Array, log_kappa: Array) -> Array:
        """A `which=` of prediction. With trials, the mean is a proportion."""
        if which == "mean":
            trials = np.maximum(trials, 1)
            return self.expected_count(trials, predictors, log_kappa) / trials
        if which == "kappa":
            shape = self._given(trials, predictors, log_kappa)[1]
            return np.exp(shape) + np.zeros(predictors.shape[1:])
        if which == "zero":
            return expit(predictors[1])
        return predictors[0] if which == "linear" else self.family.inverse_link(predictors[0])

    def log_likelihood(self, y: Array, trials: Array, predictors: Array, log_kappa: Array) -> Array:
        batched = predictors.reshape(len(predictors), np.size(log_kappa), len(y))
        log_kappa = np.array(log_kappa, float).ravel()
        value = self.derivatives(y, trials, batched, log_kappa)[0]
        (counts, count), (atoms, atom) = (np.unique(x, return_inverse=True) for x in (y, log_kappa))
        shape, grid = flattened(counts, atoms[:, None])
        value = value + self.saturated(*grid)[0].reshape(shape)[np.ix_(atom, count)]
        return np.where(self.truncated & (y == 0), -np.inf, value).reshape(predictors.shape[1:])

    def expected_count(self, trials: Array, predictors: Array, log_kappa: Array) -> Array:
        given = self._given(trials, predictors, log_kappa)
        return self.family.mean(*given) * self._share(predictors, given)

    def variance(self, trials: Array, predictors: Array, log_kappa: Array) -> Array:
        given = self._given(trials, predictors, log_kappa)
        own, share = self.family.variance(*given), self._share(predictors, given)
        if not (self.zeros or self.truncated):
            return own
        return np.maximum(share * (own + (1 - share) * self.family.mean(*given) ** 2), 0)

    def cdf(self, y: Array, trials: Array, predictors: Array, log_kappa: Array) -> Array:
        given = self._given(trials, predictors, log_kappa)
        beyond = self.family.survival(np.maximum(y, 0), *given) * self._share(predictors, given)
        return (y >= 0) * np.maximum(1 - beyond, 0)

    def sample(
        self, trials: Array, predictors: Array, log_kappa: Array, rng: np.random.Generator
    ) -> Array:
        """Counts, as floats."""
        given = self._given(trials, predictors, log_kappa)
        counts = self.family.sample(*given, rng)
        if self.lacks_zeros:
            again = (counts == 0) & (trials > 0)
            rest = [np.broadcast_to(x, counts.shape)[again] for x in given]
            drawn = self.family.sample_tail(self.chance_positive(*rest), *rest, rng)  # type: ignore
            counts[again] = np.maximum(drawn, 1)
        if self.zeros:
            counts[rng.random(counts.shape) < expit(predictors[1])] = 0
        return counts

    def chance_positive(self, eta: Array, log_kappa: Array, trials: Array) -> Array:
        """The family's own P(Y > 0)."""
        shape, given = flattened(0.0, eta, log_kappa, trials)
        return np.maximum(-np.expm1(self.family.derivatives(*given)[0]), 1e-300).reshape(shape)

    def _given(
        self, trials: Array, predictors: Array, log_kappa: Array
    ) -> tuple[Array, Array, Array]:
        """The family's arguments."""
        eta, shape = predictors[0], np.asarray(log_kappa)[..., None]
        shape = np.clip(
            predictors[-1] if self.dispersion else shape, -WIDEST_LOG_KAPPA, WIDEST_LOG_KAPPA
        )
        return np.maximum(eta, self.family.least_eta) if self.lacks_zeros else eta, shape, trials

    def _share(self, predictors: Array, given: tuple[Array, Array, Array]) -> Array | float:
        """What the family's probability of each positive count is multiplied by."""
        kept = expit(-predictors[1]) if self.zeros else 1.0
        return kept / self.chance_positive(*given) if self.lacks_zeros else kept

    def _count_terms(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        """As `Family.derivatives`, with the truncation, and all that depends on a modelled κ."""
        family = self.family
        if self.lacks_zeros:
            held = np.maximum(eta, family.least_eta)
            terms, at_zero = family.derivatives_and_zero(y, held, log_kappa, trials)
            _truncate(eta, held, at_zero, terms)
        else:
            terms = family.derivatives(y, eta, log_kappa, trials)
        if self.dispersion:
            terms[::2] += family.saturated(y, log_kappa)
        return terms


@kernel
def _flatten(
    y: Array, trials: Array, predictors: Array, log_kappa: Array, dispersion: bool, nodes: Array
) -> None:
    n, last = len(y), len(predictors) - 1
    for b in range(predictors.shape[1]):
        for i in range(n):
            at, shape = b * n + i, predictors[last, b, i] if dispersion else log_kappa[b]
            nodes[0, at], nodes[3, at] = y[i], trials[i]
            nodes[1, at] = min(predictors[0, b, i], LARGEST_ETA)
            nodes[2, at] = min(max(shape, -WIDEST_LOG_KAPPA), WIDEST_LOG_KAPPA)


@kernel
def _truncate(eta: Array, held: Array, at_zero: Array, terms: Array) -> None:
    """Divides by 1 - P(0). Below the η that was held, it goes on as a straight line."""
    for i in range(len(eta)):
        positive = max(-expm1(at_zero[0, i]), 1e-300)
        odds = (1 - positive) / positive
        gradient = terms[1, i] + odds * at_zero[1, i]
        terms[0, i] += gradient * (eta[i] - held[i]) - log(positive)
        terms[1, i], terms[2, i] = gradient, terms[2, i] + odds * at_zero[2, i]


@kernel
def _add_zeros(y: Array, zeta: Array, counts: Array, hurdle: bool, out: Array) -> None:
    """The log-likelihood, and its derivatives in η, ζ and log κ."""
    # Short loops, since one with all of these arrays would not be vectorised.
    for i in range(len(y)):
        gap = np.inf if hurdle else zeta[i] - counts[0, i]
        up, down, share, rest = softplus(gap if y[i] == 0 else -np.inf)
        out[0, i] = down if (y[i] == 0) & (gap > 0) else counts[0, i] + up
        out[2, i], out[3, i] = share, rest
    for i in range(len(y)):
        not_extra, extra, chance, _ = softplus(zeta[i])
        out[0, i] -= extra if (y[i] == 0) & (hurdle | (zeta[i] > counts[0, i])) else not_extra
        out[2, i] -= chance
    for i in range(len(y)):
        rest = out[3, i]
        out[1, i], out[3, i] = rest * counts[1, i], rest * counts[2, i]


@kernel
def _add_logistic_sites(
    y: Array,
    zeta: Array,
    moments: Array,
    hurdle: bool,
    value: Array,
    gradient: Array,
    precision: Array,
    skew: Array,
) -> None:
    """Adds the sites of -softplus(ζ), and of ζ itself for a hurdle's zeros."""
    for b in range(len(zeta)):
        for i in range(len(y)):
            up, down, _, _ = softplus(zeta[b, i])
            value[0, b, i] -= (down if hurdle & (y[i] == 0) else up) + moments[0, b, i]
        for i in range(len(y)):
            above, zero, tail = zeta[b, i] > 0, hurdle & (y[i] == 0), moments[1, b, i]
            gradient[1, b, i] += zero - 1 + tail if above else zero - tail
            precision[1, 1, b, i] += moments[2, b, i]
            skew[1, b, i] += -moments[3, b, i] if above else moments[3, b, i]
