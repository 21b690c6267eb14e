"""The Conway-Maxwell-Poisson family, by its mean μ: P(y) ∝ λ^y / y!^ν, and κ is ν.

Counts are measured from c = ⌊μ⌋, so that log P(c + δ) = t δ - ν D(δ) - log Z, where D is log y!
less its line through c and c + 1. Newton's method finds the tilt t that gives the mean. Sums run
over at most a few hundred nodes, whatever μ and ν are.
"""

import numpy as np

from countvi.arrays import Array
from countvi.families.family import CompiledFamily, held_mean
from countvi.families.summation import flattened, least_count
from countvi.numerics.compiler import inlined, kernel
from countvi.numerics.elementary import exp, log, log1p, stirling_error

# Outside these, the log density goes on as a straight line in η.
_LEAST_ETA, _MOST_ETA = -200.0, 36.0
# Outside these, the counts are geometric, or all next to μ. The second bounds log(ν / max(μ, 1)).
_LEAST_LOG_NU, _MOST_LOG_NU = -30.0, 5.0
_MOST_NODES = 512
# Nodes for a long tail that starts at zero: the counts themselves, then a geometric sequence.
_u = (np.arange(_MOST_NODES) - 22.0) / 7
_STRETCHED = np.arange(_MOST_NODES) + 7 * np.exp(_u - np.exp(-_u))
_STRETCH = 1 + np.exp(_u - np.exp(-_u)) * (1 + np.exp(-_u))
# A tail of more counts than this is an integral.
_MOST_TERMS, _LEGENDRE = 200, np.array(np.polynomial.legendre.leggauss(48))


class ConwayMaxwellPoisson(CompiledFamily):
    name, title, variance_formula = "compois", "Conway-Maxwell-Poisson", "about mu/kappa"
    cost = 20.0
    has_kappa, kappa_labels = True, ("kappa (nu)",)
    wider = "negbin"  # as ν runs to 0, the counts are only geometric

    def derivatives(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        out = np.empty((3, len(y)))
        _derivatives(y, eta, log_kappa, _solved(eta, log_kappa), out)
        return out

    def derivatives_and_zero(self, y: Array, *given: Array) -> tuple[Array, Array]:
        (eta, log_kappa, _), out = given, np.empty((2, 3, len(y)))
        solved = _solved(eta, log_kappa)
        for counts, own in zip((y, np.zeros(len(y))), out, strict=True):
            _derivatives(counts, eta, log_kappa, solved, own)
        return out[0], out[1]

    def variance(self, eta: Array, log_kappa: Array, trials: Array) -> Array:
        shape, (eta, log_kappa) = flattened(eta, log_kappa)
        solved = _solved(eta, log_kappa)
        return (solved[4] / solved[0] * self.inverse_link(eta)).reshape(shape)

    def survival(self, y: Array, eta: Array, log_kappa: Array, trials: Array) -> Array:
        shape, (y, eta, log_kappa) = flattened(y, eta, log_kappa)
        y = np.floor(y / _magnification(eta))
        return _survival(y, np.arange(len(y)), _solved(eta, log_kappa)).reshape(shape)

    def sample_tail(
        self, mass: Array, eta: Array, log_kappa: Array, trials: Array, rng: np.random.Generator
    ) -> Array:
        shape, (mass, eta, log_kappa) = flattened(mass, eta, log_kappa)
        solved, chance = _solved(eta, log_kappa), mass * rng.random(len(mass))
        found = least_count(lambda y, at: _survival(y, at, solved), chance, solved[0])
        return np.rint(found * _magnification(eta)).reshape(shape)

    def rough_dispersion(self, mean: Array, log_kappa: Array, trials: Array) -> Array:
        return np.minimum(np.exp(-log_kappa), 1 + mean)

    def kappa_span(self, mean_count: float, mean_trials: float) -> tuple[float, float]:
        return 1 / max(1.0, mean_count), 1.0

    def kappa_scale(self, mean_count: float, mean_trials: float) -> float:
        return 10 * max(1.0, mean_count)


def _magnification(eta: Array) -> Array:
    """Past the largest mean that is solved for, counts are that mean's, scaled up."""
    return held_mean(np.maximum(eta - _MOST_ETA, 0))


def _solved(eta: Array, log_kappa: Array) -> Array:
    """μ, ν, t, log Z, the variance, the mean of D, and the slope of D on the count."""
    out = np.empty((7, len(eta)))
    _solve(eta, log_kappa, _STRETCHED, _STRETCH, np.empty((4, _MOST_NODES)), out)
    return out


@inlined
def _bend(step: float, centre: float) -> float:
    """D, plus a constant that depends on the centre alone."""
    after = centre + step + 1
    ratio = log1p(step / (centre + 1)) if 2 * after > centre else log(after / (centre + 1))
    return (after - 0.5) * ratio - step + stirling_error(after)[0]


@inlined
def _span(mean: float, nu: float) -> tuple[float, float]:
    """Whole counts outside which there is less than about exp(-30) of the mass."""
    reach = 8 * np.sqrt(mean / nu) + 2
    most = min(mean + reach + 12 / nu + 1, 3 + 34 / log1p(1 / mean))
    return max(np.floor(mean - reach), 0.0), np.floor(most)


@kernel
def _solve(
    eta: Array, log_kappa: Array, stretched: Array, stretch: Array, work: Array, out: Array
) -> None:
    steps, bends, widths, masses = work[0], work[1], work[2], work[3]
    for i in range(len(eta)):
        held = min(max(eta[i], _LEAST_ETA), _MOST_ETA)
        mean = np.exp(held)
        nu = np.exp(min(max(log_kappa[i], _LEAST_LOG_NU), _MOST_LOG_NU + max(held, 0.0)))
        if not mean * nu > 0:
            mean = nu = 1.0  # NaN came in, and `_derivatives` passes it on
        centre, (least, most) = np.floor(mean), _span(mean, nu)
        target, far_from_zero = mean - centre, mean * nu > 40
        if not far_from_zero and mean > 2 and mean > 25 * nu:
            count = 0
            while count < _MOST_NODES and stretched[count] < 1.2 * most:
                steps[count], widths[count] = stretched[count] - centre, stretch[count]
                count += 1
        else:
            stride = max(np.floor(0.6 * np.sqrt(mean / nu)), 1.0) if far_from_zero else 1.0
            count = min(int((most - least) / stride) + 1, _MOST_NODES)
            for j in range(count):
                steps[j], widths[j] = least - centre + j * stride, stride
        origin = stirling_error(centre + 1)[0]
        for j in range(count):
            bends[j] = _bend(steps[j], centre) - origin if steps[j] != 0 else 0.0
        tilt = nu * np.log1p(target / (centre + 1)) - np.log1p(1 / mean)
        for _ in range(50):
            for j in range(count):
                masses[j] = widths[j] * exp(tilt * steps[j] - nu * bends[j])
            # The log ratio of the moments on the two sides of μ is nearly linear in the tilt.
            above = below = above_square = below_square = 0.0
            for j in range(count):
                away = steps[j] - target
                right, left = masses[j] * max(away, 0.0), masses[j] * max(-away, 0.0)
                above, above_square = above + right, above_square + right * away
                below, below_square = below + left, below_square - left * away
            error = np.log(above / below)
            if not abs(error) > 1e-12:
                break
            tilt -= error / (above_square / above + below_square / below)
        rest = mean_bend = product = 0.0
        for j in range(count):
            rest += masses[j] if j else 0.0
            mean_bend += masses[j] * bends[j]
            product += masses[j] * bends[j] * (steps[j] - target)
        total, square = masses[0] + rest, above_square + below_square
        out[0, i], out[1, i], out[2, i] = mean, nu, tilt
        out[3, i] = np.log1p(rest + (masses[0] - 1))
        out[4, i], out[5, i], out[6, i] = square / total, mean_bend / total, product / square


@kernel
def _derivatives(y: Array, eta: Array, log_kappa: Array, solved: Array, out: Array) -> None:
    for i in range(len(y)):
        mean, nu, centre = solved[0, i], solved[1, i], np.floor(solved[0, i])
        step = y[i] - centre
        bend = _bend(step, centre) - stirling_error(centre + 1)[0] if step != 0 else 0.0
        gradient = (y[i] - mean) * (mean / solved[4, i])
        slope = nu * (solved[5, i] - bend + (y[i] - mean) * solved[6, i])
        held = min(max(eta[i], _LEAST_ETA), _MOST_ETA)
        capped = log_kappa[i] > _MOST_LOG_NU + max(held, 0.0)
        gradient += slope if capped and held > 0 else 0.0
        value = solved[2, i] * step - nu * bend - solved[3, i] + gradient * (eta[i] - held)
        out[0, i], out[1, i] = value + 0 * log_kappa[i], gradient
        out[2, i] = 0.0 if capped or log_kappa[i] < _LEAST_LOG_NU else slope


@kernel
def _survival(y: Array, rows: Array, solved: Array) -> Array:
    out = np.empty(len(y))
    for i in range(len(y)):
        mean, nu, tilt = solved[0, rows[i]], solved[1, rows[i]], solved[2, rows[i]]
        centre, (least, most) = np.floor(mean), _span(mean, nu)
        constant = nu * stirling_error(centre + 1)[0] - solved[3, rows[i]]
        upwards = y[i] + 1 > mean and most - y[i] <= _MOST_TERMS
        downwards = not upwards and y[i] - least <= _MOST_TERMS
        terms = most - y[i] if upwards else y[i] - least + 1 if downwards else _LEGENDRE.shape[1]
        total, half = 0.0, (most - y[i]) / 2
        for j in range(int(max(terms, 0.0))):
            step, width = (y[i] - centre) + (j + 1 if upwards else -j), 1.0
            if not (upwards or downwards):
                step = (y[i] - centre) + 0.5 + half * (1 + _LEGENDRE[0, j])
                width = half * _LEGENDRE[1, j]
            mass = width * exp(tilt * step - nu * _bend(step, centre) + constant)
            total += mass
            if upwards and mass < 1e-13 * total:
                break
        out[i] = max(1 - total, 0.0) if downwards else min(total, 1.0)
    return out
