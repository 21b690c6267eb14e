"""Correlated effects of one grouping, with the covariance prior of Huang and Wand (2013)."""

from math import lgamma, log, pi

import numpy as np
from scipy.special import multigammaln

from countvi.arrays import Array, Codes
from countvi.model.layout import Covariance
from countvi.penalties.penalty import Entries, Penalty

NU = 2  # makes each correlation uniform


class Unstructured(Penalty):
    """θ is the log sds of Ω, then the atanh of its partial correlations."""

    def __init__(self, covariance: Covariance, members: Codes, standardiser: Array) -> None:
        """`members` is (levels, d). `standardiser` takes internal effects to those that the prior
        speaks of, over its scale."""
        self.parameters = [("sd", name) for name in covariance.names]
        self.parameters += [("corr", name) for name in covariance.pairs]
        self.members, self.basis, self.standardiser = (
            members.ravel(),
            covariance.basis,
            standardiser,
        )
        (self.count, d), self.n_terms = members.shape, len(self.parameters)
        self.dimension, self.indices, self._back = d, entry_indices(d), np.linalg.inv(standardiser)
        starts = d * np.arange(self.count)
        rows, columns = (starts + ends[:, None] for ends in self.indices)
        self.entries = Entries.of((np.arange(self.n_terms)[:, None], rows, columns, 1.0))
        self._constant = huang_wand_constant(standardiser, NU) + d * log(2)

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        d, (rows, columns), root = self.dimension, self.indices, covariance_root(theta)
        inverse = invert_lower(root)
        value = self._constant + self.log_jacobian(theta)
        value -= (self.count + NU + d - 1) * np.log(root.diagonal(axis1=-2, axis2=-1)).sum(-1)
        value -= (NU + d) / 2 * np.log1p(NU * ((inverse @ self._back) ** 2).sum(-2)).sum(-1)
        return (inverse.mT @ inverse)[..., rows, columns], value

    def log_jacobian(self, theta: Array) -> Array:
        """The part of it, from Ω to θ, that the determinant of Ω does not account for."""
        d = self.dimension
        return np.log(np.cosh(theta[..., d:])) @ (self.indices[0][d:] + 1.0)

    def reported(self, theta: Array) -> Array:
        root = self.basis @ covariance_root(theta)
        sd, (i, j) = np.sqrt((root * root).sum(-1)), np.triu_indices(self.dimension, 1)
        correlation = (root[..., i, :] * root[..., j, :]).sum(-1) / (sd[..., i] * sd[..., j])
        return np.concatenate([sd, np.clip(correlation, -1, 1)], axis=-1)

    def relative_changes(self, theta: Array, effects: Array, changes: Array) -> Array:
        root = covariance_root(theta)
        return (changes.reshape(-1, self.dimension) @ (root @ root.T)).reshape(changes.shape)

    def scaled_by(self) -> list[tuple[int, int]]:
        pairs = range(self.dimension, self.n_terms)
        return [(int(ends[pair]), pair) for pair in pairs for ends in self.indices]

    def unseen_variances(self, thetas: Array, codes: Codes, values: Array) -> Array:
        return ((covariance_root(thetas).mT @ values) ** 2).sum(-2)

    def unseen_noise(self, thetas: Array, codes: Codes, rng: np.random.Generator) -> Array:
        shape = len(thetas), self.dimension, len(codes)
        return covariance_root(thetas) @ rng.standard_normal(shape)


def entry_indices(dimension: int) -> tuple[Codes, Codes]:
    """The row and the column of each of θ: the diagonal, then the pairs."""
    diagonal, (rows, columns) = np.arange(dimension), np.triu_indices(dimension, 1)
    return np.append(diagonal, rows), np.append(diagonal, columns)


def covariance_root(theta: Array) -> Array:
    """The lower Cholesky factor of Ω."""
    d = at = int((2 * theta.shape[-1]) ** 0.5)
    out, remaining = np.zeros((*theta.shape[:-1], d, d), theta.dtype), np.exp(theta[..., :d])
    for j in range(d - 1):
        partial = theta[..., at : at + d - j - 1]
        out[..., j, j] = remaining[..., j]
        out[..., j + 1 :, j] = remaining[..., j + 1 :] * np.tanh(partial)
        remaining[..., j + 1 :] /= np.cosh(partial)
        at += d - j - 1
    out[..., -1, -1] = remaining[..., -1]
    return out


def theta_of(covariance: Array) -> Array:
    """The θ of Ω."""
    root = np.linalg.cholesky(covariance)
    remaining = np.sqrt(np.cumsum(root[..., ::-1] ** 2, axis=-1)[..., ::-1])
    left, below = np.triu_indices(root.shape[-1], 1)
    partial = np.arcsinh(root[..., below, left] / remaining[..., below, left + 1])
    return np.concatenate([np.log(remaining[..., 0]), partial], axis=-1)


def huang_wand_constant(standardiser: Array, nu: int) -> float:
    """Of the prior's density in Ω."""
    d = len(standardiser)
    degrees = nu + d - 1
    value = d * (degrees / 2 * log(nu) + lgamma((nu + d) / 2) - log(pi) / 2)
    return value - multigammaln(degrees / 2, d) - degrees * np.linalg.slogdet(standardiser)[1]


def invert_lower(root: Array) -> Array:
    """By substitution, which is quicker than LAPACK on a batch this small, and never raises."""
    out = np.zeros_like(root)
    for i in range(root.shape[-1]):
        out[..., i, i] = 1
        if i:
            out[..., i, :i] = -(root[..., i, :i, None] * out[..., :i, :i]).sum(-2)
        out[..., i, :] /= root[..., i, i, None]
    return out
