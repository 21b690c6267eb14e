"""The posterior of κ and the covariances, under each method. Both are continuous in θ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaincc, gammainccinv, gammaln, ndtr

from countvi.arrays import Array
from countvi.inference.sobol import normal_scores
from countvi.inference.transport import Transport
from countvi.inference.variances import Component, Variances

_SAMPLE = 4096


@dataclass(frozen=True)
class HyperDraws:
    nodes: Array
    atoms: Array
    covariances: Array  # (draws, θ) the entries of each Ω, on the internal basis


@dataclass(frozen=True)
class SmoothedNodes:
    """Weighted nodes, each spread out by a Normal kernel on the transport's scores.

    The kernel shrinks towards the mean, so it keeps the mean and covariance. It leaves the shape
    that the transport gives intact, and blurs only what the weights add to it.
    """

    transport: Transport
    scores: Array
    weights: Array

    def masses(self) -> Array:
        centres, root = self._kernel
        z = (self.transport.edges() - centres[:, :1]) / root[0, 0]
        from_below, from_above = np.diff(ndtr(z)), -np.diff(ndtr(-z))
        masses = self.weights @ np.where(z[:, 1:] < 0, from_below, from_above)
        return masses / masses.sum()

    def draw(self, variances: Variances, count: int, rng: np.random.Generator) -> HyperDraws:
        nodes = rng.choice(len(self.weights), count, p=self.weights)
        return self._at(variances, nodes, rng.standard_normal((count, self.scores.shape[1])))

    def describe(self, variances: Variances, levels: Array) -> tuple[Array, Array]:
        """For sds and for correlations: the mean, then the quantiles, a row each."""
        scores = normal_scores(_SAMPLE, self.scores.shape[1] + 1)
        nodes = _pick(self.weights, ndtr(scores[:, 0]))
        sd, corr = variances.reported(self._at(variances, nodes, scores[:, 1:]).covariances)
        return _describe(sd, levels), _describe(corr, levels)

    def _at(self, variances: Variances, nodes: Array, noise: Array) -> HyperDraws:
        centres, root = self._kernel
        atoms, thetas = self.transport(centres[nodes] + noise @ root.T)
        return HyperDraws(nodes, atoms, variances.covariances(thetas))

    @cached_property
    def _kernel(self) -> tuple[Array, Array]:
        weights, identity = self.weights, np.eye(self.scores.shape[1])
        mean = weights @ self.scores
        covariance = (self.scores - mean).T * weights @ (self.scores - mean)
        width = min(1.1 * (weights @ weights) ** 0.2, 0.8)
        root = width * np.linalg.cholesky(covariance + 1e-6 * identity)
        return mean + np.sqrt(1 - width**2) * (self.scores - mean), root


@dataclass(frozen=True)
class InverseWisharts:
    """The paper's q: a node for each atom of κ, and given it an Inverse-Wishart for each Ω."""

    weights: Array  # (nodes,)
    atoms: Array  # (nodes,) each node's place in the grid
    n_atoms: int
    thetas: Array  # (nodes, θ), of E(Ω⁻¹)⁻¹

    def masses(self) -> Array:
        return np.bincount(self.atoms, self.weights, self.n_atoms)

    def draw(self, variances: Variances, count: int, rng: np.random.Generator) -> HyperDraws:
        nodes = rng.choice(len(self.weights), count, p=self.weights)
        out = np.empty((count, variances.size))
        for c in variances.components:
            # Bartlett's decomposition.
            d, (rows, columns) = c.dimension, c.indices
            noise = np.tril(rng.standard_normal((count, d, d)), -1)
            noise[:, rows[:d], rows[:d]] = np.sqrt(rng.chisquare(c.freedom - rows[:d], (count, d)))
            root = c.root(self.thetas)[nodes] @ np.linalg.inv(noise).mT
            out[:, c.span] = c.freedom * (root @ root.mT)[:, rows, columns]
        return HyperDraws(nodes, self.atoms[nodes], out)

    def describe(self, variances: Variances, levels: Array) -> tuple[Array, Array]:
        """Exact for the sds. Correlations have no closed form, and come from seeded draws."""
        centres = variances.reported(variances.covariances(self.thetas))[0]
        owners = [c for c in variances.components for _ in c.names]
        sd = [self._describe_sd(c, own, levels) for c, own in zip(owners, centres.T, strict=True)]
        count = 1 if variances.is_sd.all() else 5 * _SAMPLE
        sample = self.draw(variances, count, np.random.default_rng(0)).covariances
        corr = _describe(variances.reported(sample)[1], levels)
        return np.reshape(sd, (len(sd), len(levels) + 1)).T, corr

    def _describe_sd(self, c: Component, centres: Array, levels: Array) -> Array:
        """A mixture of Inverse-Gamma variances."""
        shape, rates = (c.freedom - c.dimension + 1) / 2, c.freedom * centres**2 / 2
        mean = self.weights @ np.sqrt(rates) * np.exp(gammaln(shape - 0.5) - gammaln(shape))
        each = np.log(rates[:, None] / gammainccinv(shape, levels))
        low, high = each.min(0), each.max(0)
        for _ in range(40):
            middle = (low + high) / 2
            short = self.weights @ gammaincc(shape, rates[:, None] * np.exp(-middle)) < levels
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.append(mean, np.exp(low / 2))


def _pick(weights: Array, levels: Array) -> Array:
    return np.minimum(np.searchsorted(np.cumsum(weights), levels), len(weights) - 1)


def _describe(sample: Array, levels: Array) -> Array:
    ordered, place = np.sort(sample, axis=0), levels * (len(sample) - 1)
    low, share = np.floor(place).astype(int), (place % 1)[:, None]
    high = np.minimum(low + 1, len(sample) - 1)
    return np.vstack([sample.mean(0), ordered[low] * (1 - share) + ordered[high] * share])
