"""A whole fit, as a chain of stages: the mode, the path along κ, then the variances."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from countvi.arrays import Array
from countvi.inference.corrections.iterative_error import (
    is_noticeable,
    iterative_errors,
    warning_of,
)
from countvi.inference.corrections.skew_directions import skew_directions
from countvi.inference.elbo import Elbo
from countvi.inference.hyperparameters.exploration import Exploration
from countvi.inference.hyperparameters.integration import Integrand
from countvi.inference.kappa_path import KappaPath, trace_path
from countvi.inference.mode import find_mode, first_position
from countvi.inference.optimizer import TOLERANCE, Optimum
from countvi.inference.prior_conflict import resolve_conflict
from countvi.inference.settings import Settings
from countvi.linalg.structure import Sparsity
from countvi.model.layout import Layout
from countvi.model.partitions import Parts
from countvi.model.rows import Rows
from countvi.numerics.threads import numerics
from countvi.passes.raw_basis import RawBasis
from countvi.passes.sources import Partitions
from countvi.passes.sums import Sweep
from countvi.penalties.prior import Prior
from countvi.posterior.frozen_sites import FrozenSites
from countvi.posterior.hyperparameters import Hyperparameters, SmoothedNodes
from countvi.posterior.mixture import Mixture
from countvi.posterior.nodes import Nodes
from countvi.posterior.record import Convergence

_RESTARTS = 3
_FEWEST_EFFECTIVE = 12.0  # nodes, or half of them if they are few
_PILED = 0.01  # of κ's posterior on an end atom: enough to move an interval's end
_NEGLIGIBLE_WEIGHT = 1e-12


class Approximation(NamedTuple):
    mixture: Mixture
    path: KappaPath
    lost: float  # as in `Integral`


@contextmanager
def opened(
    layout: Layout, rows: Parts[Rows], settings: Settings, kind: type[Prior] = Prior
) -> Iterator[tuple[Prior, Partitions]]:
    """The prior laid out for these rows, and the rows made ready for many passes."""
    with numerics():
        prior = kind(layout, settings.priors, Sparsity.of(layout, rows))
        basis = RawBasis(prior.structure)
        with rows.map(partial(Sweep, basis)).persisted() as sweeps:
            yield prior, Partitions(basis, sweeps)


def approximate(elbo: Elbo, settings: Settings) -> Approximation:
    """The default method's mixture, from rows that can be read again."""
    elbo.wants_skew = bool(elbo.prior.layout.groups)
    mode = find_mode(elbo, first_position(elbo), settings.max_iter)
    mode = resolve_conflict(elbo, mode, settings.max_iter)
    if elbo.prior.solver.is_exact or not is_noticeable(errors := iterative_errors(elbo, mode)):
        return integrate(elbo, mode, settings)
    if elbo.prior.factorise_directly():
        return integrate(elbo, find_mode(elbo, mode.point.position, settings.max_iter), settings)
    found = integrate(elbo, mode, settings)
    record = replace(
        found.mixture.record, warnings=found.mixture.record.warnings + warning_of(errors)
    )
    return found._replace(mixture=replace(found.mixture, record=record))


def integrate(elbo: Elbo, mode: Optimum, settings: Settings) -> Approximation:
    """Without the rows, the dense coefficients are left symmetric."""
    optimum = mode
    for attempt in range(_RESTARTS + 1):
        path, first = trace_path(elbo, optimum, settings.max_iter)
        explored = Exploration(elbo, path, first, settings.max_iter)
        if attempt == _RESTARTS or (better := explored.better_optimum()) is None:
            break
        optimum = better
    directions = None
    if isinstance(elbo.source, Partitions) and first.converged:
        directions = skew_directions(elbo, first.point, elbo.source)
    integrand = Integrand(elbo, path, explored, directions)
    integral = integrand.integrate()
    record, nodes = record_of(elbo, mode, path, optimum.converged), integral.nodes
    fewest = min(_FEWEST_EFFECTIVE, len(nodes.weights) / 2)
    if not integral.effective >= fewest:
        nodes = replace(nodes, weights=_tempered(nodes.weights, nodes.means, 2 * fewest))
        message = (
            f"The integration over the variances is poor: {integral.effective:.0f} effective nodes "
            f"of {len(nodes.weights)}. Their weights were flattened, so the posterior of the "
            "variances is rough. Drop terms that the data cannot tell apart, or use method='exact'."
        )
        record = replace(record, warnings=(*record.warnings, message))
    kept = nodes.weights > _NEGLIGIBLE_WEIGHT
    nodes = nodes[kept]
    hyper = SmoothedNodes.of(integrand.transport, integral.scores[kept], nodes.weights)
    parts = integrand.grid, integrand.sites, nodes, hyper
    return Approximation(
        assemble(elbo, settings, *parts, integral.log_evidence, record), path, integral.lost
    )


def assemble(
    elbo: Elbo,
    settings: Settings,
    grid: Array,
    sites: FrozenSites,
    nodes: Nodes,
    hyper: Hyperparameters,
    log_evidence: float,
    record: Convergence,
) -> Mixture:
    given, warnings = elbo.kappa.atoms, record.warnings
    atoms = (np.exp(grid) if given is None else given) if settings.likelihood.has_kappa else None
    if given is not None and len(given) > 1:
        warnings += piled(given, hyper.masses())
    record = replace(record, warnings=warnings, **nodes.sizes())
    about = settings.likelihood, settings.method, log_evidence, record, atoms
    return Mixture(elbo.prior, *about, sites, nodes, hyper)


def record_of(elbo: Elbo, mode: Optimum, path: KappaPath, rest: bool = True) -> Convergence:
    converged, distance = mode.converged and path.converged and rest, mode.step.distance
    warnings: tuple[str, ...] = ()
    if not converged:
        what = f"after {len(mode.trace) - 1} iterations, {distance:.2g} posterior sds from the mode"
        where = "at a value of κ" if mode.converged else what
        remedy = "Raise max_iter" if mode.reason == "iterations" else "Simplify the model"
        warnings = (
            f"The fit did not converge: it stopped {where}. {remedy}, or use method='exact'. "
            "Under flat priors, a level with only zero counts needs the default priors instead.",
        )
    trace, atoms = tuple(mode.trace), len(path.log_kappas)
    return Convergence(
        converged,
        mode.reason,
        float(distance),
        TOLERANCE,
        trace,
        elbo.passes,
        atoms,
        0,
        0,
        warnings,
    )


def piled(atoms: Array, masses: Array) -> tuple[str, ...]:
    return tuple(
        f"{masses[end]:.0%} of the posterior of κ is on the {side} of kappa_atoms, "
        f"{atoms[end]:.4g}. Widen the atoms, or leave them out for an automatic grid."
        for end, inner, side in ((0, 1, "smallest"), (-1, -2, "largest"))
        if masses[end] > _PILED and masses[end] > masses[inner] / 2
    )


def _tempered(weights: Array, means: Array, effective: float) -> Array:
    """The highest power of the weights that leaves so many effective nodes."""
    usable = np.isfinite(means).all(axis=1)
    for power in [*0.8 ** np.arange(1, 30), 0]:
        flatter = np.nan_to_num(weights, nan=1.0) ** power * usable
        flatter /= flatter.sum()
        if 1 / (flatter @ flatter) >= effective:
            break
    return flatter
