"""The default stream: each update is a small batch fit on top of the past rows' frozen sites."""

from dataclasses import dataclass, replace

import numpy as np

from countvi.inference.elbo import Elbo, Position
from countvi.inference.mode import find_mode
from countvi.inference.online.growth import Growth
from countvi.inference.online.past_rows import PastRows, StreamSource
from countvi.inference.optimizer import Optimum, ascend
from countvi.inference.prior_conflict import resolve_conflict
from countvi.inference.settings import Settings
from countvi.inference.stages import integrate
from countvi.linalg.structure import Sparsity
from countvi.memory import check_memory
from countvi.model.layout import Layout
from countvi.model.rows import Rows
from countvi.passes.raw_basis import RawBasis
from countvi.passes.sums import Request, Sweep
from countvi.penalties.prior import Prior
from countvi.posterior.mixture import Mixture

_TOLERANCE = 0.1  # posterior sds; the frozen sites' error is of second order in it
_RETUNE = 1.02  # growth in the rows after which θ and κ are brought up to date
_COPIES = 6  # of its sums that an update holds at once


@dataclass(frozen=True)
class RefinedStream:
    settings: Settings
    prior: Prior
    basis: RawBasis
    past: PastRows
    position: Position
    n_rows: float  # their total weight, after any forgetting
    tuned_at: float  # that of the rows when θ and κ last moved
    converged: bool

    @staticmethod
    def start(layout: Layout, rows: Rows, settings: Settings) -> "RefinedStream":
        prior = Prior(layout, settings.priors, Sparsity.nested(layout))
        sweep = Sweep(RawBasis(prior.structure), rows)
        elbo = settings.elbo(prior, sweep)
        atoms = PastRows.lattice(elbo.kappa.limits)
        check_stream_size(prior, len(atoms))
        mode = find_mode(elbo, elbo.start(), settings.max_iter)
        mode = resolve_conflict(elbo, mode, settings.max_iter)
        past = PastRows.empty(prior.pattern, atoms, mode.step.mean)
        state = past, mode.point.position, 0.0, rows.total, True
        return RefinedStream(settings, prior, sweep.basis, *state)._frozen(mode, sweep)

    def grown(self, layout: Layout) -> "RefinedStream":
        prior = Prior(layout, self.settings.priors, Sparsity.nested(layout), self.prior.extra_sds)
        check_stream_size(prior, len(self.past.log_kappas))
        growth, here = Growth(self.prior.structure, prior.structure), self.position
        position = replace(
            here, precision=growth.matrix(here.precision), mean=growth.vector(here.mean)
        )
        basis, past = RawBasis(prior.structure), self.past.grown(growth)
        return replace(self, prior=prior, basis=basis, past=past, position=position)

    def discounted(self, share: float) -> "RefinedStream":
        """With the weight of every row so far multiplied by `share`."""
        past, n_rows, tuned_at = (
            self.past.discounted(share),
            self.n_rows * share,
            self.tuned_at * share,
        )
        return replace(self, past=past, n_rows=n_rows, tuned_at=tuned_at)

    def updated(self, rows: Rows) -> "RefinedStream":
        sweep, n_rows = Sweep(self.basis, rows), self.n_rows + rows.total
        retune = n_rows > _RETUNE * self.tuned_at
        optimum = ascend(
            self._elbo(sweep), [self.position], self.settings.max_iter, _TOLERANCE, retune, retune
        )
        return (replace(self, tuned_at=n_rows) if retune else self)._frozen(optimum, sweep)

    def posterior(self) -> Mixture:
        elbo, settings = self._elbo(None), self.settings
        return integrate(elbo, find_mode(elbo, self.position, settings.max_iter), settings).mixture

    def _elbo(self, new: Sweep | None) -> Elbo:
        return self.settings.elbo(self.prior, StreamSource(self.prior.pattern, self.past, new))

    def _frozen(self, optimum: Optimum, sweep: Sweep) -> "RefinedStream":
        """With these rows' sites made at the optimum, at every atom, and the rows let go."""
        point, atoms = optimum.point, self.past.log_kappas
        request = Request(self.settings.likelihood, atoms, point.position.mean, point.covariance)
        sums = sweep.sums(request)
        if not (np.isfinite(sums.value[:, 0]).all() and np.isfinite(sums.gradient).all()):
            raise FloatingPointError(
                "The likelihood of these rows overflows; the stream is unchanged."
            )
        return replace(
            self,
            past=self.past.absorb(self.prior.pattern, request, sums),
            position=optimum.step.target if optimum.converged else point.position,
            n_rows=self.n_rows + sweep.rows.total,
            converged=self.converged and optimum.converged,
        )


def check_stream_size(prior: Prior, n_atoms: int) -> None:
    check_memory(
        8 * _COPIES * n_atoms * prior.pattern.n_entries,
        f"The stream, which keeps its sums at {n_atoms} values of κ,",
        "Pool rare levels of its crossed factors, fix κ with Priors(kappa_atoms=), or use glmm.",
    )
