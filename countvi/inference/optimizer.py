"""Maximises the bound by guarded, accelerated steps: no step that lowers it is ever taken."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array
from countvi.inference.elbo import Elbo, Evaluation, Position, Step

TOLERANCE = 0.02  # posterior sds; the step that falls below it is still taken
_ROUNDING = 0.2  # posterior sds; a step this short may be lost in the rounding of the bound
_NEAR = 0.5  # the step in θ and log κ below which the iteration is close to linear
_STALE = 12.0  # a past step this many times longer than the last misleads more than it tells
# Where κ trades off against q, its steps crawl. It is then held, and the path along κ goes on.
_KAPPA_STEPS = 40
_HISTORY_CELLS, _HISTORY = 8_000_000, (2, 12)  # Anderson's depth, as memory allows
_BACKTRACK = 3  # a step that fails is tried again so many times shorter


@dataclass(slots=True)
class Optimum:
    """Where an ascent ended."""

    point: Evaluation
    step: Step
    trace: list[float]
    reason: str  # "tolerance", "rounding", "iterations" or "stalled"

    @property
    def converged(self) -> bool:
        return self.reason in ("tolerance", "rounding")

    @property
    def value(self) -> float:
        """The bound given κ, with what the last step would add."""
        return self.point.bound + (self.step.gain if self.converged else 0)


def ascend(
    elbo: Elbo,
    starts: list[Position],
    max_iter: int,
    tolerance: float = TOLERANCE,
    move_theta: bool = True,
    move_kappa: bool = False,
) -> Optimum:
    """Climb from the first usable start until a full step is shorter than `tolerance`."""
    point = _first_usable(elbo, starts, move_kappa)
    history = _History(int(np.clip(_HISTORY_CELLS // elbo.pattern.n_entries, *_HISTORY)))
    trace, length = [point.height], 1.0
    while True:
        if move_kappa and len(trace) > _KAPPA_STEPS:
            move_kappa, history.steps = False, []
        step = elbo.propose(point, move_theta, move_kappa)
        if step.distance < tolerance:
            return Optimum(point, step, trace, "tolerance")
        if len(trace) > max_iter:
            return Optimum(point, step, trace, "iterations")
        history.add(point.position, step)
        for candidate, tried in _candidates(elbo, point, step, history, length):
            candidate.log_kappa = elbo.kappa.clipped(candidate.log_kappa)
            trial = elbo.evaluate(candidate, move_kappa)
            if trial is not None and trial.height > point.height:
                point, length = trial, min(1.0, tried * (1.5 if tried == length else 1))
                break
        else:
            reason = "rounding" if step.distance < _ROUNDING else "stalled"
            return Optimum(point, step, trace, reason)
        trace.append(point.height)


def _candidates(
    elbo: Elbo, point: Evaluation, step: Step, history: "_History", length: float
) -> Iterator[tuple[Position, float]]:
    """Ever more cautious steps. The last kind, in q alone, must climb once it is short enough."""
    here = point.position
    if (mixed := history.extrapolate(length)) is not None:
        yield mixed, length
        history.forget()
    q_only = Position(step.target.precision, step.mean, here.theta, here.log_kappa)
    moves_more = step.target.mean is not step.mean or step.kappa_gain > 0
    longer = length
    for attempt in range(6 if step.distance < _ROUNDING else 40):
        yield elbo.shorten(point, step, length), length
        # Where q has little left to gain, its sure successes would starve the steps in θ.
        if attempt and moves_more and step.q_gain > length * step.gain:
            # Its success leaves the length as it was, or a poor step in θ would starve q's.
            yield Position.blend([1 - length, length], [here, q_only]), longer
        longer, length = length, length / _BACKTRACK


def _first_usable(elbo: Elbo, starts: list[Position], bend: bool) -> Evaluation:
    for start in starts:
        if (point := elbo.evaluate(start, bend)) is not None:
            return point
    # A narrower q nearer to zero ends any overflow, and any loss of definiteness by rounding.
    last = starts[-1]
    for shrink in 0.5 ** np.arange(1, 40):
        precision = last.precision.copy()
        diagonal = elbo.pattern.diagonal
        precision[diagonal] = (np.abs(precision[diagonal]) + 1) / shrink
        safer = Position(precision, last.mean * shrink, last.theta, last.log_kappa)
        if (point := elbo.evaluate(safer, bend)) is not None:
            return point
    raise FloatingPointError(
        "The likelihood overflows at every starting point. Check that offset= is on the log scale."
    )


class _History:
    """Anderson acceleration: the blend of recent steps whose residuals cancel best."""

    def __init__(self, depth: int) -> None:
        self.depth = depth
        self.steps: list[tuple[Position, Position, Array]] = []

    def add(self, origin: Position, step: Step) -> None:
        residual = step.residual
        moves = np.abs(step.target.theta - origin.theta).max(initial=0)
        if not (moves < _NEAR and abs(step.target.log_kappa - origin.log_kappa) < _NEAR):
            self.steps.clear()
        if np.isfinite(residual).all():
            limit = _STALE**2 * (residual @ residual)
            recent = [past for past in self.steps[1 - self.depth :] if past[2] @ past[2] < limit]
            self.steps = [*recent, (origin, step.target, residual)]

    def forget(self) -> None:
        del self.steps[:-1]

    def extrapolate(self, length: float) -> Position | None:
        if len(self.steps) < 2:
            return None
        origins, targets, residuals = (list(part) for part in zip(*self.steps, strict=True))
        stacked = np.stack(residuals)
        gram = stacked @ stacked.T
        gram += np.diag(1e-4 * gram.diagonal() + 1e-300)
        weights = np.linalg.solve(gram, np.ones(len(gram)))
        weights /= weights.sum()
        if length == 1:
            return Position.blend(weights, targets)
        return Position.blend(np.outer([length, 1 - length], weights).ravel(), targets + origins)
