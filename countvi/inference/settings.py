"""What a fit is asked for, apart from its rows."""

from collections.abc import Callable
from dataclasses import dataclass

from countvi.families.likelihood import Likelihood
from countvi.inference.elbo import Elbo
from countvi.inference.kappa_prior import KappaPrior
from countvi.passes.sources import RowSource
from countvi.penalties.prior import Prior
from countvi.priors import Priors

MAX_ITER = 500


@dataclass(frozen=True)
class Settings:
    likelihood: Likelihood
    method: str
    priors: Priors
    max_iter: int
    smallest_kappa: float = 1e-6  # as a share of the lower end of `Family.kappa_span`

    def kappa_prior(self, prior: Prior) -> KappaPrior:
        return KappaPrior(self.priors, self.likelihood, prior.layout, self.smallest_kappa)

    def elbo(
        self, prior: Prior, source: RowSource, on_pass: Callable[[], object] = lambda: None
    ) -> Elbo:
        return Elbo(prior, self.kappa_prior(prior), source, self.likelihood, on_pass)
