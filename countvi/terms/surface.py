"""A low-rank thin-plate spline of two variables that share their units."""

from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array
from countvi.terms.splines import signed

PLANE = 3  # the unpenalised functions: 1, x and z
CLOSEST_KNOTS = 1e-5


@dataclass(frozen=True, eq=False)
class Surface:
    origin: Array  # (2,)
    length: float
    knots: Array  # (2, k + 3), on the scaled plane
    transform: Array  # (k + 3, k), to columns whose bending energy is the identity

    @property
    def unit(self) -> float:
        """Columns penalised in the variables' units are this multiple of the scaled ones."""
        return self.length

    def evaluate(self, x: Array, z: Array) -> Array:
        """The radial functions, shape (k + 3, n)."""
        points = (np.array([x, z]) - self.origin[:, None]) / self.length
        return _radial(self.knots, points)


def thin_plate(points: Array, ranges: Array, k: int) -> Surface | None:
    """The basis on at most k + 3 of the (2, n) `points`; None if they span no area."""
    origin, length = ranges.mean(axis=1), float(np.ptp(ranges, axis=1).max())
    if length == 0:
        return None
    knots = _spread_out((points - origin[:, None]) / length, k + PLANE)
    plane = np.vstack([np.ones(knots.shape[1]), knots])
    if knots.shape[1] <= PLANE or np.linalg.matrix_rank(plane, tol=1e-9) < PLANE:
        return None
    free = np.linalg.qr(plane.T, mode="complete")[0][:, PLANE:]
    energy, vectors = np.linalg.eigh(free.T @ _radial(knots, knots) @ free)
    return Surface(origin, length, knots, signed(free @ vectors / np.sqrt(energy))[:, ::-1].copy())


def _radial(knots: Array, points: Array) -> Array:
    """r² log r / 8π, the Green's function of the bending energy."""
    squares = (knots[0, :, None] - points[0]) ** 2 + (knots[1, :, None] - points[1]) ** 2
    return squares * np.log(np.maximum(squares, np.finfo(float).tiny)) / (16 * np.pi)


def _spread_out(points: Array, count: int) -> Array:
    """Each knot in turn is the point farthest from those before it."""
    x, z = points
    chosen: list[int] = []
    distances = x * x + z * z
    while len(chosen) < count and distances.max() > CLOSEST_KNOTS**2:
        # Ties on a grid must break the same way after a shift or a change of units.
        at = int((distances >= distances.max() * (1 - 1e-6)).argmax())
        to_knot = (x - x[at]) ** 2 + (z - z[at]) ** 2
        distances = np.minimum(distances, to_knot) if chosen else to_knot
        chosen.append(at)
    return points[:, chosen]
