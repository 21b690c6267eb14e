"""Finds the joint maximum of the bound over q, θ and κ."""

import numpy as np

from countvi.arrays import Array
from countvi.inference.elbo import Elbo, Position
from countvi.inference.optimizer import Optimum, ascend
from countvi.passes.sources import Partitions
from countvi.posterior.frozen_sites import FrozenSites, log_evidence

_SAMPLE_STEPS, _SAMPLE_TOLERANCE = 30, 1.0
_VAGUE = 4.0  # a variance this large means that the sample missed something, such as a rare level
# One far x squeezes the other rows into a sliver of a smooth's range. Its sd must then grow by
# orders of magnitude before the curve can bend at all, and the bound falls all that way.
_FAR_MOVES = np.array([4.0, 8.0, 12.0, 16.0])
_STRAIGHT = 1.0  # a smooth with more effective degrees of freedom is not held like that
_BETTER = 0.1  # a rise in the bound that the ascent's tolerance cannot explain


def first_position(elbo: Elbo) -> Position:
    """With very many rows for each coefficient, the mode for a sample of them."""
    sample = elbo.source.sample() if isinstance(elbo.source, Partitions) else None
    if sample is None:
        return elbo.start()
    cheap = type(elbo)(elbo.prior, elbo.kappa, sample, elbo.likelihood, elbo.count_pass)
    rough = ascend(cheap, [first_position(cheap)], _SAMPLE_STEPS, _SAMPLE_TOLERANCE, True, True)
    variances = rough.point.covariance[elbo.pattern.diagonal[elbo.prior.fixed_positions]]
    return elbo.start() if variances.max() > _VAGUE or not rough.converged else rough.step.target


def find_mode(elbo: Elbo, start: Position, max_iter: int) -> Optimum:
    mode = ascend(elbo, [start], max_iter, move_kappa=True)
    theta = _far_mode(elbo, mode) if mode.converged else None
    return mode if theta is None else climb_from(elbo, mode, theta, max_iter) or mode


def sites_at(elbo: Elbo, optimum: Optimum) -> FrozenSites:
    point = optimum.point
    return FrozenSites(point.position.mean, point.sums.precision[None], point.sums.gradient[None])


def ascend_from(
    elbo: Elbo, optimum: Optimum, theta: Array, max_iter: int, move_kappa: bool = True
) -> Optimum:
    """An ascent that starts at another θ, with an optimum's sites."""
    here, sums = optimum.point.position, optimum.point.sums
    mean = elbo.solve(sums.precision, sums.gradient, here.mean, theta)
    start = Position(sums.precision, mean, theta, here.log_kappa)
    return ascend(elbo, [start, here], max_iter, move_kappa=move_kappa)


def climb_from(elbo: Elbo, optimum: Optimum, theta: Array, max_iter: int) -> Optimum | None:
    """The optimum near another θ, if it is higher."""
    other = ascend_from(elbo, optimum, theta, max_iter, move_kappa=False)
    if not (other.converged and other.value > optimum.value + _BETTER):
        return None
    return ascend(elbo, [other.step.target], max_iter, move_kappa=True)


def _far_mode(elbo: Elbo, mode: Optimum) -> Array | None:
    """θ with far larger sds for the smooths that are straight, where that promises more."""
    prior, point, theta = elbo.prior, mode.point, mode.point.position.theta
    sizes = np.array([block.size for block in prior.layout.blocks])
    if not len(sizes):
        return None
    edf = sizes - (prior.traces(point.covariance) * point.multipliers)[: len(sizes)]
    straight = edf < _STRAIGHT + 1  # the far row takes one for itself
    # Curves by level share their knots, so they are tried together.
    masks = [
        np.arange(prior.size) == at
        for at in np.flatnonzero(straight & ~prior.is_separable[: len(sizes)])
    ]
    masks += [
        np.isin(np.arange(prior.size), np.r_[span][straight[span]]) for _, span in prior.separable
    ]
    if not (masks := [mask for mask in masks if mask.any()]):
        return None
    moves = np.array(masks)[:, None] * _FAR_MOVES[:, None]
    thetas = np.vstack([theta, theta + moves.reshape(-1, prior.size)])
    heights = log_evidence(prior, sites_at(elbo, mode), np.ones((len(thetas), 1)), thetas)
    rises = (heights[1:] - heights[0]).reshape(moves.shape[:2])
    best = moves[np.arange(len(moves)), rises.argmax(1)][rises.max(1) > _BETTER]
    return theta + best.sum(0) if len(best) else None
