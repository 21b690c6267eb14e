"""Measures the posterior of θ along one axis at a time, to shape the transport."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array
from countvi.inference.elbo import Elbo
from countvi.inference.optimizer import Optimum
from countvi.posterior.frozen_sites import FrozenSites, log_evidence
from countvi.posterior.transport import SCORES, Transport, quantile_table

_DEPTH = 9.0  # the drop in log density that a profile must reach on each side
HIGHER = 0.5  # a rise in log density that may mean another mode
_FURTHER, _FURTHEST = 1.6, 25.0  # each later probe's factor on the move, and the longest move
_FINE = np.linspace(0, 1, 401)
NARROW = 0.15  # an sd in θ

# Where to probe, in sds: the narrower an axis, the nearer its profile is to a parabola.
_PROBES = (
    (0.02, [-4.6, 4.6]),
    (NARROW, [-4.6, -2, 2, 4.6]),
    (np.inf, [-6, -3.5, -2, -1, 1, 2, 3.2, 5]),
)


@dataclass(frozen=True)
class Profile:
    """The drop in log density from the mode, along one axis, with the sites frozen."""

    moves: Array
    drops: Array

    def trusted(self) -> "Profile":
        """Up to the deepest point on each side that comes before a deep valley or a false peak.

        Far from where they were made, the sites of zero counts promise a rise that isn't there.
        """
        middle, ends = int(np.searchsorted(self.moves, 0)), []
        for side in (self.drops[middle::-1], self.drops[middle:]):
            stops = np.flatnonzero((side > _DEPTH) | (side < -HIGHER))
            last = stops[0] if stops.size else len(side) - 1
            ends.append(max(int(side[: last + 1].argmax()), 1))
        kept = slice(middle - ends[0], middle + ends[1] + 1)
        return Profile(self.moves[kept], self.drops[kept])

    def table(self, correction: Callable[[Array], Array] = np.zeros_like) -> Array:
        """Interpolates the signed root of the drop, which is a straight line for a Normal."""
        drops = np.clip(self.drops, 0, 200)
        roots = np.sign(self.moves) * np.sqrt(2 * drops)
        moves = self.moves
        if roots[0] < min(roots[1], -1):
            moves, roots = (
                np.append(2 * moves[0] - moves[1], moves),
                np.append(2 * roots[0] - roots[1], roots),
            )
        if roots[-1] > max(roots[-2], 1):
            moves, roots = (
                np.append(moves, 2 * moves[-1] - moves[-2]),
                np.append(roots, 2 * roots[-1] - roots[-2]),
            )
        place = _FINE * (len(moves) - 1)
        fine, root = (np.interp(place, np.arange(len(moves)), x) for x in (moves, roots))
        return quantile_table(fine, correction(fine) - root**2 / 2)


def axes_at(elbo: Elbo, optimum: Optimum, mode: Array) -> tuple[Transport, Array]:
    """A transport of θ alone for the Normal approximation at an optimum, and its sds.

    The least certain parameters come first, so that their profiles are closest to marginal ones.
    Separable ones come last.
    """
    prior, information = elbo.prior, optimum.step.information
    joint, separable = np.flatnonzero(~prior.is_separable), np.flatnonzero(prior.is_separable)
    covariance = np.linalg.inv(information[joint[:, None], joint])
    order = np.argsort(-np.round(np.log(covariance.diagonal()), 3), kind="stable")
    root = np.linalg.cholesky(covariance[order[:, None], order])
    regressions = np.zeros((prior.size, prior.size))
    regressions[: len(joint), joint[order]] = np.tril(root / root.diagonal(), -1).T
    order = np.append(joint[order], separable)
    sds = np.append(root.diagonal(), information[separable, separable] ** -0.5)
    axes = order, regressions, prior.is_sd[order], np.outer(sds, SCORES)
    return Transport(np.ones(1), mode[None], *axes), sds


def measure(elbo: Elbo, sites: FrozenSites, axes: Transport, sds: Array) -> list[Profile]:
    """Probes the first axes, one for each of `sds`, in one batch; then further out wherever the
    density is still high."""
    peak, found = None, [{0.0: 0.0} for _ in sds]
    probes = [
        (axis, sd * score)
        for axis, sd in enumerate(sds)
        for score in next(scores for limit, scores in _PROBES if sd < limit)
    ]
    while probes:
        thetas = along(axes, *map(np.array, zip(*probes, strict=True)))
        heights = frozen_height(elbo, sites, np.vstack([thetas, axes.modes[: int(peak is None)]]))
        peak = heights[-1] if peak is None else peak
        for (axis, move), height in zip(probes, heights, strict=False):
            found[axis][move] = peak - height
        probes = [
            (axis, end * _FURTHER)
            for axis, drops in enumerate(found)
            for end in (min(drops), max(drops))
            if -HIGHER < drops[end] < _DEPTH and abs(end) < _FURTHEST
        ]
    return [Profile(*np.array(sorted(drops.items())).T) for drops in found]


def along(axes: Transport, axis: Array, move: Array) -> Array:
    """θ at the given moves, each along one axis from the mode."""
    moves = np.zeros((len(axis), len(axes.tables)))
    moves[np.arange(len(axis)), axis] = move
    return axes.modes[0] + axes.offsets(moves)


def frozen_height(elbo: Elbo, sites: FrozenSites, thetas: Array) -> Array:
    blends = np.ones((len(thetas), 1))
    return log_evidence(elbo.prior, sites, blends, thetas) + thetas @ elbo.tilt
