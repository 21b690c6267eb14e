"""Finds the joint maximum of the bound over q, θ and κ."""

import numpy as np

from countvi.arrays import Array
from countvi.inference.elbo import Elbo, Position
from countvi.inference.optimizer import Optimum, ascend
from countvi.passes.sources import Partitions
from countvi.posterior.frozen_sites import FrozenSites, log_evidence

_SAMPLE_STEPS, _SAMPLE_TOLERANCE = 30, 1.0
_VAGUE = 4.0  # a variance this large means that the sample missed something, such as a rare level
# A curve's sd may have to grow by orders of magnitude before it can follow a short cycle, or the
# sliver of its range that one far x leaves the other rows. The bound falls all that way.
_FAR_MOVES = np.array([2.0, 4.0, 6.0, 8.0, 10.0, 12.0, 16.0])
# A curve is not held like that if it has more effective degrees of freedom than this, of which the
# far row takes one, and than this share of its coefficients.
_STRAIGHT, _UNUSED = 2.0, 0.125
# With more rows than this, a curve that could follow the counts shows that at any κ.
_ROWS_A_COEFFICIENT, _FLEXIBLE = 10, 8.0  # and the move in a log sd that frees a stiff curve
_SECOND_STEPS = 60  # of a second start, which is given up if it crawls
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
    mode = _or_its_mirror(elbo, ascend(elbo, [start], max_iter, move_kappa=True), max_iter)
    if not (mode.converged and elbo.prior.curve_sizes.any()):
        return mode
    masks, sizes = _stiff_curves(elbo, mode)
    if not len(masks):
        return mode
    theta = _far_mode(elbo, mode, masks)
    found = None if theta is None else climb_from(elbo, mode, theta, max_iter)
    return found or _quieter_mode(elbo, mode, masks, sizes, max_iter) or mode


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


def _or_its_mirror(elbo: Elbo, mode: Optimum, max_iter: int) -> Optimum:
    for penalty, span in zip(elbo.prior.penalties, elbo.prior.spans, strict=True):
        theta = mode.point.position.theta.copy()
        if mode.converged and (mirrored := penalty.mirrored(theta[span])) is not None:
            theta[span] = mirrored
            mode = climb_from(elbo, mode, theta, max_iter) or mode
    return mode


def _far_mode(elbo: Elbo, mode: Optimum, masks: Array) -> Array | None:
    """θ with far larger sds for those of the curves where that promises more."""
    prior, theta = elbo.prior, mode.point.position.theta
    moves = masks[:, None] * _FAR_MOVES[:, None]
    thetas = np.vstack([theta, theta + moves.reshape(-1, prior.size)])
    heights = log_evidence(prior, sites_at(elbo, mode), np.ones((len(thetas), 1)), thetas)
    rises = (heights[1:] - heights[0]).reshape(moves.shape[:2])
    best = moves[np.arange(len(moves)), rises.argmax(1)][rises.max(1) > _BETTER]
    return theta + best.sum(0) if len(best) else None


def _quieter_mode(
    elbo: Elbo, mode: Optimum, masks: Array, sizes: Array, max_iter: int
) -> Optimum | None:
    """A higher optimum at which curves follow what this one takes for overdispersion. Frozen sites
    cannot show it, since κ and θ must move together."""
    kappa, here = elbo.kappa, mode.point.position
    if kappa.is_fixed or here.log_kappa > np.log(kappa.high) + 1:
        return None
    if not isinstance(elbo.source, Partitions):
        return None
    if not (wide := sizes * _ROWS_A_COEFFICIENT >= elbo.source.size()[1]).any():
        return None
    start = elbo.start_at(
        here.theta + _FLEXIBLE * masks[wide].any(0), kappa.clipped(np.log(kappa.high) + 1)
    )
    other = ascend(elbo, [start], min(max_iter, _SECOND_STEPS), move_kappa=True)
    return other if other.converged and other.point.height > mode.point.height + _BETTER else None


def _stiff_curves(elbo: Elbo, mode: Optimum) -> tuple[Array, Array]:
    """Masks on θ for the smooths and walks that use next to none of their freedom; and their
    numbers of coefficients."""
    prior, point, sizes = elbo.prior, mode.point, elbo.prior.curve_sizes
    edf = sizes - prior.by_parameter(prior.traces(point.covariance) * point.multipliers)
    stiff = (sizes > 0) & (edf < np.maximum(_STRAIGHT, _UNUSED * sizes))
    every = np.arange(prior.size)
    masks = [every == at for at in np.flatnonzero(stiff & ~prior.is_separable)]
    # Curves by level share their knots, so they are tried together.
    masks += [stiff & np.isin(every, every[span]) for _, span in prior.separable]
    found = np.array([mask for mask in masks if mask.any()]).reshape(-1, prior.size)
    return found, found @ sizes
