"""Fits a few atoms along κ, outwards from the mode, and interpolates between them."""

from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array
from countvi.inference.corrections.variational_gap import gaps, level_skews
from countvi.inference.elbo import Elbo, Position
from countvi.inference.kappa_prior import KappaPrior
from countvi.inference.optimizer import Optimum, ascend

# In posterior sds. The bound's error is of second order in these, but its gap's is of first order.
_TOLERANCE, _TOLERANCE_WITH_GAP = 0.08, 0.03
_FIRST_TOLERANCE = 0.01
_STRIDE = 2.6  # posterior sds between atoms
_NARROW = 0.5  # a stride this short in log κ leaves the bound quadratic for the rest of the tail
_COVERED, _NEGLIGIBLE = 6.0, 11.0  # drops in log density: fitted up to here, reported up to there
_COVERED_IF_NARROW = 2.0
_ATOMS_PER_SD = 6
PINNED = 0.02  # a posterior sd of a log, whose skewness is then about as small
_SMALL_GAP = 0.05  # in nats: too little for its error to matter
# The sites are interpolated linearly, so strides in log κ are kept to these, and to about this
# change in the log of the sites' precision.
_FIRST_STRIDE, _LONGEST_STRIDE, _SITE_CHANGE = 0.8, 2.0, 0.5


@dataclass(slots=True)
class Atom:
    """The fit at one κ. Its sites are a quadratic: `precision`, and `gradient` at the centre."""

    position: Position
    gradient: Array
    value: float
    slope: float
    gap: float
    skew: Array | None
    converged: bool

    @property
    def log_kappa(self) -> float:
        return self.position.log_kappa


class KappaPath:
    def __init__(self, atoms: list[Atom], centre: Array) -> None:
        atoms = sorted(atoms, key=lambda atom: atom.log_kappa)
        self.centre = centre
        least = max(atom.value for atom in atoms) - _NEGLIGIBLE
        self.converged = all(atom.converged or atom.value < least for atom in atoms)
        self.log_kappas = np.array([atom.log_kappa for atom in atoms])
        self.values, self.slopes, self.gaps = np.array([(a.value, a.slope, a.gap) for a in atoms]).T
        self.thetas = np.stack([atom.position.theta for atom in atoms])
        self.precisions = np.stack([atom.position.precision for atom in atoms])
        self.gradients = np.stack([atom.gradient for atom in atoms])
        skews = [atom.skew for atom in atoms if atom.skew is not None]
        self.skews = np.stack(skews) if skews else None

    @property
    def reach(self) -> tuple[float, float]:
        """How far the end intervals' lines are followed: past the atoms, a blend of precisions
        need not be positive definite."""
        knots = self.log_kappas
        low, high = np.minimum(np.diff(knots)[[0, -1]], _NARROW)
        return knots[0] - low, knots[-1] + high

    def weights(self, log_kappa: Array) -> Array:
        """Linear interpolation: a row of weights on the atoms for each value."""
        out = np.zeros((len(log_kappa), len(self.log_kappas)))
        if len(self.log_kappas) == 1:
            return out + 1
        left, share = self._locate(np.clip(log_kappa, *self.reach))
        rows = np.arange(len(log_kappa))
        out[rows, left], out[rows, left + 1] = 1 - share, share
        return out

    def bound(self, log_kappa: Array) -> Array:
        """Cubic Hermite between the atoms, and concave quadratic past them."""
        knots, values, slopes = self.log_kappas, self.values, self.slopes
        if len(knots) == 1:
            return np.full(len(log_kappa), values[0])
        inside = np.clip(log_kappa, knots[0], knots[-1])
        i, t = self._locate(inside)
        width, rise = knots[i + 1] - knots[i], values[i + 1] - values[i]
        early, late = slopes[i] * width - rise, rise - slopes[i + 1] * width
        out = values[i] + t * rise + t * (1 - t) * ((1 - t) * early + t * late)
        beyond = log_kappa - inside
        bend = np.where(beyond < 0, late - 2 * early, early - 2 * late) * 2 / width**2
        slope = np.where(beyond < 0, slopes[0], slopes[-1])
        return out + beyond * (slope + np.minimum(bend, 0) * beyond / 2)

    def gap(self, log_kappa: Array) -> Array:
        return self.weights(log_kappa) @ self.gaps

    def _locate(self, log_kappa: Array) -> tuple[Array, Array]:
        knots = self.log_kappas
        left = np.clip(np.searchsorted(knots, log_kappa) - 1, 0, len(knots) - 2)
        return left, (log_kappa - knots[left]) / (knots[left + 1] - knots[left])


def trace_path(elbo: Elbo, mode: Optimum, max_iter: int) -> tuple[KappaPath, Optimum]:
    """The path, and the fit at an atom of it that is at or near the mode."""
    prior, first = elbo.kappa, mode
    start = mode.step.target if mode.converged else mode.point.position
    log_kappa = mode.point.position.log_kappa
    if prior.atoms is not None:
        log_kappa = prior.log_atoms[np.abs(prior.log_atoms - log_kappa).argmin()]
    if log_kappa != mode.point.position.log_kappa:
        first = ascend(elbo, [moved_to(start, log_kappa)], max_iter, _FIRST_TOLERANCE)
    centre = first.step.mean
    own = atom_of(elbo, first, centre)
    atoms = [own]
    sd = mode.step.kappa_information**-0.5
    for direction in (1, -1):
        if direction < 0 and len(atoms) == 2 and (mirrored := _mirrored(prior, own, atoms[0], sd)):
            atoms.append(mirrored)
        else:
            atoms = _march(elbo, atoms, direction, sd, centre, max_iter)[::-1]
    best = max(atoms, key=lambda atom: _height(prior, atom))
    if _height(prior, best) > _height(prior, own) + 1:
        first = ascend(elbo, [best.position], max_iter, _FIRST_TOLERANCE)
    return KappaPath(atoms, centre), first


def cover(elbo: Elbo, path: KappaPath, per_sd: int = _ATOMS_PER_SD) -> tuple[Array, Array]:
    """log κ and log prior mass of the atoms to report: the user's, or a grid on the posterior."""
    prior = elbo.kappa
    if prior.atoms is not None:
        return prior.log_atoms, prior.log_probs
    low, high = path.log_kappas[[0, -1]]
    low, high = np.clip([3 * low - 2 * high, 3 * high - 2 * low], *prior.limits)
    fine = np.linspace(low, high, 1001)
    density = path.bound(fine) + path.gap(fine) + prior.log_density(fine)
    density -= density.max()
    mass = np.exp(density) / np.exp(density).sum()
    sd = max(np.sqrt(mass @ (fine - mass @ fine) ** 2), fine[1] - fine[0])
    kept = np.flatnonzero(density > -_NEGLIGIBLE)
    low, high = fine[max(kept[0] - 1, 0)], fine[min(kept[-1] + 1, len(fine) - 1)]
    # A long tail makes the sd large beside the width of the peak, which 1 / max(density) measures.
    width = min(sd, max((fine[1] - fine[0]) / mass.max() / 4, sd / 3))
    grid = np.linspace(low, high, int(np.ceil((high - low) / width * per_sd)) + 1)
    return grid, prior.log_masses(grid)


def _march(
    elbo: Elbo, atoms: list[Atom], direction: int, sd: float, centre: Array, max_iter: int
) -> list[Atom]:
    """Extend the list at its end until the posterior on that side is covered."""
    prior, stride = elbo.kappa, min(_STRIDE * sd, _FIRST_STRIDE)
    tolerance = (
        _TOLERANCE_WITH_GAP if stride > _NARROW and atoms[0].gap > _SMALL_GAP else _TOLERANCE
    )
    while (log_kappa := _next(elbo, atoms[-1].log_kappa, direction * stride)) is not None:
        optimum = ascend(elbo, warm_starts(atoms[-2:], log_kappa), max_iter, tolerance)
        last, new = atoms[-1], atom_of(elbo, optimum, centre)
        atoms.append(new)
        width = abs(new.log_kappa - last.log_kappa)
        if _is_covered(prior, atoms, direction, width):
            break
        turn = new.slope - last.slope + prior.slope(log_kappa) - prior.slope(last.log_kappa)
        by_density = _STRIDE * np.sqrt(width / max(abs(float(turn)), 1e-9))
        diagonal = elbo.pattern.diagonal
        before, after = (
            np.abs(atom.position.precision[diagonal]).sum() + 1e-300 for atom in (last, new)
        )
        by_sites = _SITE_CHANGE * width / max(abs(float(np.log(after / before))), 1e-9)
        stride = float(np.min([by_density, by_sites, 2 * stride, _LONGEST_STRIDE]))
    return atoms


def _mirrored(prior: KappaPrior, own: Atom, other: Atom, sd: float) -> Atom | None:
    """The atom on the other side, without a pass, where κ is so well known that the bound is a
    parabola and the sites are linear."""
    width = other.log_kappa - own.log_kappa
    if sd > PINNED or prior.atoms is not None or own.log_kappa - width < prior.limits[0]:
        return None
    skew = None if own.skew is None or other.skew is None else 2 * own.skew - other.skew
    return Atom(
        Position.blend([2, -1], [own.position, other.position]),
        2 * own.gradient - other.gradient,
        other.value - 2 * width * own.slope,
        2 * own.slope - other.slope,
        2 * own.gap - other.gap,
        skew,
        other.converged,
    )


def _is_covered(prior: KappaPrior, atoms: list[Atom], direction: int, width: float) -> bool:
    last, best = atoms[-1], max(_height(prior, atom) for atom in atoms)
    if direction * (last.slope + prior.slope(last.log_kappa)) > 0:
        return False
    if prior.atoms is None:
        return best - _height(prior, last) > (_COVERED_IF_NARROW if width < _NARROW else _COVERED)
    # An atom further out may make up for its bound by its prior mass.
    further = prior.log_probs[direction * (prior.log_atoms - last.log_kappa) >= 0]
    return bool(best - last.value - last.gap - further.max() > _NEGLIGIBLE)


def _height(prior: KappaPrior, atom: Atom) -> float:
    if prior.atoms is None:
        return float(atom.value + atom.gap + prior.log_density(atom.log_kappa))
    return atom.value + atom.gap + prior.log_probs[np.searchsorted(prior.log_atoms, atom.log_kappa)]


def _next(elbo: Elbo, log_kappa: float, stride: float) -> float | None:
    prior = elbo.kappa
    if prior.atoms is None:
        moved = prior.clipped(log_kappa + stride)
        return moved if abs(moved - log_kappa) > 1e-3 * abs(stride) else None
    ahead = prior.log_atoms[:: 1 if stride > 0 else -1]
    ahead = ahead[(ahead - log_kappa) / stride > 0]
    if not ahead.size:
        return None
    within = int(np.count_nonzero((ahead - log_kappa) / stride <= 1))
    return float(ahead[max(within - 1, 0)])


def warm_starts(atoms: list[Atom], log_kappa: float) -> list[Position]:
    """The polynomial through the last few atoms, then the last atom itself."""
    recent = [atom.position for atom in atoms[:-5:-1]]
    if len(recent) < 2:
        return [moved_to(position, log_kappa) for position in recent]
    knots = np.array([position.log_kappa for position in recent])
    powers = np.vander((knots - log_kappa) / (knots[0] - log_kappa), increasing=True)
    weights = np.linalg.inv(powers)[0]
    guesses = [Position.blend(weights, recent)] if np.abs(weights).max() < 8 else []
    return [moved_to(position, log_kappa) for position in [*guesses, recent[0]]]


def moved_to(position: Position, log_kappa: float) -> Position:
    return Position(position.precision, position.mean, position.theta, float(log_kappa))


def atom_of(elbo: Elbo, optimum: Optimum, centre: Array) -> Atom:
    point, here = optimum.point, optimum.point.position
    there = moved_to(optimum.step.target if optimum.converged else here, here.log_kappa)
    multipliers, _ = elbo.prior.evaluate(there.theta)
    gradient = elbo.pattern.multiply(there.precision, there.mean - centre)
    gradient += elbo.prior.pull(multipliers, there.mean)
    slope, skew = point.sums.value[1], level_skews(elbo.prior.structure, point.sums)
    return Atom(
        there, gradient, optimum.value, slope, gaps(elbo, point).sum(), skew, optimum.converged
    )
