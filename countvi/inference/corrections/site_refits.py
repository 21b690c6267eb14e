"""What frozen sites miss as a group variance moves, found by refitting them at a few values."""

from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array
from countvi.inference.corrections.variational_gap import gaps, mean_shift
from countvi.inference.elbo import Elbo, Position
from countvi.inference.hyperparameters import profiles
from countvi.inference.kappa_path import PINNED
from countvi.inference.optimizer import Optimum, ascend
from countvi.posterior.frozen_sites import FrozenSites, condition
from countvi.posterior.transport import SCORES, Transport, effective_moves

_TOLERANCE = 0.3  # posterior sds; the rest of the climb is predicted well enough
_APART = 0.12  # of the knots' range: any nearer, and interpolation magnifies their errors
# Knots, as Normal scores. Two span 97% of a narrow profile. A wide one gets more above the mode,
# since a small sd has no effect on the sites.
_ENDS, _SKEWED_KNOTS = [-2.2, 2.2], [-1.7, 1.2, 2.6]
_REACH = 1.5  # times the knots' range; a correlation's effect levels off, as tanh does


@dataclass(frozen=True)
class Correction:
    """Corrections along one axis. Each is zero at the mode, which is the first knot."""

    axis: int
    saturates: bool
    own_gap: float  # at the mode
    own_shift: Array  # likewise
    knots: Array  # effective moves
    bounds: Array  # the rise in the bound, at each other knot
    gaps: Array  # the change in its gap
    tilts: Array  # how much of these the elbo's tilt stands for already
    shifts: Array  # (knots - 1, coefficients): gradients that bring the mean to the refitted one

    def weights(self, moves: Array) -> Array:
        """Interpolating weights on all knots but the first: polynomial inside, linear outside."""
        where = effective_moves(moves, np.array(self.saturates))
        if not self.saturates:
            where = np.clip(where, _REACH * self.knots.min(), _REACH * self.knots.max())
        inside, scale = np.clip(where, self.knots.min(), self.knots.max()), np.ptp(self.knots)
        powers = np.vander(inside / scale, len(self.knots), increasing=True)
        slopes = powers[:, :-1] * np.arange(1, len(self.knots))
        powers[:, 1:] += slopes * ((where - inside) / scale)[:, None]
        return powers @ np.linalg.inv(np.vander(self.knots / scale, increasing=True))[:, 1:]

    def log_density(self, moves: Array) -> Array:
        return self.weights(moves) @ (self.bounds + self.gaps - self.tilts)


class Refits:
    def __init__(
        self, elbo: Elbo, first: Optimum, sites: FrozenSites, axes: Transport, max_iter: int
    ) -> None:
        self.elbo, self.first, self.sites, self.axes = elbo, first, sites, axes
        self.max_iter, self._gap = max_iter, gaps(elbo, first.point).sum()
        self._shift = mean_shift(elbo, first.point)
        self._peak = profiles.frozen_height(elbo, sites, axes.modes)[0]

    def along(self, axis: int, profile: profiles.Profile) -> Correction:
        """Knots at quantiles of the frozen profile, then further out if corrections widen it."""
        table, saturates = self.axes.tables[axis], self.axes.saturates[axis]
        found: list[tuple[float, float, float, float, Array]] = []

        def extended(moves: Array, reach: float) -> Correction:
            for move, knot in zip(moves, effective_moves(moves, saturates), strict=True):
                if min(abs(knot - known) for known in [0.0, *(row[0] for row in found)]) > reach:
                    found.extend((knot, *refit) for refit in self._refit(axis, move))
            knots, *rest = (np.array([row[i] for row in found]) for i in range(5))
            return Correction(axis, saturates, self._gap, self._shift, np.append(0, knots), *rest)

        sd = np.ptp(np.interp([-1, 1], SCORES, table)) / 2
        narrow, pinned = sd < profiles.NARROW, int(sd < PINNED)
        moves = np.interp(_ENDS if narrow else _SKEWED_KNOTS, SCORES, table)
        span = np.ptp(effective_moves(moves, saturates))
        correction = extended(moves[pinned:], _APART * span)
        if pinned and found:
            # Frozen sites are tangent at the mode, so their error is even; all else is odd.
            knot, bound, gap, tilt, shift = found[0]
            found.append((-knot, bound, -gap, -tilt, -shift))
        if not found:
            return correction
        moves = np.interp(_ENDS, SCORES, profile.table(correction.log_density))
        where = effective_moves(moves, saturates)
        outside = (where < correction.knots.min()) | (where > correction.knots.max())
        return extended(moves[outside], _APART * span)

    def _refit(self, axis: int, move: float) -> list[tuple[float, float, float, Array]]:
        """The corrections at one move; nothing where the sites could not be refitted."""
        elbo, sites = self.elbo, self.sites
        precision, gradient = sites.precisions[0], sites.gradients[0]
        theta = profiles.along(self.axes, np.array([axis]), np.array([move]))[0]
        frozen = condition(elbo.prior, sites, np.ones((1, 1)), theta[None])
        if not np.isfinite(frozen.log_evidence[0]):
            return []
        start = Position(precision, frozen.means[0], theta, self.first.point.position.log_kappa)
        optimum = ascend(elbo, [start], self.max_iter, _TOLERANCE, move_theta=False)
        if not optimum.converged:
            return []
        mean = optimum.step.mean
        shift = elbo.pattern.multiply(precision, mean - sites.centre) - gradient
        shift += elbo.prior.pull(optimum.point.multipliers, mean)
        shift += mean_shift(elbo, optimum.point) - self._shift
        promised = frozen.log_evidence[0] + elbo.tilt @ theta - self._peak
        tilt = elbo.tilt @ (theta - self.axes.modes[0])
        return [
            (
                optimum.value - self.first.value - promised,
                gaps(elbo, optimum.point).sum() - self._gap,
                tilt,
                shift,
            )
        ]
