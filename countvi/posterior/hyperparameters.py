"""The mixture's posterior of κ and θ. It is continuous in θ, although the nodes are not."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import ndtr

from countvi.arrays import Array
from countvi.numerics.sobol import normal_scores
from countvi.penalties.prior import Prior
from countvi.posterior.transport import Transport

# For means and quantiles. Many nodes get more, since a subsample of them would be a random one.
N_POINTS, _POINTS_A_NODE = 4096, 8
# The kernel's width is Silverman's rule for the effective number of nodes, but it leaves the nodes
# at least a third of the variance.
_SILVERMAN, _WIDEST = 1.1, 0.8


@dataclass(frozen=True)
class HyperDraws:
    nodes: Array
    atoms: Array
    thetas: Array


class Hyperparameters(Protocol):
    def masses(self) -> Array:
        """Of the atoms of κ."""
        ...

    def draw(self, prior: Prior, count: int, rng: np.random.Generator) -> HyperDraws: ...

    def describe(self, prior: Prior, levels: Array) -> Array:
        """Of each reported parameter: the mean, then the quantiles, a row each."""
        ...

    def spread(self, prior: Prior, thetas: Array) -> Array:
        """Equally likely values of θ, for unseen levels, from those of the nodes: both
        (components, values, θ)."""
        ...


@dataclass(frozen=True)
class SmoothedNodes:
    """Weighted nodes, each spread out by a Normal kernel on the transport's scores.

    The kernel shrinks towards the mean, so it keeps the mean and covariance (Liu and West, 2001).
    It leaves the shape that the transport gives intact, and blurs only what the weights add to it.
    """

    transport: Transport
    scores: Array
    weights: Array
    n_points: int = N_POINTS

    @classmethod
    def of(cls, transport: Transport, scores: Array, weights: Array) -> "SmoothedNodes":
        count = 1 << (_POINTS_A_NODE * len(weights) - 1).bit_length()
        return cls(transport, scores, weights, max(count, N_POINTS))

    def masses(self) -> Array:
        centres, root = self._kernel
        z = (self.transport.edges() - centres[:, :1]) / root[0, 0]
        from_below, from_above = np.diff(ndtr(z)), -np.diff(ndtr(-z))
        masses = self.weights @ np.where(z[:, 1:] < 0, from_below, from_above)
        return masses / masses.sum()

    def draw(self, prior: Prior, count: int, rng: np.random.Generator) -> HyperDraws:
        nodes = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.standard_normal((count, self.scores.shape[1]))
        return HyperDraws(nodes, *self.transport(self._about(nodes, noise)))

    def describe(self, prior: Prior, levels: Array) -> Array:
        even = normal_scores(self.n_points, self.scores.shape[1] + 1)
        nodes = np.searchsorted(np.cumsum(self.weights)[:-1], ndtr(even[:, 0]))
        scores = self._about(nodes, even[:, 1:])
        # No weight depends on the separable ones, which come last, so nodes would only add noise.
        if count := int(prior.is_separable.sum()):
            scores[:, -count:] = even[:, -count:]
        return describe_sample(prior.reported(self.transport(scores)[1]), levels)

    def spread(self, prior: Prior, thetas: Array) -> Array:
        return thetas

    def _about(self, nodes: Array, noise: Array) -> Array:
        centres, root = self._kernel
        return centres[nodes] + noise @ root.T

    @cached_property
    def _kernel(self) -> tuple[Array, Array]:
        weights, identity = self.weights, np.eye(self.scores.shape[1])
        mean = weights @ self.scores
        covariance = (self.scores - mean).T * weights @ (self.scores - mean)
        width = min(_SILVERMAN * (weights @ weights) ** 0.2, _WIDEST)
        root = width * np.linalg.cholesky(covariance + 1e-6 * identity)
        return mean + np.sqrt(1 - width**2) * (self.scores - mean), root


def describe_sample(sample: Array, levels: Array) -> Array:
    ordered, place = np.sort(sample.T, axis=1).T, levels * (len(sample) - 1)
    low, share = np.floor(place).astype(int), (place % 1)[:, None]
    high = np.minimum(low + 1, len(sample) - 1)
    return np.vstack([ordered.mean(0), ordered[low] * (1 - share) + ordered[high] * share])
