"""Integrates over κ and θ by importance sampling on Sobol nodes, at next to no cost in passes."""

from dataclasses import dataclass, replace

import numpy as np

from countvi.arrays import Array
from countvi.inference.elbo import Elbo, Position
from countvi.inference.hyperparameters import separable
from countvi.inference.hyperparameters.exploration import Exploration
from countvi.inference.kappa_path import KappaPath, cover
from countvi.inference.optimizer import ascend
from countvi.numerics.sobol import normal_scores
from countvi.posterior.frozen_sites import (
    Conditionals,
    FrozenSites,
    SkewDirections,
    evaluate_nodes,
    log_evidence,
    over_nodes,
)
from countvi.posterior.nodes import Nodes
from countvi.posterior.transport import SCORES

# Nodes at first: where every 95% interval of θ is narrower than `_NARROW`, so that the posterior
# is nearly Normal, or else. They double twice from `_MANY_DIMENSIONS` on.
_FEW_NODES, _NODES, _NARROW, _MANY_DIMENSIONS = 32, 128, 0.25, 6
# Fewer will do if they would take more than this work, some tens of milliseconds, or memory.
_BUDGET, _MOST_CELLS, _FEWEST_IF_NARROW, _FEWEST = 1e7, 4e6, 8, 32
# More rounds, with ten times that budget, follow until this share or number of nodes is effective.
_ROUNDS, _MOST_NODES, _GOOD_SHARE, _ENOUGH_EFFECTIVE = 3, 8192, 0.8, 400
# A proposal must be wider than its target. Shared over the dimensions, these cost few nodes.
_WIDENING, _LATER_WIDENING = 0.2, 0.4
_LARGEST_RELEVANCE = 0.5  # in log sd: the corrections were measured no further out
# A gap measured at one κ is scaled by at most this at another, and by no more than so many nats,
# since a gap that is large already has saturated.
_MOST_GAP_RATIO, _MOST_EXTRA_GAP = 3.0, 1.0
# A node is suspect if it outweighs seven in eight by this much, in logs. So many are refitted.
_OUTLYING, _MOST_CHECKED, _CHECK_TOLERANCE = 4.0, 8, 0.3


@dataclass(frozen=True)
class Integral:
    nodes: Nodes
    scores: Array
    log_evidence: float
    lost: float  # the share of nodes at which the frozen sites make no distribution

    @property
    def effective(self) -> float:
        return self.nodes.effective


class Integrand:
    """The posterior of κ and θ: the bound along the path, less its drop away from θ's mode."""

    def __init__(
        self, elbo: Elbo, path: KappaPath, explored: Exploration, directions: SkewDirections | None
    ) -> None:
        self.elbo, self.path, self._explored = elbo, path, explored
        self.grid, log_masses = cover(elbo, path)
        self._gaps = path.gap(self.grid)
        log_masses = log_masses + path.bound(self.grid) + self._gaps
        self._log_total = np.logaddexp.reduce(log_masses)
        masses, modes = np.exp(log_masses - self._log_total), path.weights(self.grid) @ path.thetas
        self.transport = replace(explored.transport, masses=masses, modes=modes)
        shifts = [each.shifts for each in explored.corrections]
        shifts += [explored.corrections[0].own_shift] if shifts else []
        gradients = np.vstack([path.gradients, *shifts])
        self.sites = FrozenSites(path.centre, path.precisions, gradients, path.skews, directions)
        ends = self.transport.tables[:, np.searchsorted(SCORES, [-2, 2])]
        self._is_narrow = bool((np.diff(ends) < _NARROW).all())
        self._joint = 1 + explored.n_joint  # the scores that the weights depend on
        self._at_modes = self._mode_heights()

    def integrate(self) -> Integral:
        """Starts with few nodes. Where their weights are uneven, it recentres and takes more."""
        count = _FEW_NODES if self._is_narrow else _NODES
        count = self._affordable(count * (1 if self._joint < _MANY_DIMENSIONS else 4), 1)
        centre, root = np.zeros(self._joint), np.eye(self._joint)
        root[1:] *= 1 + _WIDENING / self._joint * (count >= _FEW_NODES)
        best = self._sample(count, centre, root)
        for _ in range(_ROUNDS):
            if best.effective >= min(_GOOD_SHARE * len(best.scores), _ENOUGH_EFFECTIVE):
                break
            count = self._affordable(min(4 * count, _MOST_NODES), 10)
            trial = self._sample(count, *_refitted(best, self._joint))
            best = max(best, trial, key=lambda integral: integral.effective)
        return best

    def _sample(self, count: int, centre: Array, root: Array) -> Integral:
        transport, elbo, joint = self.transport, self.elbo, self._joint
        scores = normal_scores(count, joint).copy()
        log_weights = np.vecdot(scores, scores) / 2 + np.linalg.slogdet(root)[1]
        scores = centre + scores @ root.T
        if elbo.prior.separable:
            # A Latin hypercube, since Sobol points repeat themselves in so many dimensions.
            strata = normal_scores(count, 1).repeat(elbo.prior.size + 1 - joint, axis=1)
            scores = np.hstack([scores, np.random.default_rng(0).permuted(strata, axis=0)])
        atoms, (moves, log_slopes) = transport.atoms(scores), transport.moves(scores)
        log_weights += (log_slopes[:, : joint - 1] + np.log(2 * np.pi) / 2).sum(1) - scores[
            :, 0
        ] ** 2 / 2
        offsets = transport.offsets(moves)
        thetas, log_kappas = transport.modes[atoms] + offsets, self.grid[atoms]
        shifts, refitted, gaps = self._corrections(atoms, moves, offsets)
        blends = np.hstack([self.path.weights(log_kappas), *shifts])
        heights, *moments = evaluate_nodes(elbo.prior, self.sites, blends, thetas)
        usable = np.isfinite(heights)
        if elbo.prior.separable:
            heights = self._nested(blends, thetas - offsets * elbo.prior.is_separable)
        heights = np.where(usable, heights + thetas @ elbo.tilt - self._at_modes[atoms], -np.inf)
        log_weights = np.nan_to_num(log_weights + heights + refitted, nan=-np.inf, neginf=-np.inf)
        nodes = Nodes(log_weights, log_kappas, thetas, blends, *moments)
        if not elbo.prior.separable:
            log_weights = self._checked(nodes, heights + refitted)
        # The evidence that is reported leaves out the estimate of the bound's own gap.
        bounds = log_weights - self._gaps[atoms] - thetas @ elbo.tilt
        evidence = self._log_total + np.logaddexp.reduce(bounds) - np.log(count)
        weights = np.exp(log_weights + gaps - (log_weights + gaps).max())
        nodes = replace(nodes, weights=weights / weights.sum())
        return Integral(nodes, scores, float(evidence), 1 - usable.mean())

    def _corrections(
        self, atoms: Array, moves: Array, offsets: Array
    ) -> tuple[list[Array], Array, Array]:
        """At each node: weights on the shifts, the rise in the bound, and the change in its gap."""
        prior, shifts = self.elbo.prior, []
        refitted, gaps = np.zeros((2, len(atoms)))
        relevance = np.zeros(offsets.shape)
        for penalty, span in zip(prior.penalties, prior.spans, strict=True):
            for sd, other in penalty.scaled_by():
                relevance[:, span.start + other] += offsets[:, span.start + sd]
        relevance = np.exp(np.minimum(relevance, _LARGEST_RELEVANCE))
        for correction in self._explored.corrections:
            weights = correction.weights(moves[:, correction.axis])
            weights *= relevance[:, [self.transport.parameters[correction.axis]]]
            ratio = np.clip(
                (self._gaps[atoms] + 1e-9) / (correction.own_gap + 1e-9), 0, _MOST_GAP_RATIO
            )
            gap = weights @ correction.gaps
            gaps += np.minimum(ratio * gap, gap + _MOST_EXTRA_GAP) - weights @ correction.tilts
            refitted += weights @ correction.bounds
            shifts.append(weights)
        # The last shift is the one at the mode, which goes with the gap as κ changes.
        return [*shifts, ratio[:, None]] if shifts else [], refitted, gaps

    def _nested(self, blends: Array, thetas: Array) -> Array:
        """The frozen evidence with each separable parameter integrated out on its own. Their
        nodes then need no weights, whose noise would grow with their number."""

        def read(at: slice, batch: Conditionals) -> Array:
            rises = separable.rises(prior, thetas[at], batch.means, batch.factor.covariance())
            return batch.log_evidence + separable.log_integral(rises)

        prior = self.elbo.prior
        return np.hstack([*over_nodes(read, prior, self.sites, blends, thetas)])

    def _checked(self, nodes: Nodes, heights: Array) -> Array:
        """The log weights, after refitting the sites at outlying nodes that claim to beat the mode.

        Far from where they were made, the sites of zero counts promise a rise that isn't there. If
        no node that was checked lives up to its claim, the other suspects are left out.
        """
        log_weights, elbo, n_atoms = nodes.weights.copy(), self.elbo, len(self.sites.precisions)
        limit = np.sort(log_weights)[len(log_weights) * 7 // 8] + _OUTLYING
        suspects = np.flatnonzero((heights > 0) & (log_weights > limit))
        suspects, upheld = suspects[np.argsort(-log_weights[suspects])], False
        for node in suspects[:_MOST_CHECKED]:
            precision, at = (
                nodes.blends[node, :n_atoms] @ self.sites.precisions,
                nodes.log_kappas[node],
            )
            start = Position(precision, nodes.means[node], nodes.thetas[node], at)
            refit = ascend(
                elbo, [start], self._explored.max_iter, _CHECK_TOLERANCE, move_theta=False
            )
            height = refit.value - self.path.bound(np.array([at]))[0]
            log_weights[node] += min(height - heights[node], 0)
            upheld |= log_weights[node] > limit
        if not upheld:
            log_weights[suspects[_MOST_CHECKED:]] = -np.inf
        return log_weights

    def _mode_heights(self) -> Array:
        """The frozen evidence at θ's mode for each atom of the grid, piecewise quadratic."""
        path, knots = self.path, self.path.log_kappas
        if len(knots) == 1:
            return np.repeat(self._heights(knots), len(self.grid))
        if self._is_narrow and len(knots) == 3 and np.ptp(knots) < _NARROW:
            return np.polyval(
                np.polyfit(knots - knots[1], self._heights(knots), 2), self.grid - knots[1]
            )
        # Beyond the path's reach the sites and the mode are constant.
        reach = np.array(path.reach)
        ends = np.concatenate([reach[:1], knots, reach[1:]])
        where = np.interp(np.arange(2 * len(ends) - 1) / 2, np.arange(len(ends)), ends)
        heights = self._heights(where)
        place = np.interp(self.grid, ends, np.arange(len(ends)))
        left = np.minimum(place.astype(int), len(ends) - 2)
        t, (low, middle, high) = place - left, (heights[2 * left + i] for i in range(3))
        return low + t * (high - low) + 4 * t * (1 - t) * (middle - (low + high) / 2)

    def _heights(self, log_kappas: Array) -> Array:
        blends = self.path.weights(log_kappas)
        thetas = blends @ self.path.thetas
        return log_evidence(self.elbo.prior, self.sites, blends, thetas) + thetas @ self.elbo.tilt

    def _affordable(self, count: int, budgets: float) -> int:
        prior = self.elbo.prior
        least = max(_FEWEST_IF_NARROW if self._is_narrow else _FEWEST, 2 * self._joint)
        most = min(budgets * _BUDGET / prior.solver.work, _MOST_CELLS / prior.pattern.size)
        while count >= 2 * least and count > most / (2 if prior.separable else 1):
            count //= 2
        return count


def _refitted(integral: Integral, dimension: int) -> tuple[Array, Array]:
    """Mean and root covariance of the scores, shrunk by their noise and then widened."""
    weights, scores = integral.nodes.weights, integral.scores[:, :dimension]
    centre = weights @ scores
    covariance = (scores - centre).T * weights @ (scores - centre)
    # The standard Normal counts as two nodes for a variance, and two a dimension for a covariance.
    trust = integral.effective / (integral.effective + np.array([2, 2 * dimension]))
    variances = np.diag(trust[0] * covariance.diagonal() + 1 - trust[0])
    covariance = trust[1] * covariance + (1 - trust[1]) * variances
    return centre * trust[0], np.linalg.cholesky(covariance) * (1 + _LATER_WIDENING / dimension)
