"""The one primitive: a pass over some rows, which returns sums that add across passes."""

from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import combinations_with_replacement, pairwise

import numpy as np

from countvi.arrays import Array
from countvi.families.family import Sites
from countvi.families.likelihood import Likelihood
from countvi.model.rows import Rows
from countvi.numerics.compiler import for_kernels
from countvi.numerics.threads import in_threads
from countvi.passes import kernels
from countvi.passes.design_matrix import DesignMatrix
from countvi.passes.raw_basis import RawBasis

VAGUE_SD = 0.2  # of a row's predictor; with none past it, the posterior is as good as symmetric
MAX_SKEW_DIMENSION = 4
# Threads own ranges of rows that depend on the data alone, so their number changes no digit.
_ROWS_A_RANGE, _MOST_RANGES = 8_000, 16
_STEP = 1e-4  # in log κ, for a second derivative from two first ones


@dataclass(frozen=True, slots=True)
class Request:
    """Where to evaluate the sites. A batch of log κ, with or without one of q, batches the sums."""

    likelihood: Likelihood
    log_kappa: Array
    mean: Array
    covariance: Array | None  # None asks for a start from the counts themselves
    skew: bool = False
    bend: bool = False  # whether the second derivative in log κ is needed
    definite: bool = False  # whether to raise each site's negative curvatures to zero


@dataclass(slots=True)
class Sums:
    """The rows' part of the bound, and its derivatives, at a request."""

    value: Array  # (..., 3): the value, then its first two derivatives in log κ
    gradient: Array  # in the mean
    precision: Array  # A
    # By grouping, Σ skew × z ⊗ z ⊗ z for each level, (d, d, levels, d), where first ≤ second index.
    skews: dict[int, Array]
    n_vague: int = 0

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.value + other.value,
            self.gradient + other.gradient,
            self.precision + other.precision,
            {at: own + other.skews[at] for at, own in self.skews.items() if at in other.skews},
            self.n_vague + other.n_vague,
        )

    def absorb(self, other: "Sums") -> "Sums":
        """In place, for sums of the same request: fresh memory costs more than the adding."""
        self.value += other.value
        self.gradient += other.gradient
        self.precision += other.precision
        for at, own in self.skews.items():
            own += other.skews[at]
        self.n_vague += other.n_vague
        return self


class Sweep:
    """Passes over rows that are at hand."""

    def __init__(self, basis: RawBasis, rows: Rows) -> None:
        self.basis, self.rows, self.design = basis, rows, DesignMatrix(basis, rows)
        self.y = for_kernels(rows.y)
        # Without trials, any array of ones will do for every chunk.
        n_ones = self.design.chunks()[0].stop if len(rows) else 0
        self._ones = np.ones(n_ones) if rows.trials is None else None
        # Each range needs sums of its own, which must stay small beside its rows.
        most = max(2, 8 * len(rows) // max(basis.pattern.n_entries, 1))
        count = max(min(len(rows) // _ROWS_A_RANGE, most, _MOST_RANGES), 1)
        count = 1 << count.bit_length() - 1
        self._ranges = list(pairwise(len(rows) * at // count for at in range(count + 1)))

    def sums(self, request: Request) -> Sums:
        basis, batch = self.basis, request.log_kappa.shape
        mean, covariance = basis.vector(np.atleast_2d(request.mean)), request.covariance
        if covariance is not None:
            covariance = basis.matrix(np.atleast_2d(covariance))
        work = partial(self._range_sums, request, mean, covariance)
        total = reduce(Sums.absorb, in_threads(work, self._ranges))
        total.value += self._saturated(request.likelihood, request.log_kappa.reshape(-1))
        total.value = total.value.reshape(*batch, 3)
        total.gradient = basis.vector_back(total.gradient).reshape(*batch, -1)
        total.precision = basis.matrix_back(total.precision).reshape(*batch, -1)
        return total

    def log_likelihood(
        self, likelihood: Likelihood, coefficients: Array, log_kappas: Array
    ) -> tuple[Array, Array]:
        """At a batch of points, without `saturated`; and its gradient."""
        work = partial(
            self._range_gradient, likelihood, self.basis.vector(coefficients), log_kappas
        )
        (value, gradient), *others = in_threads(work, self._ranges)
        for more, steeper in others:
            value, gradient = value + more, gradient + steeper
        return value, self.basis.vector_back(gradient)

    def saturated(self, likelihood: Likelihood, log_kappas: Array) -> Array:
        """The part of the log-likelihood that is free of the predictors, and its slope: (2, κ)."""
        counts, weights = self._histogram
        y = counts[None].repeat(len(log_kappas), axis=0).ravel()
        each = likelihood.saturated(y, log_kappas.repeat(len(counts)))
        return each.reshape(2, len(log_kappas), len(counts)) @ weights

    def sites(self, request: Request, mean: Array, covariance: Array | None, at: slice) -> Sites:
        """Of the rows `at`, before their weights, for a q on the raw basis."""
        likelihood, log_kappas = request.likelihood, request.log_kappa.reshape(-1)
        y, trials, means = self.y[at], self._trials(at), self.design.means(mean, at)
        if covariance is None:
            return likelihood.first_sites(y, trials, means, float(log_kappas[0]))
        spread = self.design.covariances(covariance, at)
        if len(mean) < len(log_kappas):
            means, spread = (x.repeat(len(log_kappas), axis=-2) for x in (means, spread))
        sites = likelihood.sites(y, trials, means, spread, log_kappas, request.bend)
        sites.n_vague = int(np.count_nonzero(spread > VAGUE_SD**2))
        if request.definite:
            scales, axes = np.linalg.eigh(np.nan_to_num(sites.precision.transpose(2, 3, 0, 1)))
            raised = (axes * np.maximum(scales, 0)[..., None, :]) @ axes.mT
            sites.precision = np.ascontiguousarray(raised.transpose(2, 3, 0, 1))
        return sites

    def _range_sums(
        self, request: Request, mean: Array, covariance: Array | None, ends: tuple[int, int]
    ) -> Sums:
        design, pattern, batch = self.design, self.basis.pattern, request.log_kappa.size
        value, gradient = np.zeros((batch, 3)), np.zeros((batch, pattern.size))
        out = Sums(value, gradient, np.zeros((batch, pattern.n_entries)), {})
        for at, group in enumerate(self.basis.structure.layout.groups if request.skew else ()):
            if (d := group.dimension) <= MAX_SKEW_DIMENSION:
                out.skews[at] = np.zeros((d, d, group.n_levels, d))
        for rows in design.chunks(*ends, batch):
            sites = self.sites(request, mean, covariance, rows)
            out.value += self.weighted(sites.value, rows).sum(-1).T
            out.n_vague += sites.n_vague
            design.add_to_vector(out.gradient, rows, self.weighted(sites.gradient, rows))
            design.add_to_matrix(out.precision, rows, self.weighted(sites.precision, rows))
            for at, tensor in out.skews.items():
                run = design.runs[len(self.rows.bands) + at]
                skew, z = self.weighted(sites.skew[run.part], rows), run.values[:, rows]
                place = 0, run.codes, run.step, run.values, rows.start
                for i, j in combinations_with_replacement(range(run.step), 2):
                    kernels.add_to_vector(tensor[i, j].reshape(1, -1), *place, skew * z[i] * z[j])
        return out

    def _range_gradient(
        self, likelihood: Likelihood, vector: Array, log_kappas: Array, ends: tuple[int, int]
    ) -> tuple[Array, Array]:
        value, gradient = np.zeros(len(vector)), np.zeros(vector.shape)
        for at in self.design.chunks(*ends, len(vector)):
            predictors = self.design.means(vector, at)
            each, slopes = likelihood.derivatives(
                self.y[at], self._trials(at), predictors, log_kappas
            )
            value += self.weighted(each, at).sum(-1)
            self.design.add_to_vector(gradient, at, self.weighted(slopes, at))
        return value, gradient

    def _saturated(self, likelihood: Likelihood, log_kappas: Array) -> Array:
        both = self.saturated(likelihood, np.append(log_kappas, log_kappas + _STEP))
        (value, _), (slope, later) = both.reshape(2, 2, -1)
        return np.array([value, slope, (later - slope) / _STEP]).T

    def _trials(self, at: slice) -> Array:
        if self._ones is None:
            return for_kernels(np.asarray(self.rows.trials)[at])
        return self._ones[: at.stop - at.start]

    def weighted(self, values: Array, at: slice) -> Array:
        weights = self.rows.weights
        return np.ascontiguousarray(values) if weights is None else values * weights[at]

    @cached_property
    def _histogram(self) -> tuple[Array, Array]:
        """The distinct positive counts, and their weights."""
        rows = self.rows
        if rows.y.max(initial=0) < 4 * len(rows):
            weights = np.bincount(rows.y.astype(np.intp), rows.weights)
            counts = np.arange(len(weights), dtype=float)
        else:
            counts, which = np.unique(rows.y, return_inverse=True)
            weights = np.bincount(which, rows.weights)
        keep = (counts > 0) & (weights > 0)
        return counts[keep], weights[keep].astype(float)
