"""The exact posterior, in coordinates in which the default fit is standard Normal.

Scores s go through the fit's transport to κ and θ. With the frozen sites at that κ, and L the
factor of their precision plus P(θ), noise z gives the coefficients μ + L⁻ᵀz. This undoes funnels,
which no constant preconditioner can. The fit only has to be an invertible map: the density here
is the exact one, with that map's Jacobian.

Where overdispersion can explain the zeros too, the zero part's fixed effects have a long tail, and
the other coefficients stop following them along it. Those effects are then scores as well, and μ
is a Newton step from the fit's mean that is made with their actual values.
"""

from dataclasses import dataclass, replace

import numpy as np

from countvi.arrays import Array
from countvi.inference.elbo import Elbo
from countvi.inference.kappa_path import KappaPath
from countvi.linalg.factor import Factor
from countvi.passes.sums import Request, Sweep
from countvi.posterior.hyperparameters import SmoothedNodes
from countvi.posterior.mixture import Mixture
from countvi.posterior.transport import SCORES, quantile_table

_RARE_ATOM = 1e-3  # the least share of the scores that a given atom gets, over their number
_LEAST_SLOPE = 1e-3  # of a table's mean slope, so that it is strictly increasing
# Sites count as definite if they are so under this share of the prior's precision.
_WEAK_PRIOR, _RAISED_SHARES = 1e-8, (0.25, 0.5, 0.75)
LONG_TAIL = 0.6  # a skewness past which a bent Normal no longer fits
_MOST_OUTER = 3  # effects of the zero part; with more, the Hamiltonian move mixes better


@dataclass(slots=True)
class Chart:
    """What the scores of a batch of chains decide."""

    log_kappas: Array
    thetas: Array
    multipliers: Array
    factor: Factor
    means: Array
    log_density: Array  # every term that is free of z


class Target:
    def __init__(self, elbo: Elbo, sweep: Sweep, fit: Mixture, path: KappaPath) -> None:
        assert isinstance(fit.hyper, SmoothedNodes)
        self.prior, self.kappa, self.likelihood = elbo.prior, elbo.kappa, elbo.likelihood
        self._sweep, self._knots, self._modes = sweep, path.log_kappas, path.thetas
        self.centre, self.precisions, self.gradients = path.centre, path.precisions, path.gradients
        self.n_scores, transport = self.prior.size + (not self.kappa.is_fixed), fit.hyper.transport
        masses = transport.masses + _RARE_ATOM / len(transport.masses)
        self._transport = replace(
            transport, masses=masses / masses.sum(), tables=_steep(transport.tables)
        )
        if self.kappa.atoms is None and fit.kappa_atoms is not None:
            table = quantile_table(np.log(fit.kappa_atoms), np.log(transport.masses + 1e-300))
            self._of_kappa = replace(transport, tables=_steep(table[None]))
        self.tails: Array | None = None  # unit vectors among the scores
        self._outer, self.n_gradients = slice(0), 0
        if not self.likelihood.is_log_concave:
            self._make_definite(elbo)
            self._take_out_zero_part(fit)

    def chart(self, scores: Array) -> Chart:
        prior, padded = self.prior, scores
        if self.kappa.is_fixed:
            padded = np.hstack([np.zeros((len(scores), 1)), scores])
        log_kappas, log_density = self._log_kappas(padded)
        moves, log_slopes = self._transport.moves(padded[:, : 1 + prior.size])
        atoms = np.arange(len(self._knots))
        blends = np.maximum(
            1 - np.abs(np.interp(log_kappas, self._knots, atoms)[:, None] - atoms), 0
        )
        thetas = blends @ self._modes + self._transport.offsets(moves)
        multipliers, value = prior.evaluate(thetas)
        factor = prior.factorise(blends @ self.precisions, multipliers)
        if self.tails is None:
            means, slopes = self.centre, blends @ self.gradients
        else:
            means = self.centre[None].repeat(len(scores), axis=0)
            means[:, self._outer] += padded[:, 1 + prior.size :] @ self._outer_root.T
            slopes = self._sweep.log_likelihood(self.likelihood, means, log_kappas)[1] + self._bias
        slopes -= prior.pull(multipliers, self.centre)
        slopes[:, self._outer] = 0
        log_density += log_slopes.sum(1) + value - factor.log_determinant() / 2
        log_density += self._sweep.saturated(self.likelihood, log_kappas)[0]
        return Chart(
            log_kappas, thetas, multipliers, factor, means + factor.solve(slopes), log_density
        )

    def chosen(self, accepted: Array, new: Chart, old: Chart) -> Chart:
        """The new chart for the chains where `accepted`, a column, is true."""
        if accepted.all() or not accepted.any():
            return new if accepted[0] else old
        return Chart(
            np.where(accepted[:, 0], new.log_kappas, old.log_kappas),
            np.where(accepted, new.thetas, old.thetas),
            np.where(accepted, new.multipliers, old.multipliers),
            self.prior.solver.factorise(np.where(accepted, new.factor.matrix, old.factor.matrix)),
            np.where(accepted, new.means, old.means),
            np.where(accepted[:, 0], new.log_density, old.log_density),
        )

    def evaluate(self, chart: Chart, noise: Array) -> tuple[Array, Array, Array]:
        """The log density, its gradient in the noise, and the coefficients. Noise that moves no
        coefficient is standard Normal."""
        prior, factor, outer = self.prior, chart.factor, self._outer
        coefficients = factor.backward(noise)
        self.n_gradients += len(noise)
        coefficients[:, outer] = 0
        coefficients += chart.means
        value, gradient = self._sweep.log_likelihood(
            self.likelihood, coefficients, chart.log_kappas
        )
        value += chart.log_density - np.vecdot(chart.multipliers, prior.squares(coefficients)) / 2
        gradient = factor.forward(gradient - prior.pull(chart.multipliers, coefficients))
        if self.tails is not None:
            value -= np.vecdot(noise[:, outer], noise[:, outer]) / 2
            gradient[:, outer] = -noise[:, outer]
        if prior.solver.rank < noise.shape[1] and (ignored := factor.redundant(noise)) is not None:
            value, gradient = value - np.vecdot(ignored, ignored) / 2, gradient - ignored
        return value, gradient, coefficients

    def prior_scores(self) -> tuple[Array, Array]:
        """A centre and a root for the scores: the zero part's prior, and the fit's for the rest."""
        fixed, parts, size = self.prior.fixed, self.prior.layout.parts, len(self._outer_root)
        own = parts[0].n_fixed + np.arange(size)
        precision = fixed.pull(fixed.mean + np.eye(len(fixed.mean))[own])[:, own]
        scales, axes = np.linalg.eigh(self._outer_root.T @ precision @ self._outer_root)
        centre, root = np.zeros(self.n_scores), np.eye(self.n_scores)
        centre[-size:] = np.linalg.solve(
            self._outer_root, fixed.mean[own] - self.centre[self._outer]
        )
        root[-size:, -size:] = axes / np.sqrt(np.maximum(scales, 1e-14))
        return centre, root

    def _take_out_zero_part(self, fit: Mixture) -> None:
        layout, pattern, directions = self.prior.layout, self.prior.pattern, fit.sites.directions
        if (
            self.likelihood.zeros != "zi"
            or directions is None
            or not 0 < layout.parts[1].n_fixed <= _MOST_OUTER
        ):
            return
        own = layout.parts[0].n_fixed + np.arange(layout.parts[1].n_fixed)
        positions, long = (
            self.prior.structure.positions[own],
            np.abs(directions.skewness) > LONG_TAIL,
        )
        if positions.max() >= pattern.corner_size or not long.any():
            return
        self._outer = outer = slice(positions[0], positions[-1] + 1)
        covariance = fit.dense_moments(self.prior.structure.skewable)[1]
        inner = np.searchsorted(self.prior.structure.skewable, own)
        self._outer_root = np.linalg.cholesky(covariance[np.ix_(inner, inner)])
        tails = directions.combinations[long] * np.sign(directions.skewness[long, None])
        tails = np.linalg.solve(self._outer_root, covariance[inner] @ tails.T).T
        self.tails = np.hstack(
            [np.zeros((len(tails), self.n_scores)), tails / np.linalg.norm(tails, axis=1)[:, None]]
        )
        self.n_scores += len(own)
        self.precisions = self.precisions.copy()
        corner = pattern.corner(self.precisions)
        corner[:, outer] = corner[:, :, outer] = pattern.border(self.precisions)[:, :, outer] = 0
        # At the fit's mean, the step is zero.
        log_kappa = fit.log_kappa_moments[0]
        slope = self._sweep.log_likelihood(
            self.likelihood, self.centre[None], np.array([log_kappa])
        )[1]
        at = np.abs(self._knots - log_kappa).argmin()
        self._bias = self.prior.pull(self.prior.evaluate(self._modes[at])[0], self.centre) - slope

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
