"""The bound on the log evidence at given κ and θ, and the step that its sites propose."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from countvi.arrays import Array
from countvi.families.likelihood import Likelihood
from countvi.inference.hyperparameters.separable import own_information
from countvi.inference.kappa_prior import KappaPrior
from countvi.linalg.factor import Factor
from countvi.passes.sources import RowSource
from countvi.passes.sums import Request, Sums
from countvi.penalties.prior import Prior

# The curvature that remains when the data say nothing: the prior's, and its Jacobian's.
_LEAST_CURVATURE, _LEAST_KAPPA_CURVATURE = 1.5, 0.25
_LINEAR = 0.03  # a step in θ this short moves the mean along a straight line
# The longest steps in θ, past which frozen sites mislead. Shrinking an sd is the safer direction.
_LONGEST, _LONGEST_SHRINKING = 0.8, 1.5
_LEAST_SLOPE = 0.25  # of the bound along a step that is cut, as a share of that along Newton's
_KAPPA_CHANGES = (-0.65, 20)  # the longest steps in κ, as a share of itself
_DAMPINGS = 0.5 ** np.arange(1, 12)


@dataclass
class Position:
    """q = N(mean, (precision + P(θ))⁻¹), with θ and log κ."""

    precision: Array
    mean: Array
    theta: Array
    log_kappa: float

    @staticmethod
    def blend(weights: Array | list[float], positions: list["Position"]) -> "Position":
        first = positions[0]
        out = Position(
            first.precision * weights[0], first.mean * weights[0], first.theta, first.log_kappa
        )
        for weight, other in zip(weights[1:], positions[1:], strict=True):
            out.precision += weight * other.precision
            out.mean += weight * other.mean
            # As differences, so that a parameter that is held fixed stays exactly so.
            out.theta = out.theta + weight * (other.theta - first.theta)
            out.log_kappa += weight * (other.log_kappa - first.log_kappa)
        return out


@dataclass(slots=True)
class Evaluation:
    """A position with a pass made at it."""

    position: Position
    multipliers: Array  # of P(θ)
    covariance: Array
    sums: Sums
    bound: float  # given κ
    height: float  # what is maximised: the bound plus the log prior of κ


@dataclass(slots=True)
class Step:
    """Where an evaluation's sites lead, and the rise in the bound that they predict."""

    target: Position
    hessian: Array  # that the mean's step was made with
    mean: Array  # the sites' own optimum, at the evaluation's θ
    residual: Array  # the step, in posterior standard deviations
    gain: float  # with κ held
    q_gain: float  # with θ held too
    kappa_gain: float
    information: Array  # about θ
    kappa_information: float

    @property
    def distance(self) -> float:
        """The length of the whole step in posterior sds, which bounds that of every marginal."""
        return (2 * abs(self.gain + self.kappa_gain)) ** 0.5


class Elbo:
    """A model and its rows."""

    def __init__(
        self,
        prior: Prior,
        kappa: KappaPrior,
        source: RowSource,
        likelihood: Likelihood,
        on_pass: Callable[[], object] = lambda: None,
    ) -> None:
        self.prior, self.kappa, self.source, self.likelihood = prior, kappa, source, likelihood
        self.pattern, self.on_pass, self.passes = prior.pattern, on_pass, 0
        # Whether passes measure the groups' skewness, which needs their rows.
        self.wants_skew = False
        # A linear term in θ, which carries the mode to where the bound's gap moves it.
        self.tilt = np.zeros(prior.size)
        self._joint = np.flatnonzero(~prior.is_separable)

    def count_pass(self) -> None:
        self.passes += 1
        self.on_pass()

    def sums(self, request: Request) -> Sums:
        self.count_pass()
        return self.source.sums(request)

    def start(self) -> Position:
        return self.start_at(self.prior.start(), self.kappa.start)

    def start_at(self, theta: Array, log_kappa: float) -> Position:
        """One weighted least-squares step from the counts."""
        mean = np.zeros(self.pattern.size)
        mean[self.prior.fixed_positions] = self.prior.layout.centre
        sums = self.sums(Request(self.likelihood, np.array(log_kappa), mean, None))
        mean = self.solve(sums.precision, sums.gradient, mean, theta)
        return Position(sums.precision, mean, theta, log_kappa)

    def evaluate(self, position: Position, bend: bool = False) -> Evaluation | None:
        """One pass. None where q is not a distribution, or the bound is not finite."""
        prior, mean = self.prior, position.mean
        multipliers, bound = prior.evaluate(position.theta)
        factor = prior.factorise(position.precision.copy(), multipliers)
        covariance = factor.covariance()
        penalty = multipliers @ (prior.squares(mean) + prior.traces(covariance))
        bound = bound + (prior.solver.rank - factor.log_determinant() - penalty) / 2
        if not np.isfinite(bound):
            return None
        at = self.likelihood, np.array(position.log_kappa), mean, covariance
        sums = self.sums(Request(*at, self.wants_skew, bend and not self.kappa.is_fixed))
        bound += sums.value[0] + self.tilt @ position.theta
        if not np.isfinite(bound):
            return None
        height = bound + self.kappa.log_density(position.log_kappa)
        return Evaluation(position, multipliers, covariance, sums, float(bound), float(height))

    def propose(self, point: Evaluation, move_theta: bool, move_kappa: bool) -> Step:
        """A natural-gradient step in q, and Newton steps in θ and log κ."""
        here, sums, pattern = point.position, point.sums, self.pattern
        precision, factor = self._definite(point)
        covariance = factor.covariance()
        hessian, factor = self.curvature(point, precision, factor)
        slope = sums.gradient - self.prior.pull(point.multipliers, here.mean)
        move = factor.solve(slope)
        change = pattern.trace(sums.precision - here.precision, point.covariance - covariance)
        mean, gain = here.mean + move, (q_gain := slope @ move / 2 + abs(change) / 4)

        target = Position(precision, mean, here.theta, here.log_kappa)
        information, kappa_gain = np.eye(self.prior.size if move_theta else 0), 0.0
        bend = sums.value[2] + self.kappa.log_density(here.log_kappa)
        kappa_information = max(-bend, _LEAST_KAPPA_CURVATURE)
        residual = [np.zeros(1)] * 4
        if move_theta and self.prior.size:
            turn, information, theta_gain, shift = self._theta_step(point, factor, mean, covariance)
            target.theta, gain = here.theta + turn, gain + theta_gain
            if np.abs(turn).max() < _LINEAR:
                target.mean = mean - shift()
            else:
                target.mean = self.solve(hessian, sums.gradient, here.mean, target.theta)
            residual[2] = turn * np.sqrt(information.diagonal())
        if move_kappa and not self.kappa.is_fixed:
            rise = sums.value[1] + self.kappa.slope(here.log_kappa)
            # Exact for large counts, where the bound is n log κ / 2 less a multiple of κ.
            growth = min(max(rise / kappa_information, _KAPPA_CHANGES[0]), _KAPPA_CHANGES[1])
            target.log_kappa = self.kappa.clipped(here.log_kappa + np.log1p(growth))
            kappa_gain = rise * (target.log_kappa - here.log_kappa) / 2
            residual[3] = np.array([(target.log_kappa - here.log_kappa) * kappa_information**0.5])

        # A constraint can leave a coefficient no variance at all.
        before, after = (
            np.maximum(c[pattern.diagonal], 1e-30) for c in (point.covariance, covariance)
        )
        residual[:2] = (
            (target.mean - here.mean) / np.sqrt(before),
            np.log(after / before) * 0.5**0.5,
        )
        gains = gain, q_gain, kappa_gain, information, kappa_information
        return Step(target, hessian, mean, np.concatenate(residual), *gains)

    def curvature(
        self, point: Evaluation, precision: Array, factor: Factor
    ) -> tuple[Array, Factor]:
        """Minus the rows' Hessian in the mean, and the factor with the prior added. For exact
        expectations it is the sites' precision."""
        return precision, factor

    def shorten(self, point: Evaluation, step: Step, length: float) -> Position:
        """A fraction of the proposed step. The mean is not linear in θ, so it is solved again."""
        here = point.position
        if length == 1:
            return replace(step.target)
        out = Position.blend([1 - length, length], [here, step.target])
        if step.target.mean is not step.mean:
            out.mean = self.solve(step.hessian, point.sums.gradient, here.mean, out.theta)
            out.mean += (1 - length) * (here.mean - step.mean)
        return out

    def solve(self, precision: Array, gradient: Array, centre: Array, theta: Array) -> Array:
        """The mean of the prior times a quadratic with this precision, and gradient at centre."""
        multipliers, _ = self.prior.evaluate(theta)
        factor = self.prior.factorise(precision.copy(), multipliers)
        return centre + factor.solve(gradient - self.prior.pull(multipliers, centre))

    def _definite(self, point: Evaluation) -> tuple[Array, Factor]:
        """The sites' precision, drawn towards q's own until it makes a distribution. Clipping
        each row's negative curvature instead would move the optimum."""
        precision, before = point.sums.precision, point.position.precision
        factor = self.prior.factorise(precision.copy(), point.multipliers)
        if self.likelihood.is_log_concave or np.isfinite(factor.log_determinant()):
            return precision, factor
        for share in _DAMPINGS:
            blend = before + share * (precision - before)
            if np.isfinite(self.prior.factorise(blend, point.multipliers).log_determinant()):
                break
        precision = before + share / 2 * (precision - before)  # well inside the definite ones
        return precision, self.prior.factorise(precision.copy(), point.multipliers)

    def _theta_step(
        self, point: Evaluation, factor: Factor, mean: Array, covariance: Array
    ) -> tuple[Array, Array, float, Callable[[], Array]]:
        """By average information (Gilmour, Thompson and Cullis 1995), with the sites frozen.

        Returns the step, the information, the predicted gain, and the mean's first-order fall.
        """
        prior, theta, joint = self.prior, point.position.theta, self._joint
        jacobian, gradient = prior.derivatives(theta)
        gradient += self.tilt - jacobian @ (prior.squares(mean) + prior.traces(covariance)) / 2
        diagonal = np.maximum(own_information(prior, theta, mean, covariance), 0) + _LEAST_CURVATURE
        turn, information = gradient / diagonal, np.diag(diagonal)
        if len(joint):
            changes = prior.apply(jacobian[joint], mean)
            moves = factor.solve(changes)
            average = changes @ (prior.relative_changes(theta, mean, changes) - moves).T / 2
            scales, axes = np.linalg.eigh(np.where(np.isfinite(average), average, 0))
            scales = np.maximum(scales, 0) + _LEAST_CURVATURE
            turn[joint] = axes @ (gradient[joint] @ axes / scales)
            information[joint[:, None], joint] = (axes * scales) @ axes.T
        gain, turn = gradient @ turn / 2, _restrained(turn, gradient, prior.is_sd)

        def shift() -> Array:
            if len(joint) == prior.size:
                return turn @ moves
            return factor.solve(prior.apply(turn @ jacobian, mean))

        return turn, information, float(gain), shift


def _restrained(newton: Array, gradient: Array, is_sd: Array) -> Array:
    """Each parameter's step is cut on its own, unless that turns the whole off a narrow ridge."""
    shrinking = is_sd & (newton < 0)
    longest = np.where(shrinking, _LONGEST_SHRINKING, _LONGEST)
    # Downwards, this is the exact step for a well-determined variance, where Newton overshoots.
    each = np.where(shrinking, np.log1p(2 * np.abs(newton)) / -2, newton)
    each = np.minimum(np.maximum(each, -longest), longest)
    together = newton / max((np.abs(newton) / longest).max(), 1)
    return each if gradient @ each >= _LEAST_SLOPE * (gradient @ together) else together
