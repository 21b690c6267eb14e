"""The bound on the log evidence at given κ and θ, and the step that its sites propose."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from countvi.arrays import Array
from countvi.inference.algebra import Cholesky, trace_of_product
from countvi.inference.kappa import KappaPrior
from countvi.inference.prior import Prior
from countvi.inference.sites import SiteRule
from countvi.inference.sources import Source
from countvi.inference.sweep import Request, Sums

# The curvature in θ that remains when the data say nothing: the prior's, and its Jacobian's.
_LEAST_CURVATURE = 1.5
_LINEAR = 0.03  # a step in θ this short moves the mean along a straight line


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
class Point:
    """A position with a pass made at it."""

    position: Position
    precisions: Array  # the entries of P(θ)
    covariance: Array
    sums: Sums
    bound: float  # given κ
    height: float  # what is maximised: the bound plus the log prior of κ


@dataclass(slots=True)
class Proposal:
    """Where a point's sites lead, and the rise in the bound that they predict."""

    target: Position
    mean: Array  # the sites' own optimum, at the point's θ
    residual: Array  # the step, in posterior standard deviations
    gain: float  # with κ held
    kappa_gain: float
    information: Array  # about θ
    kappa_information: float

    @property
    def distance(self) -> float:
        """The length of the whole step in posterior sds, which bounds that of every marginal."""
        return float(np.sqrt(2 * (self.gain + self.kappa_gain)))


class Objective:
    """A model, its rows and a rule for sites."""

    def __init__(
        self,
        prior: Prior,
        kappa: KappaPrior,
        source: Source,
        rule: SiteRule,
        on_pass: Callable[[], object] = lambda: None,
    ) -> None:
        self.prior, self.kappa, self.source, self.rule = prior, kappa, source, rule
        self.structure, self.variances = prior.structure, prior.variances
        self.on_pass, self.passes = on_pass, 0
        # Whether passes measure the groups' skewness, which needs their rows.
        self.wants_skew = False
        # A linear term in θ, which carries the mode to where the bound's gap moves it.
        self.tilt = np.zeros(self.variances.size)

    def start(self) -> Position:
        """One weighted least-squares step from the counts."""
        mean = np.zeros(self.structure.n_coefficients)
        mean[: self.prior.n_fixed] = self.structure.layout.centre
        theta, log_kappa = self.variances.start(), self.kappa.start
        sums = self._pass(Request(self.rule, np.array(log_kappa), mean, None))
        mean = self.solve(sums.precision, sums.gradient, mean, theta)
        return Position(sums.precision, mean, theta, log_kappa)

    def evaluate(self, position: Position) -> Point | None:
        """One pass. None where q is not a distribution, or the bound is not finite."""
        prior, mean = self.prior, position.mean
        precisions, bound = self.variances.evaluate(position.theta)
        factor = prior.factorise(position.precision.copy(), precisions)
        covariance = factor.covariance()
        penalty = prior.penalty(precisions, mean, covariance)
        bound += prior.fixed_log_root + (mean.size - factor.log_determinant() - penalty) / 2
        if not np.isfinite(bound):
            return None
        log_kappa = np.array(position.log_kappa)
        sums = self._pass(Request(self.rule, log_kappa, mean, covariance, self.wants_skew))
        bound += sums.value[0] + self.tilt @ position.theta
        if not np.isfinite(bound):
            return None
        height = bound - self.kappa.penalty(position.log_kappa)
        return Point(position, precisions, covariance, sums, float(bound), float(height))

    def propose(self, point: Point, move_theta: bool, move_kappa: bool) -> Proposal:
        """A natural-gradient step in q, and Newton steps in θ and log κ."""
        here, sums, structure = point.position, point.sums, self.structure
        factor = self.prior.factorise(sums.hessian.copy(), point.precisions)
        white = factor.forward(sums.gradient - self.prior.pull(point.precisions, here.mean))
        mean = here.mean + factor.backward(white)
        if sums.curvature is None:
            covariance = factor.covariance()
        else:
            covariance = self.prior.factorise(sums.precision.copy(), point.precisions).covariance()
        change = trace_of_product(
            structure, sums.precision - here.precision, point.covariance - covariance
        )
        gain = white @ white / 2 + abs(change) / 4

        target = Position(sums.precision, mean, here.theta, here.log_kappa)
        information, kappa_gain = np.eye(self.variances.size), 0.0
        _, slope, bend = sums.value - self.kappa.penalty(here.log_kappa)
        kappa_information = max(-bend, 0.25)
        if move_theta and self.variances.size:
            step, information, theta_gain, pulls = self._theta_step(point, factor, mean, covariance)
            target.theta, gain = here.theta + step, gain + theta_gain
            target.mean = (
                mean - factor.backward(step @ pulls)
                if np.abs(step).max() < _LINEAR
                else self._mean_at(point, target.theta)
            )
        if move_kappa and not self.kappa.is_fixed:
            target.log_kappa = self._kappa_step(here.log_kappa, slope / kappa_information)
            kappa_gain = slope * (target.log_kappa - here.log_kappa) / 2

        before, after = (c[structure.diagonal_positions] for c in (point.covariance, covariance))
        residual = [
            (target.mean - here.mean) / np.sqrt(before),
            np.log(after / before) / np.sqrt(2),
            (target.theta - here.theta) * np.sqrt(information.diagonal()),
            [(target.log_kappa - here.log_kappa) * np.sqrt(kappa_information)],
        ]
        return Proposal(
            target, mean, np.concatenate(residual), gain, kappa_gain, information, kappa_information
        )

    def shorten(self, point: Point, proposal: Proposal, length: float) -> Position:
        """A fraction of the proposed step. The mean is not linear in θ, so it is solved again."""
        here = point.position
        if length == 1:
            return replace(proposal.target)
        out = Position.blend([1 - length, length], [here, proposal.target])
        if proposal.target.mean is not proposal.mean:
            out.mean = self._mean_at(point, out.theta) + (1 - length) * (here.mean - proposal.mean)
        return out

    def solve(self, precision: Array, gradient: Array, centre: Array, theta: Array) -> Array:
        """The mean of the prior times a quadratic with this precision, and gradient at centre."""
        precisions, _ = self.variances.evaluate(theta)
        factor = self.prior.factorise(precision.copy(), precisions)
        return centre + factor.solve(gradient - self.prior.pull(precisions, centre))

    def _mean_at(self, point: Point, theta: Array) -> Array:
        sums = point.sums
        return self.solve(sums.hessian, sums.gradient, point.position.mean, theta)

    def _theta_step(
        self, point: Point, factor: Cholesky, mean: Array, covariance: Array
    ) -> tuple[Array, Array, float, Array]:
        """By average information (Gilmour, Thompson and Cullis 1995), with the sites frozen.

        Returns the step, the information, the predicted gain, and L⁻¹ (∂P/∂θ) mean.
        """
        prior, variances, theta = self.prior, self.variances, point.position.theta
        jacobian, gradient = variances.derivatives(theta)
        moments = prior.second_moments(mean, covariance) * variances.multiplicity
        gradient += self.tilt - jacobian @ moments / 2
        pulls = prior.apply(jacobian, mean)
        white = factor.forward(pulls)
        spread = prior.apply(variances.covariances(theta), pulls)
        information = pulls @ spread.T - white @ white.T
        scales, axes = np.linalg.eigh(np.nan_to_num(information / 2))
        scales = np.maximum(scales, 0) + _LEAST_CURVATURE
        step = axes @ (gradient @ axes / scales)
        gain = gradient @ step / 2
        # Downwards, this is the exact step for a well-determined variance, where Newton overshoots.
        step = np.where(variances.is_sd & (step < 0), -np.log1p(2 * np.abs(step)) / 2, step)
        step = np.clip(step, np.where(variances.is_sd, -1.5, -0.8), 0.8)
        return step, (axes * scales) @ axes.T, gain, white

    def _kappa_step(self, log_kappa: float, newton: float) -> float:
        """Exact for large counts, where the bound is n log κ / 2 less a multiple of κ."""
        low, high = self.kappa.limits
        return float(min(max(log_kappa + np.log1p(min(max(newton, -0.65), 20)), low), high))

    def _pass(self, request: Request) -> Sums:
        self.passes += 1
        self.on_pass()
        return self.source.sums(request)
