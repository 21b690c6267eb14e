"""BYM2 (Riebler et al., 2016): an independent and a spatial effect of each area."""

import numpy as np

from countvi.arrays import Array, Codes
from countvi.linalg.factor import Solver
from countvi.linalg.pattern import Pattern, Slot
from countvi.model.layout import Graph
from countvi.penalties.penalty import Entries, Penalty, half_cauchy, uniform_tanh

# Over a piece's size, on its diagonal: a piece without rows could not be factorised otherwise. No
# variance of the scaled field passes that size by much, so none changes by more than this share.
_JITTER = 1e-6


class BYM2(Penalty):
    """θ is the log of the total sd, and half the logit of the spatial share."""

    def __init__(self, graph: Graph, members: Codes) -> None:
        from scipy.sparse import coo_matrix
        from scipy.sparse.csgraph import connected_components

        self.parameters, self.n_terms = [("sd", graph.name), ("share", graph.name)], 2
        self.members, self.scale, n, edges = members, 1.0, len(members) // 2, graph.edges
        links = coo_matrix((np.ones(edges.shape[1]), tuple(edges)), (n, n))
        piece = connected_components(links, directed=False)[1]
        sizes, degrees = np.bincount(piece), np.bincount(edges.ravel(), minlength=n)
        scales, log_determinant = _scaling(edges, degrees, piece, sizes)
        own, spatial, island = 2 * np.arange(n), 2 * np.arange(n) + 1, degrees == 0
        diagonal = np.where(island, 1, degrees * scales[piece] + _JITTER / sizes[piece])
        self.entries = Entries.of(
            (0, own, own, 1.0),
            (1, spatial, spatial, diagonal),
            (1, spatial[edges[0]], spatial[edges[1]], -scales[piece[edges[0]]]),
        )
        pieces = np.split(spatial[np.argsort(piece, kind="stable")], np.cumsum(sizes)[:-1])
        self.zero_sums = tuple(areas for areas in pieces if len(areas) > 1)
        self._ranks = np.array([n, n - len(self.zero_sums)], float)
        self._log_root = (log_determinant + (sizes - 1) @ np.log(scales)) / 2

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        multipliers = np.exp(-2 * theta[..., :1]) * (1 + np.exp(theta[..., 1:] * [2, -2]))
        value = half_cauchy(theta[..., 0], self.scale) + uniform_tanh(theta[..., 1])
        return multipliers, value + np.log(multipliers) @ self._ranks / 2 + self._log_root

    def reported(self, theta: Array) -> Array:
        return np.stack([np.exp(theta[..., 0]), (1 + np.tanh(theta[..., 1])) / 2], axis=-1)

    def relative_changes(self, theta: Array, effects: Array, changes: Array) -> Array:
        rates = self.derivatives(theta)[0] / self.evaluate(theta)[0]
        return (rates[:, None] * effects.reshape(-1, 2)).reshape(changes.shape)


def _scaling(edges: Codes, degrees: Codes, piece: Codes, sizes: Codes) -> tuple[Array, float]:
    """Each piece's geometric mean variance under the graph's Laplacian, and its log determinant.

    Tying one area of each piece to zero makes the Laplacian definite, and centring undoes that.
    """
    n, diagonal = len(piece), degrees.astype(float)
    diagonal[np.unique(piece, return_index=True)[1]] += 1
    solver = Solver(Pattern(0, [Slot(n, 1)], {}, edges.astype(np.intp)), [], iterative=False)
    factor = solver.factorise(np.append(diagonal, np.full(edges.shape[1], -1.0)))
    means = factor.solve(np.ones(n)) / sizes[piece]
    variances = factor.covariance()[:n] - 2 * means + (np.bincount(piece, means) / sizes)[piece]
    logs = np.log(np.where(degrees > 0, variances, 1))
    return np.exp(np.bincount(piece, logs) / sizes), factor.log_determinant() + np.log(sizes).sum()
