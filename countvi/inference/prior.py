"""The Normal prior of all coefficients given θ, laid out on a structure."""

import numpy as np

from countvi.arrays import Array
from countvi.inference.algebra import Cholesky
from countvi.inference.structure import Structure
from countvi.inference.variances import Component, Variances
from countvi.model.layout import Layout
from countvi.priors import Priors

DEFAULT_FIXED_SD = 10.0


class Prior:
    """P(θ) and the prior mean. `precisions` are entries, as `Variances.evaluate` returns them."""

    def __init__(self, layout: Layout, priors: Priors, mean_field: bool) -> None:
        self.structure = Structure(layout)
        self.variances = Variances(layout, priors.s_sigma, mean_field)
        self.n_fixed = layout.n_fixed
        if priors.sigma_beta is None:
            self._fixed_root = np.eye(self.n_fixed) / DEFAULT_FIXED_SD
            self._fixed_mean = layout.centre
        else:
            self._fixed_root = layout.to_beta / priors.sigma_beta
            self._fixed_mean = np.zeros(self.n_fixed)
        self._fixed_precision = self._fixed_root.T @ self._fixed_root
        self.fixed_log_root = np.linalg.slogdet(self._fixed_root)[1]
        self._places = [place for c in self.variances.components for place in self._locate(c)]

    def factorise(self, data_precision: Array, precisions: Array) -> Cholesky:
        """Of A + P, which overwrites A."""
        fixed = slice(self.n_fixed)
        self.structure.corner(data_precision)[..., fixed, fixed] += self._fixed_precision
        for entry, (_, _, cells) in enumerate(self._places):
            for cell in cells:
                data_precision[..., cell] += precisions[..., entry, None]
        return Cholesky(self.structure, data_precision)

    def pull(self, precisions: Array, vector: Array) -> Array:
        """P (vector - prior mean)."""
        out = self.apply(precisions, vector)
        away = vector[..., : self.n_fixed] - self._fixed_mean
        out[..., : self.n_fixed] = away @ self._fixed_root.T @ self._fixed_root
        return out

    def apply(self, entries: Array, vector: Array) -> Array:
        """The block-diagonal matrix with these entries, zero on the fixed effects, times vector."""
        batch = entries.shape[:-1] or vector.shape[:-1]
        out = np.zeros((*batch, vector.shape[-1]))
        for entry, (first, second, _) in enumerate(self._places):
            out[..., first] += entries[..., entry, None] * vector[..., second]
            if first != second:
                out[..., second] += entries[..., entry, None] * vector[..., first]
        return out

    def second_moments(self, mean: Array, covariance: Array | None = None) -> Array:
        """The entries of E Σ u uᵀ, summed over each component's units."""
        out = np.empty((*mean.shape[:-1], len(self._places)))
        for entry, (first, second, cells) in enumerate(self._places):
            out[..., entry] = np.vecdot(mean[..., first], mean[..., second])
            if covariance is not None:
                out[..., entry] += covariance[..., cells[0]].sum(-1)
        return out

    def penalty(self, precisions: Array, mean: Array, covariance: Array | None = None) -> Array:
        """E (x - prior mean)ᵀ P (x - prior mean)."""
        moments = self.second_moments(mean, covariance)
        total = (precisions * moments) @ self.variances.multiplicity
        away = (mean[..., : self.n_fixed] - self._fixed_mean) @ self._fixed_root.T
        total = total + np.vecdot(away, away)
        if covariance is None:
            return total
        fixed = self.structure.corner(covariance)[..., : self.n_fixed, : self.n_fixed]
        return total + (fixed * self._fixed_precision).sum((-2, -1))

    def _locate(self, c: Component) -> list[tuple[slice, slice, list[slice]]]:
        """For each entry: the two runs of a vector that it joins, and its cells in a matrix."""
        if c.factor is None:
            span = slice(c.first, c.first + c.count)
            return [(span, span, [self.structure.diagonal(c.first, c.first, c.count)])]
        effects = self.structure.of_factor(c.factor)[c.first :]
        pairs = [(effects[i], effects[j]) for i, j in zip(*c.indices, strict=True)]
        return [(a.span, b.span, self.structure.matching(a, b)) for a, b in pairs]
