"""What a distribution of counts must state, and what follows from that alone."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from countvi.arrays import Array
from countvi.families.summation import flattened, least_count, power_sums

# Of central differences: near the cube root of the rounding error in a log density.
_STEP = 1e-4
LARGEST_LOG_MEAN = 600.0  # past this, exp(η) and the sums made of it would overflow


@dataclass(slots=True)
class Sites:
    """Rows' expected log-likelihood under Normal predictors, and its derivatives.

    The last two axes of each array are the batch and the rows.
    """

    value: Array  # (3, ...): the expectation, then its first two derivatives in log κ
    gradient: Array  # (parts, ...) in the predictors' means
    precision: Array  # (parts, parts, ...): minus twice the derivative in their covariance
    skew: Array  # (parts, ...): minus the expected third derivative
    n_vague: int = 0  # a pass counts here the rows whose predictors are uncertain


class Family:
    """A distribution of a count given its predictor η and, if it has one, a shape κ.

    A subclass needs only `name` and `log_density`. The other methods are there to be made
    quicker or more accurate. `trials` is 1 wherever the data gave none.
    """

    name: str
    title = ""  # for the summary; by default, the name
    variance_formula = ""
    link = "log"  # or "logit"
    has_kappa = False
    has_trials = False
    is_log_concave = False  # in η, at every κ
    # Below this η, the log probability of a zero is too near 0 to keep its digits.
    least_eta = -20.0
    cost = 1.0  # of its density beside the Negative Binomial's, roughly; it limits optional work
    # For the summary: the families to suggest for counts that vary more, or less, than this one
    # allows; the family that it becomes as κ grows; and the labels of κ and of any use for 1/κ.
    wider: str | None = None
    narrower: str | None = None
    limit: "Family | None" = None
    kappa_labels: tuple[str, ...] = ("kappa",)

    def log_density(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        """The log probability of y. The arguments broadcast."""
        raise NotImplementedError

    def derivatives(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        """The log density less `saturated`, then its derivatives in η and log κ: shape (3, n).

        The arguments are contiguous floats of shape (n,).
        """
        moves = _STEP * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])[:, : 3 + 2 * self.has_kappa]
        at = self.log_density(y, eta + moves[0, :, None], log_kappa + moves[1, :, None], trials)
        in_kappa = at[3] - at[4] if self.has_kappa else np.zeros(len(y))
        return np.array([at[0], (at[1] - at[2]) / (2 * _STEP), in_kappa / (2 * _STEP)])

    def derivatives_and_zero(self, y: Array, *given: Array) -> tuple[Array, Array]:
        """`derivatives` at y and at 0, which truncation needs."""
        return self.derivatives(y, *given), self.derivatives(np.zeros(len(y)), *given)

    def saturated(self, y: Array, log_kappa: Array) -> Array:
        """A part of the log density that is free of η and of the trials, and 0 at y = 0; then its
        derivative in log κ: shape (2, n). A fit computes it once for each distinct count."""
        return np.zeros((2, len(y)))

    def expectations(
        self, y: Array, mean: Array, variance: Array, log_kappa: Array, trials: Array
    ) -> Sites | None:
        """The sites, for moments of shape (batch, n) and a log κ of shape (batch,), if there is
        something better than quadrature."""
        return None

    def mean(self, eta: Array, log_kappa: Array, trials: Array) -> Array:
        """The expected count. Here and in the next four methods, the arguments broadcast."""
        return self._power_sums(np.array(np.inf), eta, log_kappa, trials, 2)[1]

    def variance(self, eta: Array, log_kappa: Array, trials: Array) -> Array:
        _, mean, square = self._power_sums(np.array(np.inf), eta, log_kappa, trials, 3)
        return np.maximum(square - mean**2, 0)

    def survival(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        """P(Y > y), for y ≥ 0. Truncation divides by it, so it should keep its digits near 0."""
        return np.maximum(1 - self._power_sums(y, eta, log_kappa, trials, 1)[0], 0)

    def cdf(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        return (y >= 0) * (1 - self.survival(np.maximum(y, 0), eta, log_kappa, trials))

    def sample(
        self, eta: Array, log_kappa: Array, trials: Array, rng: np.random.Generator
    ) -> Array:
        """Counts, as floats."""
        return self.sample_tail(np.array(1.0), eta, log_kappa, trials, rng)

    def sample_tail(
        self, mass: Array, eta: Array, log_kappa: Array, trials: Array, rng: np.random.Generator
    ) -> Array:
        """Counts from the upper tail that holds this much of the probability."""
        shape, (mass, *given) = flattened(mass, eta, log_kappa, trials)
        chance = mass * np.maximum(rng.random(len(mass)), 1e-9)
        guess = given[2] * self.inverse_link(given[0])
        found = least_count(lambda y, at: self.survival(y, *(x[at] for x in given)), chance, guess)
        return found.reshape(shape)

    def recurrence(self, eta: Array, log_kappa: Array, trials: Array) -> tuple[Array, ...] | None:
        """(log P(0), a, b), if (y + 1) P(y + 1) = (a y + b) P(y). It makes quantiles quick."""
        return None

    def survival_over_noise(
        self, y: Array, mean: Array, sd: Array, log_kappa: Array
    ) -> Array | None:
        """P(Y > y) for a Normal η that is wider than the counts' noise, if there is a quicker way
        than quadrature over η. NaN leaves a row to quadrature."""
        return None

    def inverse_link(self, eta: Array) -> Array:
        return exponential(eta) if self.link == "log" else expit(eta)

    def first_site(
        self, y: Array, trials: Array, overall: Array, log_kappa: Array
    ) -> tuple[Array, Array]:
        """A working response and its weight, from counts nudged off their limits as in any GLM."""
        if self.link == "log":
            guess = y + np.exp(np.clip(overall, np.log(0.05), np.log(0.5)))
            weight = guess / self.rough_dispersion(guess, log_kappa, trials)
            return np.log(guess) + y / guess - 1, weight
        share = (y + np.clip(expit(overall), 0.05, 0.95)) / (trials + 1)
        weight = np.maximum(trials, 1e-6) * share * (1 - share)
        response = logit(share) + (y - trials * share) / weight
        return response, weight / self.rough_dispersion(trials * share, log_kappa, trials)

    def rough_dispersion(self, mean: Array, log_kappa: Array, trials: Array) -> Array:
        """About how many times the Poisson's or the binomial's variance this family has."""
        return 1 + self.has_kappa * mean * np.exp(-log_kappa)

    def kappa_span(self, mean_count: float, mean_trials: float) -> tuple[float, float]:
        """The κ at which counts vary about as much as their size, and the κ past which they have
        under twice the Poisson's or the binomial's variance. The default priors follow these."""
        return 1.0, max(1.0, mean_trials if self.has_trials else mean_count)

    def kappa_scale(self, mean_count: float, mean_trials: float) -> float:
        """Up to about here, the default prior is flat in log κ."""
        return 100 * self.kappa_span(mean_count, mean_trials)[1]

    def _power_sums(
        self, last: Array, eta: Array, log_kappa: Array, trials: Array, powers: int
    ) -> Array:
        last = np.minimum(last, trials) if self.has_trials else last
        return power_sums(self.log_density, last, eta, log_kappa, trials, powers=powers)


class CompiledFamily(Family):
    """A family whose `derivatives` are a kernel, and so the one statement of its density, and
    whose inverse link gives its mean."""

    least_eta = -100.0

    def log_density(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        shape, (y, eta, log_kappa, trials) = flattened(y, eta, log_kappa, trials)
        total = self.derivatives(y, eta, log_kappa, trials)[0] + self.saturated(y, log_kappa)[0]
        return total.reshape(shape)

    def mean(self, eta: Array, log_kappa: Array, trials: Array) -> Array:
        return trials * self.inverse_link(eta)


def exponential(x: Array) -> Array:
    """exp(x), which is infinite far outside the data."""
    with np.errstate(over="ignore"):
        return np.exp(x)


def held_mean(eta: Array) -> Array:
    """exp(η), kept positive and finite."""
    return np.exp(np.clip(eta, -LARGEST_LOG_MEAN, LARGEST_LOG_MEAN))
