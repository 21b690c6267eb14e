"""Algorithm 2 of Murru and Wand (2026): one cycle a row, at all atoms of κ at once."""

from dataclasses import asdict, dataclass, fields, replace

import numpy as np

from countvi.arrays import Array, State
from countvi.inference.algebra import multiply
from countvi.inference.blocks import Block, VectorSum
from countvi.inference.frozen import Quadratics, evaluate_nodes
from countvi.inference.growth import Growth
from countvi.inference.hyper import InverseWisharts
from countvi.inference.nodes import Nodes
from countvi.inference.posterior import Posterior
from countvi.inference.prior import Prior
from countvi.inference.record import Convergence
from countvi.inference.sites import polya_gamma
from countvi.inference.sources import MemorySource
from countvi.inference.stages import Settings, find_mode, fit_atoms
from countvi.inference.state import record_from_state
from countvi.inference.sweep import Request
from countvi.model.layout import Layout
from countvi.model.rows import Rows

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
    prior: Prior
    atoms: Atoms
    n_rows: float
    window: tuple[float, float]  # of log κ: the warm-up's mean, and its sd times √n
    record: Convergence  # of the warm-up

    @property
    def converged(self) -> bool:
        return self.record.converged

    @staticmethod
    def start(layout: Layout, rows: Rows, settings: Settings) -> "ConvexStream":
        prior = settings.prior(layout)
        objective = settings.objective(prior, MemorySource(prior.structure, rows))
        mode = find_mode(objective, objective.start(), settings)
        batch = fit_atoms(objective, mode, settings, _WARMUP_TOLERANCE)
        assert isinstance(batch.hyper, InverseWisharts)
        nodes, sites, grid = batch.nodes, batch.sites, np.log(batch.kappa_atoms)
        own = objective.kappa.atoms is not None
        log_priors = objective.kappa.log_probs if own else objective.kappa.log_masses(grid)

        precisions = nodes.blends @ sites.precisions
        gradients = nodes.blends @ sites.gradients + multiply(
            prior.structure, precisions, sites.centre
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
        atoms = _absorbed(prior, empty, rows, *_normal(prior, fitted)[:2])
        mean, sd = nodes.log_kappa_moments
        window = mean, sd * rows.total**0.5
        return ConvexStream(settings, prior, atoms, rows.total, window, batch.record)

    def grown(self, layout: Layout) -> "ConvexStream":
        prior, atoms = self.settings.prior(layout), self.atoms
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
        for i in range(len(rows)):
            row = rows[i : i + 1]
            n_rows += row.total
            kept = self._kept(np.log(atoms.kappas), n_rows)
            if len(kept) < len(mean):
                atoms, mean, covariance = atoms[kept], mean[kept], covariance[kept]
            atoms = replace(
                _absorbed(prior, atoms, row, mean, covariance), used_thetas=atoms.thetas
            )
            mean, covariance, _ = _normal(prior, atoms)
            moments = prior.second_moments(mean, covariance)
            atoms = replace(atoms, thetas=prior.variances.mean_field_step(atoms.thetas, moments))
        return replace(self, atoms=atoms, n_rows=n_rows)

    def posterior(self) -> Posterior:
        prior, atoms, settings = self.prior, self.atoms, self.settings
        log_masses = atoms.log_priors + self.bounds()
        elbo = np.logaddexp.reduce(log_masses)
        at = np.flatnonzero(np.exp(log_masses - elbo) > 0)
        weights, live, blends = np.exp(log_masses - elbo)[at], atoms[at], np.eye(len(at))
        sites = Quadratics(
            np.zeros(prior.structure.n_coefficients), live.precisions, live.gradients
        )
        _, *fixed = evaluate_nodes(prior, sites, blends, live.used_thetas)
        nodes = Nodes(weights, np.log(live.kappas), live.used_thetas, blends, *fixed)
        hyper = InverseWisharts(weights, at, len(log_masses), live.thetas)
        record = replace(self.record, atoms=len(log_masses), **nodes.sizes())
        model = (settings.priors, settings.family, settings.method)
        return Posterior(
            prior.structure.layout, *model, float(elbo), record, atoms.kappas, sites, nodes, hyper
        )

    def bounds(self) -> Array:
        """As the paper prints them. They omit a term that is zero only for sites made at this q."""
        prior, atoms = self.prior, self.atoms
        mean, covariance, log_determinant = _normal(prior, atoms)
        precisions, value = prior.variances.evaluate(atoms.thetas)
        value += prior.variances.auxiliary_lag(atoms.used_thetas, atoms.thetas)
        value += (mean.shape[1] - log_determinant - prior.penalty(precisions, mean, covariance)) / 2
        return value + prior.fixed_log_root + atoms.constants + np.vecdot(atoms.linear, mean)

    def to_state(self) -> State:
        window = [float(x) for x in self.window]
        return {
            "atoms": vars(self.atoms),
            "n_rows": self.n_rows,
            "window": window,
            "record": asdict(self.record),
        }

    @staticmethod
    def from_state(state: State, layout: Layout, settings: Settings) -> "ConvexStream":
        atoms, record = Atoms(**state["atoms"]), record_from_state(state["record"])
        return ConvexStream(
            settings, settings.prior(layout), atoms, state["n_rows"], tuple(state["window"]), record
        )

    def _kept(self, log_kappas: Array, n_rows: float) -> Array:
        """The atom reduction of the paper's section 4.1."""
        distance = np.abs(log_kappas - self.window[0])
        inside = np.count_nonzero(distance <= TAU * self.window[1] / np.sqrt(n_rows))
        return np.sort(np.argsort(distance, kind="stable")[: max(inside, FEWEST_ATOMS)])


def _normal(prior: Prior, atoms: Atoms) -> tuple[Array, Array, Array]:
    """Mean, covariance and log determinant of the precision of each q(β, u | κ)."""
    precisions, _ = prior.variances.evaluate(atoms.used_thetas)
    factor = prior.factorise(atoms.precisions.copy(), precisions)
    mean = factor.solve(atoms.gradients - prior.pull(precisions, np.zeros_like(atoms.gradients)))
    return mean, factor.covariance(), factor.log_determinant()


def _absorbed(prior: Prior, atoms: Atoms, rows: Rows, mean: Array, covariance: Array) -> Atoms:
    """With these rows' Pólya-Gamma sites, made at the given q, added to the sums."""
    structure, kappas = prior.structure, atoms.kappas
    source = MemorySource(structure, rows, batch=len(kappas))
    sums = source.sums(Request(polya_gamma, np.log(kappas), mean, covariance))
    total = VectorSum(structure, kappas.shape)
    halves = (rows.y - kappas[:, None]) / 2 * (1 if rows.weights is None else rows.weights)
    total.add(Block(structure, rows), rows.raw(), halves)
    linear = total.total()
    return replace(
        atoms,
        precisions=atoms.precisions + sums.precision,
        gradients=atoms.gradients + sums.gradient + multiply(structure, sums.precision, mean),
        linear=atoms.linear + linear,
        constants=atoms.constants + sums.value[:, 0] - np.vecdot(linear, mean),
    )
