"""The posterior as MCMC draws."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from countvi.arrays import Array, Codes
from countvi.model.rows import Rows
from countvi.posterior.draws import Draws
from countvi.posterior.hyperparameters import describe_sample
from countvi.posterior.marginals import Marginals, Predictors, Sample
from countvi.posterior.posterior import Posterior

# Of the stored draws: for the interval of a row's mean, and for that of a count, whose own noise
# smooths the mixture.
_DRAWS_A_ROW, _COMPONENTS = 4_000, 400


@dataclass(frozen=True, eq=False)
class Sampled(Posterior):
    """Draws are stored chain after chain. Unless κ's atoms were given, they are bins."""

    n_chains: int
    coefficients: Array  # (draws, coefficients)
    thetas: Array
    log_kappas: Array
    stats: dict[str, Array]  # under ArviZ's names

    def parameters(self) -> tuple[list[str], Array]:
        """The names and draws of the fixed effects, the variance parameters and any κ."""
        names = [
            *self.layout.fixed_names,
            *(f"{kind} {name}" for kind, name in self.prior.parameters),
        ]
        columns = [self.coefficients[:, self.prior.fixed_positions] @ self.layout.to_beta.T]
        columns.append(self.prior.reported(self.thetas))
        if self.kappa_atoms is not None:
            names, columns = [*names, "kappa"], [*columns, np.exp(self.log_kappas)]
        return names, np.column_stack(columns)

    @cached_property
    def edf(self) -> Array:
        """A block's size, less its prior precision times its variance given θ. By parts, that
        product is E λ uᵀ(u - E(u | θ)); the conditional mean is a regression on the block's sd."""
        out, first = [], self.layout.n_fixed
        for at, block in enumerate(self.layout.blocks):
            own = self.prior.structure.positions[first : (first := first + block.size)]
            theta = self.thetas[:, at]
            white = self.coefficients[:, own] * np.exp(-theta)[:, None]
            ranks = np.argsort(np.argsort(theta)) / len(theta)
            columns = np.polynomial.legendre.legvander(2 * ranks - 1, min(6, len(theta) // 8))
            left = white - columns @ np.linalg.lstsq(columns, white)[0]
            out.append(block.size - (left**2).sum() / (len(theta) - columns.shape[1]))
        return np.array(out)

    def linear(self, rows: Rows, part: int = 0) -> Marginals:
        return self.drawn_predictors(rows, min(_DRAWS_A_ROW, len(self.thetas))).marginal(part)

    def predictors(self, rows: Rows) -> Predictors:
        return self.drawn_predictors(rows, min(_COMPONENTS, len(self.thetas)))

    def draw(
        self, count: int, rng: np.random.Generator, levels: list[Codes] | None = None
    ) -> Draws:
        drawn = super().draw(count, rng, levels)
        return replace(drawn, stats=self.stats) if count == len(self.thetas) else drawn

    @cached_property
    def _points(self) -> tuple[Array, Array, Array, Array]:
        weights = np.full(len(self.thetas), 1 / len(self.thetas))
        return weights, self.log_kappas, self.thetas, self.coefficients

    def _kappa_masses(self) -> Array:
        assert self.kappa_atoms is not None
        grid = np.log(self.kappa_atoms)
        nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, self.log_kappas)
        return np.bincount(nearest, minlength=len(grid)) / len(nearest)

    def _describe(self, levels: Array) -> Array:
        return describe_sample(self.prior.reported(self.thetas), levels)

    def _marginals(self, positions: Codes, matrix: Array) -> Sample:
        return Sample(self.coefficients[:, positions] @ matrix.T)

    def _level_marginals(self, positions: Codes, weights: Array) -> Sample:
        return Sample(self.coefficients[:, positions] @ weights)

    def _covariance(self, positions: Codes) -> Array:
        away = self.coefficients[:, positions] - self._mean[positions]
        return away.T @ away / len(away)

    def _draw(
        self, count: int, rng: np.random.Generator, positions: Codes
    ) -> tuple[Array, Array, Array | None]:
        """All of the stored draws come in their order. Otherwise none repeats while they last."""
        stored = len(self.thetas)
        at = np.arange(stored)
        if count != stored:
            at = np.concatenate([rng.permutation(stored) for _ in range(0, count, stored)])[:count]
        kappa = None if self.kappa_atoms is None else np.exp(self.log_kappas[at])
        if kappa is not None and self.priors.kappa_atoms is not None:
            atoms = np.asarray(self.priors.kappa_atoms)
            kappa = atoms[np.searchsorted((atoms[1:] + atoms[:-1]) / 2, kappa)]
        return self.coefficients[np.ix_(at, positions)], self.thetas[at], kappa
