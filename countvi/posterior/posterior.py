"""The one object that every result is read from."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from countvi.arrays import Array, Codes
from countvi.families.likelihood import Likelihood
from countvi.model.layout import Graph, Layout
from countvi.model.rows import Membership, Rows
from countvi.numerics.threads import in_threads, numerics
from countvi.passes.design_matrix import DesignMatrix
from countvi.passes.raw_basis import RawBasis
from countvi.penalties.prior import Prior
from countvi.posterior.draws import Draws, Wanted, anchors, unseen_variances
from countvi.posterior.marginals import Marginals, Predictors
from countvi.posterior.record import Convergence
from countvi.priors import Priors


@dataclass(frozen=True, eq=False)
class Posterior(ABC):
    """ "Dense" coefficients are on the layout's internal basis; everything else is as reported."""

    prior: Prior
    likelihood: Likelihood
    method: str
    elbo: float
    record: Convergence
    kappa_atoms: Array | None  # None where no one κ serves all rows

    @property
    def layout(self) -> Layout:
        return self.prior.layout

    @property
    def priors(self) -> Priors:
        return self.prior.priors

    @property
    def sd_names(self) -> list[str]:
        return [name for kind, name in self.prior.parameters if kind == "sd"]

    @property
    def pair_names(self) -> list[str]:
        return [name for kind, name in self.prior.parameters if kind == "corr"]

    @property
    def share_names(self) -> list[str]:
        return [name for kind, name in self.prior.parameters if kind == "share"]

    @cached_property
    def kappa_probs(self) -> Array | None:
        return None if self.kappa_atoms is None else self._kappa_masses()

    @property
    def log_kappa_moments(self) -> tuple[float, float]:
        """The mean and the sd; zeros where there is no κ."""
        weights, log_kappas, _, _ = self._points
        mean = weights @ log_kappas
        return float(mean), float(np.sqrt(weights @ (log_kappas - mean) ** 2))

    @property
    @abstractmethod
    def edf(self) -> Array:
        """Effective degrees of freedom of each block's penalised columns."""

    def describe_variances(self, levels: Array) -> tuple[Array, Array, Array]:
        """For the sds, the correlations and the shares: rows of the mean, then these quantiles."""
        table = self._describe(np.asarray(levels, dtype=float))
        sd, corr, share = (table[:, self.prior.of_kind(kind)] for kind in ("sd", "corr", "share"))
        return sd, corr, share

    def fixed(self) -> Marginals:
        return self.contrasts(np.eye(self.layout.n_fixed))

    def contrasts(self, matrix: Array) -> Marginals:
        """Of each row of `matrix` times the reported fixed effects."""
        return self.combinations(matrix @ self.layout.to_beta)

    def combinations(self, matrix: Array) -> Marginals:
        """Of each row of `matrix` times the dense coefficients, or the first so many of them."""
        used = np.flatnonzero(matrix.any(axis=0))
        with numerics():
            return self._marginals(self.prior.structure.positions[used], matrix[:, used])

    @property
    def dense_coefficients(self) -> Array:
        """Their mean."""
        return self._mean[self.prior.structure.positions[: self.layout.n_dense]]

    def dense_moments(self, at: Codes | slice = slice(None)) -> tuple[Array, Array]:
        """The mean and covariance of the dense coefficients, or of some of them."""
        positions = self.prior.structure.positions[: self.layout.n_dense][at]
        with numerics():
            return self._mean[positions], self._covariance(positions)

    def group_effects(self, group: int) -> list[Marginals]:
        """For each reported effect of a grouping, the distributions at all of its levels. A map
        reports the total, then the spatial effect; a curve, its internal coefficients."""
        effects, first = self.layout.groups[group], 0
        basis = np.eye(effects.dimension)
        if isinstance(effects.dependence, Graph):
            basis[0, 1] = 1
        for covariance in effects.covariances:
            own = slice(first, first := first + covariance.width)
            if covariance.copies == 1:
                basis[own, own] = covariance.basis
        positions = self.prior.structure.of_group(group)
        with numerics():
            return [self._level_marginals(positions[:, row != 0], row[row != 0]) for row in basis]

    def linear_mean(self, rows: Rows) -> Array:
        """The posterior mean of each predictor, offset included: (parts, rows)."""
        design, out = self._design_matrix(rows), np.empty((len(self.layout.parts), len(rows)))
        raw = self._raw_basis.vector(self._mean[None])

        def fill(at: slice) -> None:
            out[:, at] = design.means(raw, at)[:, 0]

        with numerics():
            in_threads(fill, design.chunks())
        weights, _, thetas, means = self._points
        for at, unseen in self._unseen_times(rows):
            codes, which = np.unique(rows.groups[at].codes[unseen], return_inverse=True)
            found = anchors(self.prior, at, thetas, codes)
            assert found is not None
            levels, shares = found
            known = means[:, self.prior.structure.of_group(at)[levels, 0]]
            out[self.layout.groups[at].part, unseen] += (weights @ (known * shares).sum(1))[which]
        return out

    def linear(self, rows: Rows, part: int = 0) -> Marginals:
        """The distribution of one predictor. Call it on some thousands of rows at a time."""
        return self.predictors(rows).marginal(part)

    @abstractmethod
    def predictors(self, rows: Rows) -> Predictors:
        """Call it on some thousands of rows at a time. An unseen level adds a fresh effect."""

    def draw(
        self, count: int, rng: np.random.Generator, levels: list[Codes] | None = None
    ) -> Draws:
        """Joint draws, with group effects at the given levels.

        `levels` has one sorted array of distinct codes for each grouping, which may include unseen
        ones. None leaves group effects out.
        """
        wanted = Wanted(self.prior, levels or [])
        with numerics():
            return wanted.draws(*self._draw(count, rng, wanted.positions), rng)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    @abstractmethod
    def _points(self) -> tuple[Array, Array, Array, Array]:
        """The nodes or the draws: their weights, log κ, θ and mean coefficients."""

    @abstractmethod
    def _kappa_masses(self) -> Array: ...

    @abstractmethod
    def _describe(self, levels: Array) -> Array: ...

    @abstractmethod
    def _marginals(self, positions: Codes, matrix: Array) -> Marginals:
        """Of `matrix` times the coefficients at these positions."""

    @abstractmethod
    def _level_marginals(self, positions: Codes, weights: Array) -> Marginals:
        """Of the coefficients in each row of `positions`, times `weights`."""

    @abstractmethod
    def _covariance(self, positions: Codes) -> Array: ...

    @abstractmethod
    def _draw(
        self, count: int, rng: np.random.Generator, positions: Codes
    ) -> tuple[Array, Array, Array | None]:
        """The coefficients at these positions, θ and κ."""

    @cached_property
    def _mean(self) -> Array:
        return self._points[0] @ self._points[3]

    @cached_property
    def _raw_basis(self) -> RawBasis:
        return RawBasis(self.prior.structure)

    def _design_matrix(self, rows: Rows) -> DesignMatrix:
        """In it, an unseen level adds nothing."""
        groups = []
        for group, effects in zip(rows.groups, self.layout.groups, strict=False):
            if not (seen := group.codes < effects.n_levels).all():
                group = Membership(np.where(seen, group.codes, 0), group.values * seen)
            groups.append(group)
        return DesignMatrix(self._raw_basis, replace(rows, groups=tuple(groups)))

    def _unseen_times(self, rows: Rows) -> list[tuple[int, Array]]:
        """The dependent groupings in which some rows are at unseen levels, with those rows."""
        groups = enumerate(zip(rows.groups, self.layout.groups, strict=False))
        found = ((at, own.codes >= kind.n_levels) for at, (own, kind) in groups if kind.dependence)
        return [(at, unseen) for at, unseen in found if unseen.any()]

    def drawn_predictors(self, rows: Rows, count: int) -> Predictors:
        """With a component for each of some fixed draws of all that the fit saw."""
        wanted = Wanted(self.prior, [np.unique(group.codes) for group in rows.groups])
        with numerics():
            values, thetas, kappa = self._draw(count, np.random.default_rng(0), wanted.positions)
            drawn = wanted.draws(values, thetas, kappa, None)
            means, variances = drawn.linear(rows), unseen_variances(self.prior, thetas, rows)
        means += (self.linear_mean(rows) - means.mean(1))[:, None]
        covariances = np.broadcast_to(0.0, (len(means), *means.shape))
        if variances is not None:
            covariances = np.eye(len(means))[..., None, None] * variances
        log_kappas = drawn.log_kappa + (self.log_kappa_moments[0] - drawn.log_kappa.mean())
        return Predictors(np.full(count, 1 / count), means, covariances, log_kappas)
