"""Works out the shape of the posterior of θ at one κ, and notices where the mode is elsewhere."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from countvi.inference.corrections.site_refits import Correction, Refits
from countvi.inference.corrections.variational_gap import gaps
from countvi.inference.elbo import Elbo
from countvi.inference.hyperparameters import profiles, separable
from countvi.inference.kappa_path import KappaPath
from countvi.inference.mode import ascend_from, climb_from
from countvi.inference.optimizer import Optimum
from countvi.posterior.frozen_sites import FrozenSites, condition
from countvi.posterior.transport import SCORES, Transport

# In posterior sds: a shift of the mode that is past the reach of the refits' knots, and one that
# no interval would show.
_FAR, _NEGLIGIBLE = 1.5, 0.05
# Where two posterior sds of a log sd pass this, the sites' change also moves the fixed effects,
# by up to so many times what it does to the sd itself.
_WIDE, _ON_FIXED_EFFECTS = 0.1, 10
_GAP_POWER, _LONGEST_REACH = 3, 2.0  # the gap grows as about the cube of an sd, until it saturates


class Exploration:
    def __init__(self, elbo: Elbo, path: KappaPath, first: Optimum, max_iter: int) -> None:
        self.elbo, self.first, self.max_iter = elbo, first, max_iter
        at, prior = (
            int(np.searchsorted(path.log_kappas, first.point.position.log_kappa)),
            elbo.prior,
        )
        self.sites = FrozenSites(path.centre, path.precisions[at, None], path.gradients[at, None])
        axes, self._sds = profiles.axes_at(elbo, first, path.thetas[at])
        self.n_joint = prior.size - int(prior.is_separable.sum())
        self._measured = profiles.measure(elbo, self.sites, axes, self._sds[: self.n_joint])
        if prior.separable:
            mode = condition(prior, self.sites, np.ones((1, 1)), axes.modes)
            given = axes.modes[0], mode.means[0], mode.factor.covariance()[0]
            rises = separable.rises(prior, *given, separable.FINE_MOVES)
            self._measured += [profiles.Profile(separable.FINE_MOVES, -own) for own in rises]
        self._trusted = [profile.trusted() for profile in self._measured]
        tables = [profile.table() for profile in self._trusted]
        self._frozen = replace(axes, tables=np.reshape(tables, axes.tables.shape))

    @cached_property
    def corrections(self) -> list[Correction]:
        """Only the variances of skewed groups move the sites enough to be worth the passes."""
        elbo, axes, prior = self.elbo, self._frozen, self.elbo.prior
        if not (elbo.wants_skew and self.first.converged):
            return []
        by_group, by_parameter = gaps(elbo, self.first.point), np.zeros(prior.size)
        for penalty, span in zip(prior.penalties, prior.spans, strict=True):
            by_parameter[span] = 0 if penalty.group is None else by_group[penalty.group]
        reach = np.minimum(axes.tables[:, np.searchsorted(SCORES, 2)], _LONGEST_REACH)
        pulls = by_parameter[axes.parameters] * np.expm1(_GAP_POWER * reach) / 2  # posterior sds
        moving = np.flatnonzero(np.where(reach > _WIDE, _ON_FIXED_EFFECTS, 1) * pulls > _NEGLIGIBLE)
        if not moving.size:
            return []
        refits = Refits(elbo, self.first, self.sites, axes, self.max_iter)
        found = (refits.along(axis, self._trusted[axis]) for axis in moving.tolist())
        return [correction for correction in found if len(correction.knots) > 1]

    @cached_property
    def transport(self) -> Transport:
        tables = self._frozen.tables.copy()
        for correction in self.corrections:
            tables[correction.axis] = self._trusted[correction.axis].table(correction.log_density)
        return replace(self._frozen, tables=tables)

    def better_optimum(self) -> Optimum | None:
        """A higher mode, or the same one moved to where the corrections have taken it."""
        return (self._higher() or self._tilted()) if self.first.converged else None

    def _higher(self) -> Optimum | None:
        """Along one joint axis at a time, and then along all separable ones at once."""
        axes, moves = self._frozen, np.zeros(len(self._measured))
        for axis, profile in enumerate(self._measured):
            if profile.drops.min() < -profiles.HIGHER:
                moves[axis] = profile.moves[profile.drops.argmin()]
        which = np.minimum(np.arange(len(moves)), self.n_joint)
        for each in np.unique(which[moves != 0]):
            theta = axes.modes[0] + axes.offsets((moves * (which == each))[None])[0]
            if found := climb_from(self.elbo, self.first, theta, self.max_iter):
                return found
        return None

    def _tilted(self) -> Optimum | None:
        """With very many sparse groups, the gap moves the mode by many posterior sds."""
        axes, middle = self._frozen, len(SCORES) // 2
        shifts = (self.transport.tables - axes.tables)[:, middle] / self._sds
        if np.abs(shifts).max(initial=0) < _FAR:
            return None
        slopes = np.zeros(len(shifts))
        for correction in self.corrections:
            step = self._sds[correction.axis]
            below, above = correction.log_density(np.array([-step, step]))
            slopes[correction.axis] = (above - below) / (2 * step)
        directions = axes.regressions + np.eye(len(shifts))[axes.parameters]
        self.elbo.tilt = self.elbo.tilt + np.linalg.solve(directions, slopes)
        return ascend_from(self.elbo, self.first, axes.modes[0], self.max_iter)
