"""What frozen sites miss as a group variance moves, found by refitting them at a few values."""

from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array
from countvi.inference import profiles
from countvi.inference.algebra import multiply
from countvi.inference.ascent import Summit, ascend
from countvi.inference.frozen import Quadratics, condition
from countvi.inference.gap import gaps
from countvi.inference.objective import Objective, Position
from countvi.inference.transport import SCORES, Transport, felt

_TOLERANCE = 0.3  # posterior sds; the rest of the climb is predicted well enough
_APART = 0.12  # of the knots' range: any nearer, and interpolation magnifies their errors


@dataclass(frozen=True)
class Response:
    """Corrections along one axis. Each is zero at the mode, which is the first knot."""

    axis: int
    saturates: bool
    own_gap: float  # at the mode
    knots: Array  # moves, as felt
    bounds: Array  # the rise in the bound, at each other knot
    gaps: Array  # the change in its gap
    tilts: Array  # how much of these the objective's tilt stands for already
    shifts: Array  # (knots - 1, coefficients): gradients that bring the mean to the refitted one

    def weights(self, moves: Array) -> Array:
        """Interpolating weights on all knots but the first: polynomial inside, linear outside."""
        where = felt(moves, np.array(self.saturates))
        if not self.saturates:
            where = np.clip(where, 1.5 * self.knots.min(), 1.5 * self.knots.max())  # as tanh does
        inside, scale = np.clip(where, self.knots.min(), self.knots.max()), np.ptp(self.knots)
        powers = np.vander(inside / scale, len(self.knots), increasing=True)
        slopes = powers[:, :-1] * np.arange(1, len(self.knots))
        powers[:, 1:] += slopes * ((where - inside) / scale)[:, None]
        return powers @ np.linalg.inv(np.vander(self.knots / scale, increasing=True))[:, 1:]

    def correction(self, moves: Array) -> Array:
        return self.weights(moves) @ (self.bounds + self.gaps - self.tilts)


class Refits:
    def __init__(
        self, objective: Objective, first: Summit, sites: Quadratics, axes: Transport, max_iter: int
    ) -> None:
        self.objective, self.first, self.sites, self.axes = objective, first, sites, axes
        self.max_iter, self._gap = max_iter, gaps(objective, first.point).sum()
        self._peak = profiles.frozen_height(objective, sites, axes.ridge)[0]

    def along(self, axis: int, profile: profiles.Profile) -> Response:
        """Knots at quantiles of the frozen profile, then further out if corrections widen it."""
        table, saturates = self.axes.tables[axis], self.axes.saturates[axis]
        found: list[tuple[float, float, float, float, Array]] = []

        def extended(moves: Array, reach: float) -> Response:
            for move, knot in zip(moves, felt(moves, saturates), strict=True):
                if min(abs(knot - known) for known in [0.0, *(row[0] for row in found)]) > reach:
                    found.extend((knot, *refit) for refit in self._refit(axis, move))
            knots, *rest = (np.array([row[i] for row in found]) for i in range(5))
            return Response(axis, saturates, self._gap, np.append(0, knots), *rest)

        narrow = np.ptp(np.interp([-1, 1], SCORES, table)) < 2 * profiles.NARROW
        moves = np.interp([-2.2, 2.2] if narrow else [-1.7, 1.2, 2.6], SCORES, table)
        span = np.ptp(felt(moves, saturates))
        response = extended(moves, _APART * span)
        if not found:
            return response
        moves = np.interp([-2.2, 2.2], SCORES, profile.table(response.correction))
        where = felt(moves, saturates)
        outside = (where < response.knots.min()) | (where > response.knots.max())
        return extended(moves[outside], _APART * span)

    def _refit(self, axis: int, move: float) -> list[tuple[float, float, float, Array]]:
        """The corrections at one move; nothing where the sites could not be refitted."""
        objective, sites = self.objective, self.sites
        precision, gradient = sites.precisions[0], sites.gradients[0]
        theta = profiles.along(self.axes, np.array([axis]), np.array([move]))[0]
        _, frozen = next(condition(objective.prior, sites, np.ones((1, 1)), theta[None]))
        if not np.isfinite(frozen.log_evidence[0]):
            return []
        start = Position(precision, frozen.means()[0], theta, self.first.point.position.log_kappa)
        summit = ascend(objective, [start], self.max_iter, _TOLERANCE, move_theta=False)
        if not summit.converged:
            return []
        mean = summit.proposal.mean
        shift = multiply(objective.structure, precision, mean - sites.centre) - gradient
        shift += objective.prior.pull(summit.point.precisions, mean)
        promised = frozen.log_evidence[0] + objective.tilt @ theta - self._peak
        tilt = objective.tilt @ (theta - self.axes.ridge[0])
        return [
            (
                summit.value - self.first.value - promised,
                gaps(objective, summit.point).sum() - self._gap,
                tilt,
                shift,
            )
        ]
