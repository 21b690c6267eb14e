"""The paper's q(Ω): an Inverse-Wishart for each covariance matrix, with auxiliary variables.

θ then describes E(Ω⁻¹)⁻¹, and the auxiliary variables are at their optimum.
"""

from dataclasses import dataclass
from functools import cached_property
from math import log

import numpy as np
from scipy.special import gammaincc, gammainccinv, gammaln, multigammaln

from countvi.arrays import Array
from countvi.penalties.independent import Independent
from countvi.penalties.prior import Prior
from countvi.penalties.unstructured import (
    NU,
    Unstructured,
    covariance_root,
    entry_indices,
    invert_lower,
    theta_of,
)
from countvi.posterior.hyperparameters import N_POINTS, HyperDraws, describe_sample


@dataclass(frozen=True)
class Wishart:
    span: slice  # in θ, and among the prior's terms
    count: float  # of the units that share Ω
    nu: int  # Huang and Wand's. With 1 in one dimension, their prior is the Half-Cauchy.
    scale: Array  # (d, d): takes standardised effects to internal ones

    @property
    def freedom(self) -> float:
        return self.count + self.nu + len(self.scale) - 1

    def auxiliary_rates(self, theta: Array) -> Array:
        white = invert_lower(covariance_root(theta[..., self.span])) @ self.scale
        return 1 + self.nu * (white**2).sum(-2)


def wisharts(prior: Prior) -> list[Wishart]:
    out = []
    for penalty, span in zip(prior.penalties, prior.spans, strict=True):
        if isinstance(penalty, Unstructured):
            out.append(Wishart(span, penalty.count, NU, np.linalg.inv(penalty.standardiser)))
            continue
        assert isinstance(penalty, Independent)
        for at, (count, scale) in enumerate(
            zip(penalty.counts, penalty.scales, strict=True), span.start
        ):
            out.append(Wishart(slice(at, at + 1), count, 1, np.array([[scale]])))
    return out


class MeanFieldPrior(Prior):
    """Its value is the part of the paper's bound that depends on θ alone."""

    @cached_property
    def wisharts(self) -> list[Wishart]:
        return wisharts(self)

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        multipliers, value = super().evaluate(theta)
        for penalty, span in self._matrices:
            value -= penalty.log_jacobian(theta[..., span])
        return multipliers, value + self._entropy

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        jacobian, gradient = super().derivatives(theta)
        for penalty, span in self._matrices:
            d = penalty.dimension
            gradient[span][d:] -= np.tanh(theta[span][d:]) * (penalty.indices[0][d:] + 1)
        return jacobian, gradient

    def update(self, theta: Array, mean: Array, covariance: Array) -> Array:
        """The paper's update of q(a), and then of q(Ω)."""
        moments, out = self.squares(mean) + self.traces(covariance), np.empty_like(theta)
        for own in self.wisharts:
            d, (rows, columns) = len(own.scale), entry_indices(len(own.scale))
            scatter = np.zeros((*theta.shape[:-1], d, d))
            scatter[..., rows, columns] = moments[..., own.span] / 2
            expected = (own.nu + d) / 2 / own.auxiliary_rates(theta)
            scatter += scatter.mT + 2 * own.nu * (own.scale * expected[..., None, :]) @ own.scale.T
            out[..., own.span] = theta_of(scatter / own.freedom)
        return out

    def auxiliary_lag(self, before: Array, after: Array) -> Array:
        """What `evaluate(after)` loses where q(a) is still the optimum for `before`."""
        total = np.zeros(after.shape[:-1])
        for own in self.wisharts:
            ratio = own.auxiliary_rates(after) / own.auxiliary_rates(before)
            total += (own.nu + len(own.scale)) / 2 * (np.log(ratio) + 1 - ratio).sum(-1)
        return total

    @cached_property
    def _matrices(self) -> list[tuple[Unstructured, slice]]:
        both = zip(self.penalties, self.spans, strict=True)
        return [(penalty, span) for penalty, span in both if isinstance(penalty, Unstructured)]

    @cached_property
    def _entropy(self) -> float:
        sizes = ((len(own.scale), own.freedom / 2) for own in self.wisharts)
        return sum(
            d * (half * (1 - log(half)) - log(2)) + multigammaln(half, d) for d, half in sizes
        )


@dataclass(frozen=True)
class InverseWisharts:
    """A node for each atom of κ, and given it an Inverse-Wishart for each Ω."""

    weights: Array  # (nodes,)
    atoms: Array  # (nodes,) each node's place in the grid
    n_atoms: int
    thetas: Array  # (nodes, θ)

    def masses(self) -> Array:
        return np.bincount(self.atoms, self.weights, self.n_atoms)

    def draw(self, prior: Prior, count: int, rng: np.random.Generator) -> HyperDraws:
        nodes = rng.choice(len(self.weights), count, p=self.weights)
        out = np.empty((count, prior.size))
        for own in wisharts(prior):
            # Bartlett's decomposition.
            d, every = len(own.scale), np.arange(len(own.scale))
            noise = np.tril(rng.standard_normal((count, d, d)), -1)
            noise[:, every, every] = np.sqrt(rng.chisquare(own.freedom - every, (count, d)))
            root = covariance_root(self.thetas[:, own.span])[nodes] @ np.linalg.inv(noise).mT
            out[:, own.span] = theta_of(own.freedom * (root @ root.mT))
        return HyperDraws(nodes, self.atoms[nodes], out)

    def describe(self, prior: Prior, levels: Array) -> Array:
        """Exact for the sds. Correlations have no closed form, and come from seeded draws."""
        count = 1 if prior.is_sd.all() else 5 * N_POINTS
        sample = prior.reported(self.draw(prior, count, np.random.default_rng(0)).thetas)
        out, centres = describe_sample(sample, levels), prior.reported(self.thetas)
        for own in wisharts(prior):
            for at in range(own.span.start, own.span.start + len(own.scale)):
                out[:, at] = self._describe_sd(own, centres[:, at], levels)
        return out

    def spread(self, prior: Prior, thetas: Array) -> Array:
        """A node holds only the centre of its q(Ω), so they come from draws."""
        (count, each), drawn = (
            thetas.shape[:2],
            self.draw(prior, N_POINTS, np.random.default_rng(0)),
        )
        of_groups = prior.is_sd & (np.arange(prior.size) >= len(prior.layout.blocks))
        order = np.argsort(np.exp(2 * drawn.thetas[:, of_groups]).sum(-1))
        places = (np.arange(each) + (np.arange(count)[:, None] + 0.5) / count) / each
        return drawn.thetas[order[(places * N_POINTS).astype(int)]]

    def _describe_sd(self, own: Wishart, centres: Array, levels: Array) -> Array:
        """A mixture of Inverse-Gamma variances."""
        shape, rates = (own.freedom - len(own.scale) + 1) / 2, own.freedom * centres**2 / 2
        mean = self.weights @ np.sqrt(rates) * np.exp(gammaln(shape - 0.5) - gammaln(shape))
        each = np.log(rates[:, None] / gammainccinv(shape, levels))
        low, high = each.min(0), each.max(0)
        for _ in range(40):
            middle = (low + high) / 2
            short = self.weights @ gammaincc(shape, rates[:, None] * np.exp(-middle)) < levels
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.append(mean, np.exp(low / 2))
