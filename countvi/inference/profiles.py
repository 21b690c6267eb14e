"""Measures the posterior of θ along one axis at a time, to shape the transport."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array
from countvi.inference.ascent import Summit
from countvi.inference.frozen import Quadratics, log_evidence
from countvi.inference.objective import Objective
from countvi.inference.transport import SCORES, Transport, quantile_table

_DEPTH = 9.0  # the drop in log density that a profile must reach on each side
HIGHER = 0.5  # a rise in log density that may mean another mode
_FURTHEST = 25.0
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


def axes_at(objective: Objective, summit: Summit) -> tuple[Transport, Array]:
    """A transport of θ alone for the Normal approximation at a summit, and its sds.

    The least certain parameters come first, so that their profiles are closest to marginal ones.
    """
    covariance = np.linalg.inv(summit.proposal.information)
    order = np.argsort(-np.round(np.log(covariance.diagonal()), 3), kind="stable")
    root = np.linalg.cholesky(covariance[np.ix_(order, order)])
    sds, drags = root.diagonal(), np.zeros_like(root)
    drags[:, order] = np.tril(root / sds, -1).T
    saturates, ridge = objective.variances.is_sd[order], summit.proposal.target.theta[None]
    return Transport(np.ones(1), ridge, order, drags, saturates, np.outer(sds, SCORES)), sds


def measure(objective: Objective, sites: Quadratics, axes: Transport, sds: Array) -> list[Profile]:
    """Probes every axis in one batch, then further out wherever the density is still high."""
    peak = frozen_height(objective, sites, axes.ridge)[0]
    found: list[dict[float, float]] = [{0.0: 0.0} for _ in sds]
    probes = [
        (axis, sd * score)
        for axis, sd in enumerate(sds)
        for score in next(scores for limit, scores in _PROBES if sd < limit)
    ]
    while probes:
        thetas = along(axes, *map(np.array, zip(*probes, strict=True)))
        for (axis, move), height in zip(
            probes, frozen_height(objective, sites, thetas), strict=True
        ):
            found[axis][move] = peak - height
        probes = [
            (axis, end * 1.6)
            for axis, drops in enumerate(found)
            for end in (min(drops), max(drops))
            if -HIGHER < drops[end] < _DEPTH and abs(end) < _FURTHEST
        ]
    return [Profile(*np.array(sorted(drops.items())).T) for drops in found]


def along(axes: Transport, axis: Array, move: Array) -> Array:
    """θ at the given moves, each along one axis from the mode."""
    moves = np.zeros((len(axis), len(axes.tables)))
    moves[np.arange(len(axis)), axis] = move
    return axes.ridge[0] + axes.offsets(moves)


def frozen_height(objective: Objective, sites: Quadratics, thetas: Array) -> Array:
    blends = np.ones((len(thetas), 1))
    return log_evidence(objective.prior, sites, blends, thetas) + thetas @ objective.tilt
