"""The paper's bound on the Negative Binomial likelihood, with each tilting parameter ξ at its
optimum."""

import numpy as np

from countvi.arrays import Array
from countvi.families.family import Sites
from countvi.families.likelihood import Likelihood
from countvi.families.negative_binomial import NegativeBinomial
from countvi.inference.elbo import Elbo, Evaluation
from countvi.linalg.factor import Factor
from countvi.passes.sums import Request


class PolyaGamma(NegativeBinomial):
    def __init__(self, curvature: bool = False) -> None:
        """With `curvature`, a site's precision is minus its second derivative in the mean."""
        self.curvature = curvature

    def softplus_moments(self, psi: Array, variance: Array) -> Array:
        """In place of the third derivative, the second one in the mean."""
        size, xi = np.abs(psi), np.maximum(np.sqrt(psi**2 + variance), 1e-100)
        gap, beyond = np.maximum(variance / (xi + size), xi - size), 1 / (1 + np.exp(xi))
        spread, share = np.tanh(xi / 2) / (2 * xi), (size / xi) ** 2
        excess = gap / 2 + np.log1p(np.expm1(-gap) / (1 + np.exp(size)))
        bend = (1 - share) * spread + share * beyond * (1 - beyond)
        tail = (gap / 2 + size * beyond) / xi
        return np.array([excess, tail, bend if self.curvature else spread, bend])

    def expectations(
        self, y: Array, mean: Array, variance: Array, log_kappa: Array, trials: Array
    ) -> Sites:
        sites = super().expectations(y, mean, variance, log_kappa, trials)
        sites.value[2] += sites.precision[0, 0] - np.abs(sites.skew[0])
        return sites


BOUND, _CURVATURE = Likelihood(PolyaGamma()), Likelihood(PolyaGamma(curvature=True))


def is_bounded(likelihood: Likelihood) -> bool:
    """Whether `BOUND` is a bound on it."""
    return likelihood.is_log_concave and type(likelihood.family) is NegativeBinomial


class PolyaGammaElbo(Elbo):
    def curvature(
        self, point: Evaluation, precision: Array, factor: Factor
    ) -> tuple[Array, Factor]:
        """The bound's precision overstates it, so the paper's own cycles take short steps."""
        here = point.position
        request = Request(_CURVATURE, np.array(here.log_kappa), here.mean, point.covariance)
        hessian = self.sums(request).precision
        return hessian, self.prior.factorise(hessian.copy(), point.multipliers)
