"""The default stream: each update is a small batch fit on top of the past rows' frozen sites."""

from dataclasses import dataclass, replace

import numpy as np

from countvi.arrays import State
from countvi.inference.ascent import Summit, ascend
from countvi.inference.growth import Growth
from countvi.inference.lattice import Lattice, StreamSource
from countvi.inference.objective import Objective, Position
from countvi.inference.posterior import Posterior
from countvi.inference.prior import Prior
from countvi.inference.sources import MemorySource
from countvi.inference.stages import Settings, find_mode, integrate
from countvi.inference.sweep import Request
from countvi.model.layout import Layout
from countvi.model.rows import Rows

_TOLERANCE = 0.1  # posterior sds; the frozen sites' error is of second order in it
_RETUNE = 1.02  # growth in the rows after which θ and κ are brought up to date


@dataclass(frozen=True)
class RefinedStream:
    settings: Settings
    prior: Prior
    lattice: Lattice
    position: Position
    n_rows: float
    tuned_at: float  # the number of rows when θ and κ last moved
    converged: bool

    @staticmethod
    def start(layout: Layout, rows: Rows, settings: Settings) -> "RefinedStream":
        prior = settings.prior(layout)
        objective = settings.objective(prior, MemorySource(prior.structure, rows))
        mode = find_mode(objective, objective.start(), settings)
        lattice = Lattice.empty(prior.structure, objective.kappa.limits, mode.proposal.mean)
        empty = RefinedStream(settings, prior, lattice, mode.point.position, 0.0, rows.total, True)
        return empty._frozen(objective, mode, rows)

    def grown(self, layout: Layout) -> "RefinedStream":
        prior = self.settings.prior(layout)
        growth, here = Growth(self.prior.structure, prior.structure), self.position
        position = replace(
            here, precision=growth.matrix(here.precision), mean=growth.vector(here.mean)
        )
        return replace(self, prior=prior, lattice=self.lattice.grown(growth), position=position)

    def updated(self, rows: Rows) -> "RefinedStream":
        objective = self._objective(MemorySource(self.prior.structure, rows))
        n_rows = self.n_rows + rows.total
        retune = n_rows > _RETUNE * self.tuned_at
        summit = ascend(
            objective, [self.position], self.settings.max_iter, _TOLERANCE, retune, retune
        )
        stream = replace(self, tuned_at=n_rows) if retune else self
        return stream._frozen(objective, summit, rows)

    def posterior(self) -> Posterior:
        objective = self._objective(None)
        mode = find_mode(objective, self.position, self.settings)
        return integrate(objective, mode, self.settings)

    def to_state(self) -> State:
        scalars = {"n_rows": self.n_rows, "tuned_at": self.tuned_at, "converged": self.converged}
        return {"lattice": vars(self.lattice), "position": vars(self.position), **scalars}

    @staticmethod
    def from_state(state: State, layout: Layout, settings: Settings) -> "RefinedStream":
        lattice, position = Lattice(**state["lattice"]), Position(**state["position"])
        parts: State = {"lattice": lattice, "position": position}
        return RefinedStream(settings, settings.prior(layout), **state | parts)

    def _objective(self, new: MemorySource | None) -> Objective:
        return self.settings.objective(
            self.prior, StreamSource(self.prior.structure, self.lattice, new)
        )

    def _frozen(self, objective: Objective, summit: Summit, rows: Rows) -> "RefinedStream":
        """With these rows' sites made at the summit, at every atom, and the rows let go."""
        structure, point, atoms = self.prior.structure, summit.point, self.lattice.log_kappas
        request = Request(objective.rule, atoms, point.position.mean, point.covariance)
        sums = MemorySource(structure, rows, batch=len(atoms)).sums(request)
        if not (np.isfinite(sums.value[:, 0]).all() and np.isfinite(sums.gradient).all()):
            raise FloatingPointError(
                "The likelihood of these rows overflows; the stream is unchanged."
            )
        return replace(
            self,
            lattice=self.lattice.absorb(structure, request, sums),
            position=summit.proposal.target if summit.converged else point.position,
            n_rows=self.n_rows + rows.total,
            converged=self.converged and summit.converged,
        )
