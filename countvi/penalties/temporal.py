"""Effects that follow a Markov process in time: AR(1), and random walks of order 1 and 2."""

from abc import abstractmethod

import numpy as np
from scipy.linalg.lapack import dptsv

from countvi.arrays import Array, Codes
from countvi.model.layout import LOG_FIXED_SD, Series
from countvi.penalties.penalty import Entries, Penalty, half_cauchy, uniform_tanh

# Over a series' length, on its diagonal. It is as weak as a prior sd of 10 on the path's root mean
# square; with less, rounding stalled fits to large counts.
_JITTER = 1e-2
# Of a walk's sd. Below it, the precision of the data is lost in rounding beside that of the steps.
_LEAST_STEP = 3e-6


class _Process(Penalty):
    """θ starts with a log sd. The reported sd is the internal one over `unit`."""

    unit = 1.0

    def __init__(self, times: Series, members: Codes) -> None:
        self.times, self.members, self.parameters = times, members, [("sd", times.name)]
        self.scale = 1.0  # of the Half-Cauchy prior, internal
        # Each level that has one before it in its series, and the steps between them.
        self._later = np.flatnonzero(np.diff(times.series) == 0) + 1
        self._gaps = times.steps[self._later] - times.steps[self._later - 1]

    def _neighbours(self, codes: Codes) -> tuple[Codes, Array]:
        """For unseen codes, the levels just before and after, and how far: infinite for none."""
        times, (series, steps) = self.times, self.times.places(codes)
        after = np.searchsorted(times.unseen_codes(times.series, times.steps), codes)
        levels = np.clip([after - 1, after], 0, len(times.steps) - 1)
        apart = (times.steps[levels] - steps) * np.array([[-1], [1]])
        return levels, np.where((times.series[levels] == series) & (apart > 0), apart, np.inf)


class _FirstOrder(_Process):
    @abstractmethod
    def _bridge(self, thetas: Array, apart: Array) -> tuple[Array, Array]:
        """Given the values so far before and after: their weights, and the variance left."""

    def anchors(self, thetas: Array, codes: Codes) -> tuple[Codes, Array]:
        levels, apart = self._neighbours(codes)
        return levels, self._bridge(thetas, apart)[0]

    def unseen_variances(self, thetas: Array, codes: Codes, values: Array) -> Array:
        return self._bridge(thetas, self._neighbours(codes)[1])[1] * values[0] ** 2

    def unseen_noise(self, thetas: Array, codes: Codes, rng: np.random.Generator) -> Array:
        """Each time in turn, given the unseen one before it if no fitted one lies between."""
        apart, (series, steps) = self._neighbours(codes)[1], self.times.places(codes)
        since = np.append(np.inf, np.where(np.diff(series) == 0, np.diff(steps), np.inf))
        follows = since < apart[0]
        weights, variances = self._bridge(thetas, np.array([np.minimum(since, apart[0]), apart[1]]))
        out = np.sqrt(variances) * rng.standard_normal(variances.shape)
        for at in np.flatnonzero(follows):
            out[:, at] += weights[:, 0, at] * out[:, at - 1]
        return out[:, None]


class Autoregression(_FirstOrder):
    """θ is the log of the stationary sd, and atanh ρ."""

    def __init__(self, times: Series, members: Codes) -> None:
        super().__init__(times, members)
        self.parameters.append(("corr", times.name))
        self._lags, self._lag_of, self._counts = np.unique(
            self._gaps, return_inverse=True, return_counts=True
        )
        every, later, own = np.arange(len(members)), self._later, 1 + self._lag_of
        self.n_terms = 1 + 2 * len(self._lags)
        self.entries = Entries.of(
            (0, every, every, 1.0),
            (own, later, later, 1.0),
            (own, later - 1, later - 1, 1.0),
            (own + len(self._lags), later, later - 1, 1.0),
        )

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        r = _powers(np.tanh(theta[..., 1:]), self._lags)
        left = 1 - r * r
        terms = np.concatenate([np.ones_like(theta[..., :1]), r * r / left, -r / left], axis=-1)
        value = half_cauchy(theta[..., 0], self.scale) + uniform_tanh(theta[..., 1])
        value = value - len(self.members) * theta[..., 0] - np.log(left) @ self._counts / 2
        return terms * np.exp(-2 * theta[..., :1]), value

    def reported(self, theta: Array) -> Array:
        return np.stack([np.exp(theta[..., 0]), np.tanh(theta[..., 1])], axis=-1)

    def start(self) -> Array:
        """With a correlation of a half across a typical gap."""
        return np.array([-0.7, np.arctanh(0.5 ** (1 / np.median(np.append(self._gaps, 1))))])

    def mirrored(self, theta: Array) -> Array | None:
        """Only odd gaps tell ρ from -ρ, and only gaps of 1 draw an ascent across zero."""
        is_in_doubt = (self._gaps % 2).any() and np.mean(self._gaps == 1) < 0.5
        return theta * [1, -1] if is_in_doubt else None

    def relative_changes(self, theta: Array, effects: Array, changes: Array) -> Array:
        multipliers, (terms, rows, columns, _) = self.evaluate(theta)[0], self.entries
        bands = np.zeros((2, max(len(effects), 2)))
        np.add.at(bands, (rows - columns, columns), multipliers[terms])
        size = len(effects)
        return dptsv(bands[0, :size], bands[1, : max(size - 1, 1)], changes.T)[2].T

    def _bridge(self, thetas: Array, apart: Array) -> tuple[Array, Array]:
        lags = np.where(np.isinf(apart), 1, apart).astype(np.int64)
        r = _powers(np.tanh(thetas[:, 1, None, None]), lags) * np.isfinite(apart)
        left, whole = 1 - r * r, np.maximum(1 - r.prod(1) ** 2, 1e-300)
        return r * left[:, ::-1] / whole[:, None], np.exp(2 * thetas[:, :1]) * left.prod(1) / whole


class Walk(_Process):
    """Each series sums to zero over its fitted times. Its `unit` is about the sd of the whole
    path when a step's is 1, so the default prior does not depend on the length of a step."""

    _rank: int
    _log_root: float  # half the log determinant of the precision, for steps of sd 1

    def __init__(self, times: Series, members: Codes) -> None:
        super().__init__(times, members)
        self._firsts = np.setdiff1d(np.arange(len(members)), self._later, assume_unique=True)
        self._lasts = np.append(self._firsts[1:], len(members)) - 1
        self._spans = times.steps[self._lasts] - times.steps[self._firsts]
        fitted = np.flatnonzero(times.fitted)
        self.zero_sums = tuple(np.split(fitted, np.searchsorted(fitted, self._firsts[1:])))
        self._log_root = sum(np.log(len(own)) for own in self.zero_sums) / 2

    @property
    def curve_sizes(self) -> Array:
        return np.array([float(self._rank)])

    def make_definite(self) -> None:
        """Two walks can trade a constant, which only their constraints rule out."""
        every, series = np.arange(len(self.members)), self.times.series
        jitter = 1, every, every, _JITTER / np.bincount(series)[series]
        self.n_terms, self.entries = 2, Entries.of(self.entries, jitter)

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        log_step = np.log(self.reported(theta)[..., 0])
        value = half_cauchy(theta[..., 0], self.scale) - self._rank * log_step + self._log_root
        return np.exp(-2 * log_step[..., None] * np.eye(self.n_terms)[0]), value

    def reported(self, theta: Array) -> Array:
        return np.sqrt(np.exp(2 * theta) / self.unit**2 + _LEAST_STEP**2)

    def relative_changes(self, theta: Array, effects: Array, changes: Array) -> Array:
        return -2 * effects[None] * (1 - (_LEAST_STEP / self.reported(theta)) ** 2)


class RandomWalk(Walk, _FirstOrder):
    def __init__(self, times: Series, members: Codes) -> None:
        super().__init__(times, members)
        later, weights = self._later, 1 / self._gaps
        self.unit = max(np.sqrt(np.median(self._spans) / 6), 1.0)
        self.n_terms, self._rank = 1, len(later)
        self._log_root += np.log(weights).sum() / 2
        self.entries = Entries.of(
            (0, later, later, weights),
            (0, later - 1, later - 1, weights),
            (0, later, later - 1, -weights),
        )

    def _bridge(self, thetas: Array, apart: Array) -> tuple[Array, Array]:
        variances = 1 / (1 / apart).sum(0)
        weights = np.broadcast_to(variances / apart, (len(thetas), *apart.shape))
        return weights, variances * self.reported(thetas) ** 2


class IntegratedWalk(Walk):
    """Second differences are independent. They leave a series' straight line free, so the rise
    from its first time to its last gets the vague prior of a fixed effect."""

    def __init__(self, times: Series, members: Codes) -> None:
        super().__init__(times, members)
        ends, long = self._later[1:][np.diff(self._later) == 1], self._spans > 0
        self.unit = max(np.sqrt(np.median(self._spans) ** 3 / 420), 1.0)
        self.n_terms, self._rank = 2, len(ends)
        self._log_root += np.log(self._spans[long] / LOG_FIXED_SD).sum()
        first, last, vague, w = self._firsts[long], self._lasts[long], LOG_FIXED_SD**-2, (1, -2, 1)
        self.entries = Entries.of(
            *((0, ends - i, ends - j, w[i] * w[j]) for i in range(3) for j in range(i, 3)),
            *((1, first, first, vague), (1, last, last, vague), (1, last, first, -vague)),
        )

    def anchors(self, thetas: Array, codes: Codes) -> tuple[Codes, Array]:
        """The straight line through the two levels at the nearer end."""
        end, inward, ahead = self._ends(codes)
        inner = np.clip(end + inward, 0, len(self.members) - 1)
        inner = np.where(self.times.series[inner] == self.times.series[end], inner, end)
        return np.array([end, inner]), np.tile([1 + ahead, -ahead], (len(thetas), 1, 1))

    def unseen_variances(self, thetas: Array, codes: Codes, values: Array) -> Array:
        return self.reported(thetas) ** 2 * _squares(self._ends(codes)[2]) * values[0] ** 2

    def unseen_noise(self, thetas: Array, codes: Codes, rng: np.random.Generator) -> Array:
        """Outwards from each end, with the level and the slope as the state."""
        (end, inward, ahead), out = self._ends(codes), np.empty((len(thetas), len(codes)))
        side, reached, level, slope = None, 0.0, 0.0, 0.0
        for at in np.lexsort([ahead, inward, end]):
            if side != (end[at], inward[at]):
                side, reached, level, slope = (end[at], inward[at]), 0.0, 0.0, 0.0
            gap, (first, second) = ahead[at] - reached, rng.standard_normal((2, len(thetas)))
            turn = np.sqrt(gap) * first
            level = (
                level + gap * slope + (gap + 1) / 2 * turn + np.sqrt((gap**3 - gap) / 12) * second
            )
            out[:, at], slope, reached = level, slope + turn, ahead[at]
        return (out * self.reported(thetas))[:, None]

    def _ends(self, codes: Codes) -> tuple[Codes, Codes, Array]:
        levels, apart = self._neighbours(codes)
        forecast = np.isfinite(apart[0])
        return np.where(forecast, levels[0], levels[1]), np.where(forecast, -1, 1), apart.min(0)


PROCESSES = (Autoregression, RandomWalk, IntegratedWalk)  # by `Series.order`


def _powers(rho: Array, lags: Codes) -> Array:
    """Of a positive base, so that a complex step keeps its digits."""
    sign = np.where(rho.real < 0, -1.0, 1.0)
    return sign**lags * (sign * rho) ** lags


def _squares(n: Array) -> Array:
    return n * (n + 1) * (2 * n + 1) / 6
