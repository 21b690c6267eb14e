"""Algorithm 1: the mean-field optimum at every atom of κ, weighted by its bound."""

from collections.abc import Callable

import numpy as np

from countvi.arrays import Array
from countvi.inference.convex.mean_field import InverseWisharts, MeanFieldPrior
from countvi.inference.convex.polya_gamma import BOUND, PolyaGammaElbo
from countvi.inference.elbo import Elbo
from countvi.inference.kappa_path import (
    Atom,
    KappaPath,
    atom_of,
    cover,
    moved_to,
    trace_path,
    warm_starts,
)
from countvi.inference.mode import find_mode, first_position
from countvi.inference.optimizer import TOLERANCE, Optimum, ascend
from countvi.inference.settings import Settings
from countvi.inference.stages import assemble, opened, record_of
from countvi.model.layout import Layout
from countvi.model.partitions import Parts
from countvi.model.rows import Rows
from countvi.posterior.frozen_sites import FrozenSites, evaluate_nodes
from countvi.posterior.mixture import Mixture
from countvi.posterior.nodes import Nodes

_EXACT_CELLS = 500_000  # with larger sums, atoms are interpolated and not each kept
_ATOMS_PER_SD = 3


def fit_convex(
    layout: Layout,
    rows: Parts[Rows],
    settings: Settings,
    on_pass: Callable[[], object] = lambda: None,
) -> Mixture:
    with opened(layout, rows, settings, MeanFieldPrior) as (prior, source):
        elbo = PolyaGammaElbo(prior, settings.kappa_prior(prior), source, BOUND, on_pass)
        return fit_atoms(elbo, settings, TOLERANCE / 2)


def fit_atoms(elbo: Elbo, settings: Settings, tolerance: float) -> Mixture:
    mode = find_mode(elbo, first_position(elbo), settings.max_iter)
    path, first = trace_path(elbo, mode, settings.max_iter)
    grid, log_masses = cover(elbo, path, _ATOMS_PER_SD)
    if elbo.pattern.n_entries <= _EXACT_CELLS:
        path = _every_atom(elbo, path.centre, first, grid, settings.max_iter, tolerance)
    log_masses = log_masses + path.bound(grid)
    total = float(np.logaddexp.reduce(log_masses))
    at = np.flatnonzero(np.exp(log_masses - total) > 0)
    weights, blends = np.exp(log_masses - total)[at], path.weights(grid[at])
    sites, thetas = FrozenSites(path.centre, path.precisions, path.gradients), blends @ path.thetas
    _, *moments = evaluate_nodes(elbo.prior, sites, blends, thetas)
    nodes = Nodes(weights, grid[at], thetas, blends, *moments)
    hyper, record = InverseWisharts(weights, at, len(grid), thetas), record_of(elbo, mode, path)
    return assemble(elbo, settings, grid, sites, nodes, hyper, total, record)


def _every_atom(
    elbo: Elbo, centre: Array, first: Optimum, grid: Array, max_iter: int, tolerance: float
) -> KappaPath:
    start = int(np.abs(grid - first.point.position.log_kappa).argmin())
    atoms: list[Atom] = []
    for side in (grid[start:], grid[:start][::-1]):
        for log_kappa in side:
            starts = warm_starts(atoms, log_kappa) or [moved_to(first.step.target, log_kappa)]
            atoms.append(atom_of(elbo, ascend(elbo, starts, max_iter, tolerance), centre))
        atoms.reverse()
    return KappaPath(atoms, centre)
