"""The exact posterior, in coordinates in which the default fit is standard Normal.

Scores s go through the fit's transport to κ and θ. With the frozen sites at that κ, and L the
factor of their precision plus P(θ), noise z gives the coefficients μ + L⁻ᵀz. This undoes funnels,
which no constant preconditioner can. The fit only has to be an invertible map: the density here
is the exact one, with that map's Jacobian.
"""

from dataclasses import dataclass, replace

import numpy as np

from countvi.arrays import Array
from countvi.inference.elbo import Elbo
from countvi.inference.kappa_path import KappaPath
from countvi.linalg.factor import Factor
from countvi.passes.sums import Request, Sweep
from countvi.posterior.transport import SCORES, Transport, quantile_table

_RARE_ATOM = 1e-3  # the least share of the scores that a given atom gets, over their number
_LEAST_SLOPE = 1e-3  # of a table's mean slope, so that it is strictly increasing
# Sites count as definite if they are so under this share of the prior's precision.
_WEAK_PRIOR, _RAISED_SHARES = 1e-8, (0.25, 0.5, 0.75)


@dataclass(slots=True)
class Frame:
    """What the scores of a batch of chains decide."""

    log_kappas: Array
    thetas: Array
    multipliers: Array
    factor: Factor
    means: Array
    log_density: Array  # every term that is free of z


class Target:
    def __init__(
        self, elbo: Elbo, sweep: Sweep, path: KappaPath, transport: Transport, grid: Array
    ):
        """`grid` has the log κ of the transport's masses."""
        self.prior, self.kappa, self.likelihood = elbo.prior, elbo.kappa, elbo.likelihood
        self._sweep, self._knots, self._modes = sweep, path.log_kappas, path.thetas
        self.centre, self.precisions, self.gradients = path.centre, path.precisions, path.gradients
        self.n_scores = self.prior.size + (not self.kappa.is_fixed)
        masses = transport.masses + _RARE_ATOM / len(grid)
        self._transport = replace(
            transport, masses=masses / masses.sum(), tables=_steep(transport.tables)
        )
        if self.kappa.atoms is None:
            table = quantile_table(grid, np.log(np.maximum(transport.masses, 1e-300)))
            self._of_kappa = replace(transport, tables=_steep(table[None]))
        if not self.likelihood.is_log_concave:
            self._make_definite(elbo)

    def frame(self, scores: Array) -> Frame:
        prior, padded = self.prior, scores
        if self.kappa.is_fixed:
            padded = np.hstack([np.zeros((len(scores), 1)), scores])
        log_kappas, log_density = self._log_kappas(padded)
        moves, log_slopes = self._transport.moves(padded)
        atoms = np.arange(len(self._knots))
        blends = np.maximum(
            1 - np.abs(np.interp(log_kappas, self._knots, atoms)[:, None] - atoms), 0
        )
        thetas = blends @ self._modes + self._transport.offsets(moves)
        multipliers, value = prior.evaluate(thetas)
        factor = prior.factorise(blends @ self.precisions, multipliers)
        means = self.centre + factor.solve(
            blends @ self.gradients - prior.pull(multipliers, self.centre)
        )
        log_density += log_slopes.sum(1) + value - factor.log_determinant() / 2
        log_density += self._sweep.saturated(self.likelihood, log_kappas)[0]
        return Frame(log_kappas, thetas, multipliers, factor, means, log_density)

    def evaluate(self, frame: Frame, noise: Array) -> tuple[Array, Array, Array]:
        """The log density, its gradient in the noise, and the coefficients."""
        prior, factor = self.prior, frame.factor
        coefficients = frame.means + factor.backward(noise)
        value, gradient = self._sweep.log_likelihood(
            self.likelihood, coefficients, frame.log_kappas
        )
        value += frame.log_density - np.vecdot(frame.multipliers, prior.squares(coefficients)) / 2
        gradient = factor.forward(gradient - prior.pull(frame.multipliers, coefficients))
        if prior.solver.rank < noise.shape[1] and (ignored := factor.redundant(noise)) is not None:
            value, gradient = value - np.vecdot(ignored, ignored) / 2, gradient - ignored
        return value, gradient, coefficients

    def _log_kappas(self, scores: Array) -> tuple[Array, Array]:
        """With the log prior, and the log Jacobian from the first score."""
        kappa = self.kappa
        if kappa.is_fixed:
            return kappa.log_atoms.repeat(len(scores)), np.zeros(len(scores))
        if kappa.atoms is not None:
            # Each atom owns an interval of the score, over which its mass is spread as a Normal's.
            at = self._transport.atoms(scores)
            spread = -np.log(self._transport.masses[at]) - scores[:, 0] ** 2 / 2
            return kappa.log_atoms[at], kappa.log_probs[at] + spread
        moves, log_slopes = self._of_kappa.moves(scores[:, [0, 0]])
        log_kappas = np.clip(moves[:, 0], *kappa.limits)
        inside = log_kappas == moves[:, 0]
        return log_kappas, np.where(
            inside, kappa.log_density(log_kappas) + log_slopes[:, 0], -np.inf
        )

    def _make_definite(self, elbo: Elbo) -> None:
        """The map must exist at every θ, so negative curvature is raised as far as that needs."""
        prior, exact = self.prior, self.precisions
        multipliers = prior.evaluate(self._modes)[0]

        def is_definite(precisions: Array) -> bool:
            factor = prior.factorise(precisions.copy(), multipliers * _WEAK_PRIOR)
            return bool(np.isfinite(factor.log_determinant()).all())

        if is_definite(exact):
            return
        factor = prior.factorise(exact.copy(), multipliers)
        shifts = factor.solve(self.gradients - prior.pull(multipliers, self.centre))
        at = zip(self._knots, self.centre + shifts, factor.covariance(), strict=True)
        requests = (Request(self.likelihood, np.array(k), m, c, definite=True) for k, m, c in at)
        raised = np.array([elbo.sums(request).precision for request in requests])
        blends = (exact + share * (raised - exact) for share in _RAISED_SHARES)
        self.precisions = next(filter(is_definite, blends), raised)
        self.gradients = self.gradients + prior.pattern.multiply(self.precisions - exact, shifts)


def _steep(tables: Array) -> Array:
    return tables + _LEAST_SLOPE * np.ptp(tables, axis=1, keepdims=True) / np.ptp(SCORES) * SCORES
