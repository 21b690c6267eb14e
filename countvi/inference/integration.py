"""Integrates over κ and θ by importance sampling on Sobol nodes, at no cost in passes."""

from dataclasses import dataclass, replace

import numpy as np

from countvi.arrays import Array
from countvi.inference.frozen import Leaning, Quadratics, evaluate_nodes, log_evidence
from countvi.inference.nodes import Nodes
from countvi.inference.objective import Objective
from countvi.inference.path import KappaPath, cover
from countvi.inference.response import Response
from countvi.inference.sobol import normal_scores
from countvi.inference.transport import SCORES, Transport

FEWEST_EFFECTIVE = 12.0
_GOOD_SHARE = 0.8  # of the nodes, effective
_ENOUGH_EFFECTIVE = 400
_NARROW = 0.25  # the width of a 95% interval in θ
_MOST_EXTRA_GAP = 1.0  # a gap that is large already has saturated
_BUDGET = 4e7  # in units of `_cost`; about a tenth of a second


@dataclass(frozen=True)
class Integral:
    nodes: Nodes
    scores: Array
    log_evidence: float

    @property
    def effective(self) -> float:
        return self.nodes.effective


class Integrand:
    """The posterior of κ and θ: the bound along the path, less its drop away from the ridge."""

    def __init__(
        self,
        objective: Objective,
        path: KappaPath,
        axes: Transport,
        responses: list[Response],
        leaning: Leaning | None,
    ) -> None:
        self.objective, self.path, self.responses = objective, path, responses
        self.grid, log_masses = cover(objective, path)
        self._gaps = path.gap(self.grid)
        log_masses = log_masses + path.bound(self.grid) + self._gaps
        self._log_total = np.logaddexp.reduce(log_masses)
        ridge = path.weights(self.grid) @ path.thetas
        self.transport = replace(axes, masses=np.exp(log_masses - self._log_total), ridge=ridge)
        gradients = np.vstack([path.gradients, *(response.shifts for response in responses)])
        self.sites = Quadratics(path.centre, path.precisions, gradients, path.skews, leaning)
        self._on_ridge = self._ridge_heights()

    def integrate(self) -> Integral:
        """Starts with few nodes. Where their weights are uneven, it recentres and takes more."""
        dimension = self.objective.variances.size + 1
        ends = self.transport.tables[:, np.searchsorted(SCORES, [-2, 2])]
        nearly_normal = (np.diff(ends) < _NARROW).all()
        count = self._affordable((32 if nearly_normal else 128) * (1 if dimension < 6 else 4), 1)
        centre, root = np.zeros(dimension), np.eye(dimension)
        root[1:] *= 1 + 0.2 / dimension
        best = self._sample(count, centre, root)
        for _ in range(3):
            if best.effective >= min(_GOOD_SHARE * len(best.scores), _ENOUGH_EFFECTIVE):
                break
            count = self._affordable(min(4 * count, 8192), 10)
            trial = self._sample(count, *_refitted(best))
            best = max(best, trial, key=lambda integral: integral.effective)
        return best

    def _sample(self, count: int, centre: Array, root: Array) -> Integral:
        transport, objective = self.transport, self.objective
        standard = normal_scores(count, len(centre))
        scores = centre + standard @ root.T
        atoms, (moves, log_jacobian) = transport.atoms(scores), transport.moves(scores)
        offsets = transport.offsets(moves)
        thetas, log_kappas = transport.ridge[atoms] + offsets, self.grid[atoms]
        # A correlation matters only as much as the two sds that it joins.
        relevance = np.exp(np.minimum(offsets @ objective.variances.joins, 0.5))
        shifts = [
            response.weights(moves[:, response.axis])
            * relevance[:, [transport.parameters[response.axis]]]
            for response in self.responses
        ]
        blends = np.hstack([self.path.weights(log_kappas), *shifts])
        heights, *fixed = evaluate_nodes(objective.prior, self.sites, blends, thetas)

        heights = heights + thetas @ objective.tilt - self._on_ridge[atoms]
        log_weights = heights + log_jacobian
        log_weights += (np.vecdot(standard, standard) - scores[:, 0] ** 2) / 2
        log_weights += np.linalg.slogdet(root)[1] + moves.shape[1] * np.log(2 * np.pi) / 2
        gaps = np.zeros(count)
        for response, weights in zip(self.responses, shifts, strict=True):
            log_weights += weights @ response.bounds
            # Measured at one κ; at another, the gap changes in proportion to its own size.
            strength = np.clip((self._gaps[atoms] + 1e-9) / (response.own_gap + 1e-9), 0, 3)
            gap = weights @ response.gaps
            gaps += np.minimum(strength * gap, gap + _MOST_EXTRA_GAP) - weights @ response.tilts
        log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
        # A node above the ridge is too far out for frozen sites; see `Profile.trusted`.
        log_weights[
            (heights > 0) & (log_weights > np.sort(log_weights)[count * 7 // 8] + 4)
        ] = -np.inf
        # The evidence that is reported stays a bound: it leaves out the estimate of its own gap.
        bounds = log_weights - self._gaps[atoms] - thetas @ objective.tilt
        evidence = self._log_total + np.logaddexp.reduce(bounds) - np.log(count)
        weights = _normalised(log_weights + gaps)
        nodes = Nodes(weights, log_kappas, thetas, blends, *fixed)
        return Integral(nodes, scores, float(evidence))

    def _ridge_heights(self) -> Array:
        """The frozen evidence on the ridge at each atom of the grid, piecewise quadratic."""
        path, knots = self.path, self.path.log_kappas
        if len(knots) == 1:
            return np.repeat(self._heights(knots), len(self.grid))
        # Beyond the path's reach the sites and the ridge are constant.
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
        heights = log_evidence(self.objective.prior, self.sites, blends, thetas)
        return heights + thetas @ self.objective.tilt

    def _affordable(self, count: int, budgets: float) -> int:
        structure = self.objective.structure
        cost = structure.n_entries * (1 + structure.corner_size / 200)
        least = max(16, 4 * self.objective.variances.size)
        while count >= 2 * least and count * cost > budgets * _BUDGET:
            count //= 2
        return count


def _normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _refitted(integral: Integral) -> tuple[Array, Array]:
    """Mean and root covariance of the scores, shrunk by their noise and then widened."""
    weights, scores = integral.nodes.weights, integral.scores
    dimension = scores.shape[1]
    centre = weights @ scores
    covariance = (scores - centre).T * weights @ (scores - centre)
    trust = integral.effective / (integral.effective + np.array([2, 2 * dimension]))
    variances = np.diag(trust[0] * covariance.diagonal() + 1 - trust[0])
    covariance = trust[1] * covariance + (1 - trust[1]) * variances
    return centre * trust[0], np.linalg.cholesky(covariance) * (1 + 0.4 / dimension)
