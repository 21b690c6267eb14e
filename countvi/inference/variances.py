"""The variance parameters θ and their priors.

A component is a covariance matrix Ω shared by some number of units: the levels of a factor, or
the columns of a smooth. θ holds its log standard deviations, then the atanh of its partial
correlations. *Entries* hold a symmetric matrix in the same order: diagonal, then pairs. Leading
axes are a batch.
"""

from dataclasses import dataclass
from math import lgamma, log, pi

import numpy as np
from scipy.special import multigammaln

from countvi.arrays import Array
from countvi.model.layout import Layout

DEFAULT_SCALE = 2.5


@dataclass(frozen=True)
class Component:
    names: tuple[str, ...]
    pairs: tuple[str, ...]
    count: int  # of units
    basis: Array  # reported effects = basis @ internal effects
    span: slice  # in θ
    factor: int | None  # None for a penalised block
    first: int  # its first column in the factor, or among the dense coefficients

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def nu(self) -> int:
        """Huang and Wand's ν. With ν = 1 in one dimension, their prior is the Half-Cauchy."""
        return 1 if self.dimension == 1 else 2

    @property
    def freedom(self) -> int:
        """Degrees of freedom of the Inverse-Wishart q(Ω) of the convex method."""
        return self.count + self.nu + self.dimension - 1

    @property
    def indices(self) -> tuple[Array, Array]:
        """Row and column of each entry."""
        rows, columns = np.triu_indices(self.dimension, 1)
        diagonal = np.arange(self.dimension)
        return np.concatenate([diagonal, rows]), np.concatenate([diagonal, columns])

    def matrix(self, entries: Array) -> Array:
        """This component's part of all components' entries, as a matrix."""
        out = np.empty((*entries.shape[:-1], self.dimension, self.dimension))
        rows, columns = self.indices
        out[..., rows, columns] = out[..., columns, rows] = entries[..., self.span]
        return out

    def root(self, theta: Array) -> Array:
        """The lower Cholesky factor of Ω."""
        d, own = self.dimension, theta[..., self.span]
        out = np.zeros((*theta.shape[:-1], d, d), theta.dtype)
        remaining = np.exp(own[..., :d])
        at = d
        for j in range(d):
            partial = own[..., at : at + d - j - 1]
            out[..., j, j] = remaining[..., j]
            out[..., j + 1 :, j] = remaining[..., j + 1 :] * np.tanh(partial)
            remaining[..., j + 1 :] /= np.cosh(partial)
            at += d - j - 1
        return out


def components(layout: Layout) -> list[Component]:
    out: list[Component] = []
    first = layout.n_fixed
    for at, block in enumerate(layout.blocks):
        basis = np.array([[1 / block.unit]])
        out.append(Component((block.name,), (), block.size, basis, slice(at, at + 1), None, first))
        first += block.size
    for f, factor in enumerate(layout.groups):
        first = 0
        for covariance in factor.covariances:
            names, pairs = covariance.names, covariance.pairs
            start = out[-1].span.stop if out else 0
            span = slice(start, start + len(names) + len(pairs))
            out.append(Component(names, pairs, factor.n_levels, covariance.basis, span, f, first))
            first += len(names)
    return out


class Variances:
    """Maps θ to precisions, and to every term of the bound that depends on θ alone.

    Under `mean_field`, θ describes E(Ω⁻¹)⁻¹ of an Inverse-Wishart q(Ω), with the auxiliary
    variables at their optimum. Otherwise it describes Ω itself, and the prior is a density in θ.
    """

    def __init__(self, layout: Layout, s_sigma: float | None, mean_field: bool) -> None:
        self.components = components(layout)
        self.mean_field = mean_field
        self.size = self.components[-1].span.stop if self.components else 0
        # Rows that take internal effects to the effects that the prior speaks of, over its scale.
        self.standardisers = [
            np.eye(c.dimension) / DEFAULT_SCALE if s_sigma is None else c.basis / s_sigma
            for c in self.components
        ]
        both = list(zip(self.components, self.standardisers, strict=True))
        self._matrices = [(c, np.linalg.inv(to), c.indices) for c, to in both if c.dimension > 1]
        scalars = [(c, to) for c, to in both if c.dimension == 1]
        self._scalars = np.array([c.span.start for c, _ in scalars], dtype=int)
        self._counts = np.array([c.count + 1.0 for c, _ in scalars])
        self._squared_scales = np.array([to[0, 0] ** -2 for _, to in scalars])
        self._constant = sum(self._normaliser(c, to) for c, to in both)

        self.is_sd, self.of_groups = np.zeros((2, self.size), dtype=bool)
        self.joins = np.zeros((self.size, self.size))  # 1 from an sd to each of its correlations
        for c in self.components:
            for pair in range(c.dimension, c.span.stop - c.span.start):
                self.joins[c.span, c.span][[ends[pair] for ends in c.indices], pair] = 1
            self.is_sd[c.span][: c.dimension] = True
            self.of_groups[c.span] = c.factor is not None
        self.multiplicity = np.where(self.is_sd, 1.0, 2.0)

    def start(self) -> Array:
        """Smooths start flexible, since a rigid fit can be a local optimum."""
        return np.where(self.is_sd, np.where(self.of_groups, -0.7, 0.7), 0.0)

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """The entries of every Ω⁻¹, and Σ ½ count log|Ω⁻¹| plus the log prior."""
        precisions = np.exp(-2 * theta)
        own = precisions[..., self._scalars]
        value = self._constant - theta[..., self._scalars] @ self._counts
        value = value - np.log1p(own * self._squared_scales).sum(-1)
        for c, from_standard, (rows, columns) in self._matrices:
            d, root = c.dimension, c.root(theta)
            inverse = _invert_lower(root)
            precisions[..., c.span] = (inverse.mT @ inverse)[..., rows, columns]
            value -= c.freedom * np.log(root.diagonal(axis1=-2, axis2=-1)).sum(-1)
            standard = ((inverse @ from_standard) ** 2).sum(-2)
            value -= (c.nu + d) / 2 * np.log1p(c.nu * standard).sum(-1)
            if not self.mean_field:
                value += np.log(np.cosh(theta[..., c.span][..., d:])) @ (rows[d:] + 1.0)
        return precisions, value

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """Of both results of `evaluate`, a row for each of θ; exact, by a complex step."""
        precisions, value = self.evaluate(theta + 1e-20j * np.eye(self.size))
        return precisions.imag * 1e20, value.imag * 1e20

    def mean_field_step(self, theta: Array, moments: Array) -> Array:
        """The paper's update of q(a) and then q(Ω), given the entries of E Σ u uᵀ."""
        entries = np.empty_like(theta)
        for c, to in zip(self.components, self.standardisers, strict=True):
            expected = (c.nu + c.dimension) / 2 / self._auxiliary_rates(c, to, theta)
            back, (rows, columns) = np.linalg.inv(to), c.indices
            scale = c.matrix(moments) + 2 * c.nu * (back * expected[..., None, :]) @ back.T
            entries[..., c.span] = scale[..., rows, columns] / c.freedom
        return self.from_covariances(entries)

    def auxiliary_lag(self, before: Array, after: Array) -> Array:
        """What `evaluate(after)` loses where q(a) is still the optimum for `before`."""
        total = np.zeros(after.shape[:-1])
        for c, to in zip(self.components, self.standardisers, strict=True):
            ratio = self._auxiliary_rates(c, to, after) / self._auxiliary_rates(c, to, before)
            total += (c.nu + c.dimension) / 2 * (np.log(ratio) + 1 - ratio).sum(-1)
        return total

    def covariances(self, theta: Array) -> Array:
        """The entries of every Ω."""
        out = np.exp(2 * theta)
        for c, _, (rows, columns) in self._matrices:
            root = c.root(theta)
            out[..., c.span] = (root @ root.mT)[..., rows, columns]
        return out

    def from_covariances(self, entries: Array) -> Array:
        """The θ whose `covariances` are given."""
        theta = np.log(np.where(self.is_sd, entries, 1)) / 2
        for c, _, (rows, columns) in self._matrices:
            d, root = c.dimension, np.linalg.cholesky(c.matrix(entries))
            remaining = np.sqrt(np.cumsum(root[..., ::-1] ** 2, axis=-1)[..., ::-1])
            below, left = columns[d:], rows[d:]
            ratio = root[..., below, left] / remaining[..., below, left + 1]
            theta[..., c.span][..., d:] = np.arcsinh(ratio)
        return theta

    def reported(self, entries: Array) -> tuple[Array, Array]:
        """Standard deviations and correlations, in the user's units, from the entries of Ω."""
        out = np.empty_like(entries)
        for c in self.components:
            if c.dimension == 1:
                out[..., c.span] = np.sqrt(entries[..., c.span]) * abs(c.basis[0, 0])
                continue
            matrix = c.basis @ c.matrix(entries) @ c.basis.T
            sd = np.sqrt(matrix.diagonal(axis1=-2, axis2=-1))
            i, j = np.triu_indices(c.dimension, 1)
            correlation = np.clip(matrix[..., i, j] / (sd[..., i] * sd[..., j]), -1, 1)
            out[..., c.span] = np.concatenate([sd, correlation], axis=-1)
        return out[..., self.is_sd], out[..., ~self.is_sd]

    def _auxiliary_rates(self, c: Component, standardiser: Array, theta: Array) -> Array:
        return 1 + c.nu * ((_invert_lower(c.root(theta)) @ np.linalg.inv(standardiser)) ** 2).sum(
            -2
        )

    def _normaliser(self, c: Component, standardiser: Array) -> float:
        d, degrees = c.dimension, c.nu + c.dimension - 1
        value = d * (degrees / 2 * log(c.nu) + lgamma((c.nu + d) / 2) - log(pi) / 2)
        value -= multigammaln(degrees / 2, d) + degrees * np.linalg.slogdet(standardiser)[1]
        if not self.mean_field:
            return value + d * log(2)
        half = c.freedom / 2
        return value + d * half * (1 - log(half)) + multigammaln(half, d)


def _invert_lower(root: Array) -> Array:
    """By substitution, which is quicker than LAPACK on a batch this small, and never raises."""
    out = np.zeros_like(root)
    for i in range(root.shape[-1]):
        out[..., i, i] = 1
        out[..., i, :i] = -(root[..., i, :i, None] * out[..., :i, :i]).sum(-2)
        out[..., i, :] /= root[..., i, i, None]
    return out
