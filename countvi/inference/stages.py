"""A whole fit, as a chain of stages: the mode, the path along κ, then the variances."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from countvi.arrays import Array
from countvi.inference import sites
from countvi.inference.ascent import TOLERANCE, Summit, ascend
from countvi.inference.frozen import Quadratics, evaluate_nodes
from countvi.inference.hyper import InverseWisharts, SmoothedNodes
from countvi.inference.integration import FEWEST_EFFECTIVE, Integrand
from countvi.inference.kappa import KappaPrior
from countvi.inference.lopsided import leaning
from countvi.inference.nodes import Nodes
from countvi.inference.objective import Objective, Position
from countvi.inference.path import KappaPath, cover, every_atom, trace_path
from countvi.inference.posterior import Posterior
from countvi.inference.prior import Prior
from countvi.inference.record import Convergence
from countvi.inference.shape import Shape
from countvi.inference.sources import MemorySource, Source, source_of
from countvi.inference.threads import numerics
from countvi.model.layout import Layout
from countvi.model.partitions import Parts
from countvi.model.rows import Rows
from countvi.priors import Priors

_RESTARTS = 3
_SAMPLE_STEPS = 30
_VAGUE = 4.0
_PILED = 0.01


@dataclass(frozen=True)
class Settings:
    family: str
    method: str
    priors: Priors
    max_iter: int
    smallest_kappa: float = 1e-6

    def objective(
        self, prior: Prior, source: Source, on_pass: Callable[[], object] = lambda: None
    ) -> Objective:
        poisson = self.family == "poisson"
        kappa = KappaPrior(
            self.priors, prior.structure.layout.mean_count, poisson, self.smallest_kappa
        )
        return Objective(prior, kappa, source, sites.rule_for(self.family, self.method), on_pass)

    def prior(self, layout: Layout) -> Prior:
        return Prior(layout, self.priors, mean_field=self.method == "convex")


def fit(
    layout: Layout,
    rows: Parts[Rows],
    settings: Settings,
    on_pass: Callable[[], object] = lambda: None,
) -> Posterior:
    prior = settings.prior(layout)
    with numerics():
        objective = settings.objective(prior, source_of(prior.structure, rows), on_pass)
        objective.wants_skew = settings.method == "refined" and bool(layout.groups)
        mode = find_mode(objective, first_position(objective, settings), settings)
        if settings.method == "convex":
            return fit_atoms(objective, mode, settings)
        return integrate(objective, mode, settings, rows)


def first_position(objective: Objective, settings: Settings) -> Position:
    """With very many rows for each coefficient, the mode for a sample of them."""
    source = objective.source
    sample = source.sample() if isinstance(source, MemorySource) else None
    if sample is None:
        return objective.start()
    cheap = settings.objective(objective.prior, sample)
    rough = ascend(cheap, [first_position(cheap, settings)], _SAMPLE_STEPS, 1.0, move_kappa=True)
    covariance = rough.point.covariance[objective.structure.diagonal_positions]
    # A vague coefficient means that the sample missed something, such as a rare level.
    vague = covariance[: objective.prior.n_fixed].max() > _VAGUE
    return objective.start() if vague or not rough.converged else rough.proposal.target


def find_mode(objective: Objective, start: Position, settings: Settings) -> Summit:
    """The joint maximum over q, θ and κ."""
    return ascend(objective, [start], settings.max_iter, move_kappa=True)


def fit_atoms(
    objective: Objective, mode: Summit, settings: Settings, tolerance: float = TOLERANCE / 2
) -> Posterior:
    """Algorithm 1: the mean-field optimum at every atom, weighted by its bound."""
    path, first = trace_path(objective, mode, settings.max_iter)
    grid, log_masses = cover(objective, path, per_sd=3)
    path = every_atom(objective, path, first, grid, settings.max_iter, tolerance)
    log_masses = log_masses + path.bound(grid)
    elbo = float(np.logaddexp.reduce(log_masses))
    at = np.flatnonzero(np.exp(log_masses - elbo) > 0)
    weights, blends = np.exp(log_masses - elbo)[at], path.weights(grid[at])
    quadratics, thetas = (
        Quadratics(path.centre, path.precisions, path.gradients),
        blends @ path.thetas,
    )
    _, *fixed = evaluate_nodes(objective.prior, quadratics, blends, thetas)
    nodes = Nodes(weights, grid[at], thetas, blends, *fixed)
    hyper, record = InverseWisharts(weights, at, len(grid), thetas), _record(objective, mode, path)
    return _assemble(objective, settings, grid, quadratics, nodes, hyper, elbo, record)


def integrate(
    objective: Objective, mode: Summit, settings: Settings, rows: Parts[Rows] | None = None
) -> Posterior:
    """The refined posterior. Without the rows, its dense coefficients are left symmetric."""
    summit = mode
    for attempt in range(_RESTARTS + 1):
        path, first = trace_path(objective, summit, settings.max_iter)
        shape = Shape(objective, path, first, settings.max_iter)
        better = shape.better_summit() if attempt < _RESTARTS else None
        if better is None:
            break
        summit = better
    lean = leaning(objective, first.point, rows) if rows and first.converged else None
    integrand = Integrand(objective, path, shape.transport, shape.responses, lean)
    integral = integrand.integrate()
    record = _record(objective, mode, path, summit.converged)
    nodes = integral.nodes
    if not integral.effective >= FEWEST_EFFECTIVE:
        nodes = replace(nodes, weights=_tempered(nodes.weights, nodes.fixed_variances))
        message = (
            f"The integration over the variances is poor: {integral.effective:.0f} effective nodes "
            f"of {len(nodes.weights)}. Their weights were flattened, so the posterior of the "
            "variances is rough. Drop terms that the data cannot tell apart."
        )
        record = replace(record, warnings=(*record.warnings, message))
    kept = nodes.weights > 1e-12
    nodes = nodes[kept]
    hyper = SmoothedNodes(integrand.transport, integral.scores[kept], nodes.weights)
    return _assemble(
        objective,
        settings,
        integrand.grid,
        integrand.sites,
        nodes,
        hyper,
        integral.log_evidence,
        record,
    )


def _assemble(
    objective: Objective,
    settings: Settings,
    grid: Array,
    quadratics: Quadratics,
    nodes: Nodes,
    hyper: SmoothedNodes | InverseWisharts,
    elbo: float,
    record: Convergence,
) -> Posterior:
    atoms = np.exp(grid) if objective.kappa.atoms is None else objective.kappa.atoms
    warnings = record.warnings
    if objective.kappa.atoms is not None and len(atoms) > 1:
        warnings += _piled(atoms, hyper.masses())
    record = replace(record, warnings=warnings, **nodes.sizes())
    layout, model = objective.structure.layout, (settings.priors, settings.family, settings.method)
    return Posterior(layout, *model, elbo, record, atoms, quadratics, nodes, hyper)


def _record(objective: Objective, mode: Summit, path: KappaPath, rest: bool = True) -> Convergence:
    converged, distance = mode.converged and path.converged and rest, mode.proposal.distance
    warnings: tuple[str, ...] = ()
    if not converged:
        what = f"after {len(mode.trace) - 1} iterations, {distance:.2g} posterior sds from the mode"
        where = "at a value of κ" if mode.converged else what
        warnings = (
            f"The fit did not converge: it stopped {where}. "
            "Raise max_iter; under flat priors, a level with only zero counts needs the default "
            "priors instead.",
        )
    trace, atoms = tuple(mode.trace), len(path.log_kappas)
    return Convergence(
        converged, mode.reason, distance, TOLERANCE, trace, objective.passes, atoms, 0, 0, warnings
    )


def _piled(atoms: Array, masses: Array) -> tuple[str, ...]:
    return tuple(
        f"{masses[end]:.0%} of the posterior of κ is on the {side} of kappa_atoms, "
        f"{atoms[end]:.4g}. Widen the atoms, or leave them out for an automatic grid."
        for end, inner, side in ((0, 1, "smallest"), (-1, -2, "largest"))
        if masses[end] > _PILED and masses[end] > masses[inner] / 2
    )


def _tempered(weights: Array, variances: Array) -> Array:
    """The highest power of the weights that leaves enough effective nodes."""
    usable = np.isfinite(variances).all(axis=1)
    for power in [*0.8 ** np.arange(1, 30), 0]:
        flatter = np.nan_to_num(weights, nan=1.0) ** power * usable
        flatter /= flatter.sum()
        if 1 / (flatter @ flatter) >= 2 * FEWEST_EFFECTIVE:
            break
    return flatter
