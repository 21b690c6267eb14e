"""Algorithm 2 of Murru and Wand (2026): one cycle a row, at all atoms of κ at once."""

from dataclasses import dataclass, fields, replace

import numpy as np

from countvi.arrays import Array
from countvi.inference.convex.batch import fit_atoms
from countvi.inference.convex.mean_field import InverseWisharts, MeanFieldPrior
from countvi.inference.convex.polya_gamma import BOUND, PolyaGammaElbo
from countvi.inference.online.growth import Growth
from countvi.inference.online.stream import check_stream_size
from countvi.inference.settings import Settings
from countvi.linalg.structure import Sparsity
from countvi.model.layout import Layout
from countvi.model.rows import Rows
from countvi.passes.raw_basis import RawBasis
from countvi.passes.sums import Request, Sweep
from countvi.penalties.prior import Prior
from countvi.posterior.frozen_sites import FrozenSites, evaluate_nodes
from countvi.posterior.mixture import Mixture
from countvi.posterior.nodes import Nodes
from countvi.posterior.record import Convergence

TAU = 3.5
FEWEST_ATOMS = 5
_WARMUP_TOLERANCE = 1e-4  # posterior sds; the warm-up's sites are kept for good


@dataclass(frozen=True)
class Atoms:
    """What the algorithm keeps for each atom; that is the first axis of every array."""

    kappas: Array
    log_priors: Array
    precisions: Array  # Σ w c cᵀ
    gradients: Array  # Σ h c
    linear: Array  # Σ ½ (y - κ) c
    constants: Array  # the rest of the rows' terms of the bound, each as it was on arrival
    used_thetas: Array  # what the current q(β, u | κ) was computed with
    thetas: Array  # after the update that followed it

    def __getitem__(self, at: Array) -> "Atoms":
        return Atoms(*(getattr(self, field.name)[at] for field in fields(self)))


@dataclass(frozen=True)
class ConvexStream:
    settings: Settings
    prior: MeanFieldPrior
    atoms: Atoms
    n_rows: float
    window: tuple[float, float]  # of log κ: the warm-up's mean, and its sd times √n
    record: Convergence  # of the warm-up

    @property
    def converged(self) -> bool:
        return self.record.converged

    @staticmethod
    def start(layout: Layout, rows: Rows, settings: Settings) -> "ConvexStream":
        prior = MeanFieldPrior(layout, settings.priors, Sparsity.nested(layout))
        sweep, kappa = Sweep(RawBasis(prior.structure), rows), settings.kappa_prior(prior)
        batch = fit_atoms(PolyaGammaElbo(prior, kappa, sweep, BOUND), settings, _WARMUP_TOLERANCE)
        assert isinstance(batch.hyper, InverseWisharts) and batch.kappa_atoms is not None
        nodes, sites, grid = batch.nodes, batch.sites, np.log(batch.kappa_atoms)
        check_stream_size(prior, len(nodes.weights))
        log_priors = kappa.log_masses(grid) if kappa.atoms is None else kappa.log_probs
        precisions = nodes.blends @ sites.precisions
        gradients = nodes.blends @ sites.gradients + prior.pattern.multiply(
            precisions, sites.centre
        )
        at, zeros = batch.hyper.atoms, np.zeros_like(gradients)
        fitted = Atoms(
            batch.kappa_atoms[at],
            log_priors[at],
            precisions,
            gradients,
            linear=zeros,
            constants=zeros[:, 0],
            used_thetas=nodes.thetas,
            thetas=nodes.thetas,
        )
        empty = replace(fitted, precisions=np.zeros_like(precisions), gradients=zeros)
        atoms = _absorbed(sweep, empty, *_normal(prior, fitted)[:2])
        mean, sd = batch.log_kappa_moments
        window = mean, sd * rows.total**0.5
        return ConvexStream(settings, prior, atoms, rows.total, window, batch.record)

    def grown(self, layout: Layout) -> "ConvexStream":
        prior, atoms = (
            MeanFieldPrior(layout, self.settings.priors, Sparsity.nested(layout)),
            self.atoms,
        )
        check_stream_size(prior, len(atoms.kappas))
        growth = Growth(self.prior.structure, prior.structure)
        atoms = replace(
            atoms,
            precisions=growth.matrix(atoms.precisions),
            gradients=growth.vector(atoms.gradients),
            linear=growth.vector(atoms.linear),
        )
        return replace(self, prior=prior, atoms=atoms)

    def updated(self, rows: Rows) -> "ConvexStream":
        prior, atoms, n_rows = self.prior, self.atoms, self.n_rows
        mean, covariance, _ = _normal(prior, atoms)
        basis = RawBasis(prior.structure)
        for i in range(len(rows)):
            row = rows[i : i + 1]
            n_rows += row.total
            kept = self._kept(np.log(atoms.kappas), n_rows)
            if len(kept) < len(mean):
                atoms, mean, covariance = atoms[kept], mean[kept], covariance[kept]
            atoms = replace(
                _absorbed(Sweep(basis, row), atoms, mean, covariance), used_thetas=atoms.thetas
            )
            mean, covariance, _ = _normal(prior, atoms)
            atoms = replace(atoms, thetas=prior.update(atoms.thetas, mean, covariance))
        return replace(self, atoms=atoms, n_rows=n_rows)

    def posterior(self) -> Mixture:
        prior, atoms, settings = self.prior, self.atoms, self.settings
        log_masses = atoms.log_priors + self.bounds()
        elbo = np.logaddexp.reduce(log_masses)
        at = np.flatnonzero(np.exp(log_masses - elbo) > 0)
        weights, live, blends = np.exp(log_masses - elbo)[at], atoms[at], np.eye(len(at))
        sites = FrozenSites(np.zeros(prior.pattern.size), live.precisions, live.gradients)
        _, *moments = evaluate_nodes(prior, sites, blends, live.used_thetas)
        nodes = Nodes(weights, np.log(live.kappas), live.used_thetas, blends, *moments)
        hyper = InverseWisharts(weights, at, len(log_masses), live.thetas)
        record = replace(self.record, atoms=len(log_masses), **nodes.sizes())
        about = settings.likelihood, settings.method, float(elbo), record, atoms.kappas
        return Mixture(prior, *about, sites, nodes, hyper)

    def bounds(self) -> Array:
        """As the paper prints them. They omit a term that is zero only for sites made at this q."""
        prior, atoms = self.prior, self.atoms
        mean, covariance, log_determinant = _normal(prior, atoms)
        multipliers, value = prior.evaluate(atoms.thetas)
        value += prior.auxiliary_lag(atoms.used_thetas, atoms.thetas)
        penalty = np.vecdot(multipliers, prior.squares(mean) + prior.traces(covariance))
        value += (mean.shape[1] - log_determinant - penalty) / 2
        return value + atoms.constants + np.vecdot(atoms.linear, mean)

    def _kept(self, log_kappas: Array, n_rows: float) -> Array:
        """The atom reduction of the paper's section 4.1."""
        distance = np.abs(log_kappas - self.window[0])
        inside = np.count_nonzero(distance <= TAU * self.window[1] / np.sqrt(n_rows))
        return np.sort(np.argsort(distance, kind="stable")[: max(inside, FEWEST_ATOMS)])


def _normal(prior: Prior, atoms: Atoms) -> tuple[Array, Array, Array]:
    """Mean, covariance and log determinant of the precision of each q(β, u | κ)."""
    multipliers, _ = prior.evaluate(atoms.used_thetas)
    factor = prior.factorise(atoms.precisions.copy(), multipliers)
    mean = factor.solve(atoms.gradients - prior.pull(multipliers, np.zeros_like(atoms.gradients)))
    return mean, factor.covariance(), factor.log_determinant()


def _absorbed(sweep: Sweep, atoms: Atoms, mean: Array, covariance: Array) -> Atoms:
    """With these rows' Pólya-Gamma sites, made at the given q, added to the sums."""
    basis, kappas, every = sweep.basis, atoms.kappas, slice(0, len(sweep.rows))
    sums = sweep.sums(Request(BOUND, np.log(kappas), mean, covariance))
    linear = np.zeros((len(kappas), basis.pattern.size))
    sweep.design.add_to_vector(
        linear, every, sweep.weighted(sweep.y - kappas[:, None], every)[None] / 2
    )
    linear, pull = basis.vector_back(linear), basis.structure.pattern.multiply(sums.precision, mean)
    return replace(
        atoms,
        precisions=atoms.precisions + sums.precision,
        gradients=atoms.gradients + sums.gradient + pull,
        linear=atoms.linear + linear,
        constants=atoms.constants + sums.value[:, 0] - np.vecdot(linear, mean),
    )
