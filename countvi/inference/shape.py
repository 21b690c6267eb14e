"""Works out the shape of the posterior of θ at one κ, and notices where the mode is elsewhere."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from countvi.arrays import Array
from countvi.inference import profiles
from countvi.inference.ascent import Summit, ascend
from countvi.inference.frozen import Quadratics
from countvi.inference.gap import gaps
from countvi.inference.objective import Objective, Position
from countvi.inference.path import KappaPath
from countvi.inference.response import Refits, Response
from countvi.inference.transport import SCORES, Transport

_FAR, _NEGLIGIBLE = 1.5, 0.05  # posterior sds
_WIDE = 0.1  # two posterior sds of a log sd


class Shape:
    def __init__(self, objective: Objective, path: KappaPath, first: Summit, max_iter: int) -> None:
        self.objective, self.first, self.max_iter = objective, first, max_iter
        at = int(np.searchsorted(path.log_kappas, first.point.position.log_kappa))
        self.sites = Quadratics(
            path.centre, path.precisions[at : at + 1], path.gradients[at : at + 1]
        )
        axes, self._sds = profiles.axes_at(objective, first)
        axes = replace(axes, ridge=path.thetas[at : at + 1])
        self._measured = profiles.measure(objective, self.sites, axes, self._sds)
        self._trusted = [profile.trusted() for profile in self._measured]
        tables = [profile.table() for profile in self._trusted]
        self._frozen = replace(axes, tables=np.reshape(tables, axes.tables.shape))

    @cached_property
    def responses(self) -> list[Response]:
        """Only the variances of skewed groups move the sites enough to be worth the passes."""
        objective, axes = self.objective, self._frozen
        if not (objective.wants_skew and self.first.converged):
            return []
        by_factor, by_parameter = gaps(objective, self.first.point), np.zeros(len(self._sds))
        for component in objective.variances.components:
            if component.factor is not None:
                by_parameter[component.span] = by_factor[component.factor]
        # The gap grows about as the cube of an sd, so this is its pull in posterior sds.
        reach = np.minimum(axes.tables[:, np.searchsorted(SCORES, 2)], 2)
        pulls = by_parameter[axes.parameters] * np.expm1(3 * reach) / 2
        # Over a wide range the sites' change also moves the fixed effects, by several times more.
        moving = np.flatnonzero(np.where(reach > _WIDE, 10, 1) * pulls > _NEGLIGIBLE)
        if not moving.size:
            return []
        refits = Refits(objective, self.first, self.sites, axes, self.max_iter)
        found = (refits.along(axis, self._trusted[axis]) for axis in moving.tolist())
        return [response for response in found if len(response.knots) > 1]

    @cached_property
    def transport(self) -> Transport:
        tables = self._frozen.tables.copy()
        for response in self.responses:
            tables[response.axis] = self._trusted[response.axis].table(response.correction)
        return replace(self._frozen, tables=tables)

    def better_summit(self) -> Summit | None:
        """A higher mode, or the same one moved to where the corrections have taken it."""
        return (self._higher() or self._tilted()) if self.first.converged else None

    def _higher(self) -> Summit | None:
        for axis, profile in enumerate(self._measured):
            if profile.drops.min() < -profiles.HIGHER:
                move = profile.moves[[profile.drops.argmin()]]
                summit = self._climb(profiles.along(self._frozen, np.array([axis]), move)[0], False)
                if summit.converged and summit.value > self.first.value + 0.1:
                    return self._climb(summit.point.position.theta, True)
        return None

    def _tilted(self) -> Summit | None:
        """With very many sparse groups, the gap moves the mode by many posterior sds."""
        axes, middle = self._frozen, len(SCORES) // 2
        shifts = (self.transport.tables - axes.tables)[:, middle] / self._sds
        if np.abs(shifts).max(initial=0) < _FAR:
            return None
        slopes = np.zeros(len(shifts))
        for response in self.responses:
            step = self._sds[response.axis]
            below, above = response.correction(np.array([-step, step]))
            slopes[response.axis] = (above - below) / (2 * step)
        directions = axes.drags + np.eye(len(shifts))[axes.parameters]
        self.objective.tilt = self.objective.tilt + np.linalg.solve(directions, slopes)
        return self._climb(axes.ridge[0], True)

    def _climb(self, theta: Array, move_kappa: bool) -> Summit:
        precision, gradient = self.sites.precisions[0], self.sites.gradients[0]
        mean = self.objective.solve(precision, gradient, self.sites.centre, theta)
        start = Position(precision, mean, theta, self.first.point.position.log_kappa)
        return ascend(self.objective, [start], self.max_iter, move_kappa=move_kappa)
