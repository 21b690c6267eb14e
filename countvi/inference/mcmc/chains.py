"""A batch of Markov chains, which alternate two Metropolis moves.

1. The noise, by Hamiltonian dynamics that rotate exactly under N(0, I) and kick with the remainder
   (Shahbaba, Lan, Johnson and Neal, 2014), for a quarter turn in all.
2. Blocks of the scores with the noise held, by a Crank-Nicolson step that leaves a Student
   distribution invariant. Its longest step is an independent draw.
"""

from dataclasses import dataclass

import numpy as np

from countvi.arrays import Array
from countvi.inference.mcmc.target import Target

_QUARTER_TURN, _MOST_STEPS = np.pi / 2, 128
_TARGET_ACCEPTANCE, _TARGET_SCORE_ACCEPTANCE = 0.8, 0.45
# So often, a move is made so much shorter, which gets a chain out of where the fit is poor.
_LOCAL_SHARE, _LOCAL_SCALE = 0.1, 0.3
_FREEDOM, _BLOCK = 8.0, 12
_DIVERGENT = 1000.0  # an error in the energy, as in Stan
# A variance this far from 1 after whitening is more than the noise of a short warm-up.
_MISFIT = 2.0
_MOST_ADAPTED = 200  # dense coefficients


@dataclass
class Whitening:
    """values = centre + root @ standard values."""

    centre: Array
    root: Array

    @staticmethod
    def none(size: int) -> "Whitening":
        return Whitening(np.zeros(size), np.eye(size))

    def standardised(self, values: Array) -> Array:
        return np.linalg.solve(self.root, (values - self.centre).T).T

    def refitted(self, standard: Array, trust: float, misfit: float) -> tuple["Whitening", bool]:
        """To a sample of standard values, and whether they were far from standard. Only the
        directions whose variance is off by a factor of `misfit` change."""
        mean = standard.mean(0)
        variances, axes = np.linalg.eigh((standard - mean).T @ (standard - mean) / len(standard))
        variances, shifts = np.maximum(variances, 1e-4), mean @ axes
        off = np.maximum(variances + shifts**2, 1 / variances)
        changed = trust * (off >= misfit)
        centre = self.centre + self.root @ (axes @ (shifts * changed))
        root = self.root @ (axes * variances ** (changed / 2)) @ axes.T
        return Whitening(centre, root), bool((off > max(misfit, _MISFIT)).any())


class Chains:
    def __init__(self, target: Target, count: int, rng: np.random.Generator) -> None:
        self.target, self.rng, pattern = target, rng, target.prior.pattern
        n_blocks = -(-target.n_scores // _BLOCK)
        self._blocks = [slice(at, None, n_blocks) for at in range(n_blocks)]
        self._proposals = [Whitening.none(len(range(target.n_scores)[b])) for b in self._blocks]
        self._reaches, self.step = np.ones(n_blocks), _QUARTER_TURN / 2
        self._n_adapted = pattern.corner_size * (pattern.corner_size <= _MOST_ADAPTED)
        self._whitening: Whitening | None = None  # of the corner's noise
        self.scores = rng.standard_normal((count, target.n_scores))
        self.noise = rng.standard_normal((count, pattern.size))
        self._standard = [self.scores[:, block].copy() for block in self._blocks]
        for _ in range(
            60
        ):  # a start where the density is not finite is drawn in to the fit's centre
            self.frame = target.frame(self.scores)
            self.log_density, self.gradient, self.coefficients = self._evaluate(self.noise)
            if (usable := np.isfinite(self.log_density + self.gradient.sum(1))).all():
                return
            for own in (self.scores, self.noise, *self._standard):
                own[~usable] /= 2
        raise FloatingPointError("The posterior's density is not finite where the fit put it.")

    def sweep(self, learning_rate: float = 0.0) -> dict[str, Array]:
        """One of each move, with their statistics. A learning rate adapts their lengths."""
        stats = self._move_noise(learning_rate)
        before = self.scores
        for at in range(len(self._blocks)):
            self._move_scores(at, learning_rate)
        if self.scores is not before:
            self.frame = self.target.frame(self.scores)
        return stats

    def snapshot(self) -> Array:
        """What `adapt` learns from."""
        return np.hstack([self.noise[:, : self._n_adapted], *self._standard])

    def adapt(self, snapshots: Array) -> bool:
        """Fit the proposals to (sweeps, chains, values). Returns whether they were far off."""
        sample, far, size = snapshots.reshape(-1, snapshots.shape[-1]), False, self._n_adapted
        if size and len(sample) > 4 * size:
            # The noise of a sample's eigenvalues, by Marchenko and Pastur, if a third is effective.
            misfit = max(_MISFIT, (1 - min(np.sqrt(3 * size / len(sample)), 0.9)) ** -2)
            old = self._whitening or Whitening.none(size)
            new, far = old.refitted(sample[:, :size], 1.0, misfit)
            if far:
                noise = old.centre + self.noise[:, :size] @ old.root.T
                self._whitening, self.noise[:, :size] = new, new.standardised(noise)
                self.log_density, self.gradient, _ = self._evaluate(self.noise)
        for at, (block, old) in enumerate(zip(self._blocks, self._proposals, strict=True)):
            own = sample[:, size : (size := size + len(old.centre))]
            trust = len(own) / (len(own) + 20 * own.shape[1])
            self._proposals[at], off = old.refitted(own, trust, 1.0)
            self._standard[at] = self._proposals[at].standardised(self.scores[:, block])
            far |= off
        return far

    def _evaluate(self, noise: Array) -> tuple[Array, Array, Array]:
        if (own := self._whitening) is None:
            return self.target.evaluate(self.frame, noise)
        noise, size = noise.copy(), self._n_adapted
        noise[:, :size] = own.centre + noise[:, :size] @ own.root.T
        value, gradient, coefficients = self.target.evaluate(self.frame, noise)
        gradient[:, :size] = gradient[:, :size] @ own.root
        return value, gradient, coefficients

    def _move_noise(self, learning_rate: float) -> dict[str, Array]:
        rng, (jitter, local) = self.rng, self.rng.random(2)
        turn = _QUARTER_TURN * (0.85 + 0.3 * jitter)
        n_steps = min(int(np.ceil(_QUARTER_TURN / self.step)), _MOST_STEPS)
        step = min(turn / n_steps, 1.15 * self.step) * (_LOCAL_SCALE if local < _LOCAL_SHARE else 1)
        noise, momentum = self.noise, rng.standard_normal(self.noise.shape)
        energy, cos, sin = (
            np.vecdot(momentum, momentum) / 2 - self.log_density,
            np.cos(step),
            np.sin(step),
        )
        momentum += step / 2 * (self.gradient + noise)
        for left in range(n_steps, 0, -1):
            noise, momentum = cos * noise + sin * momentum, cos * momentum - sin * noise
            value, gradient, coefficients = self._evaluate(noise)
            momentum += (step if left > 1 else step / 2) * (gradient + noise)
        error = np.vecdot(momentum, momentum) / 2 - value - energy
        chance, accepted = self._accept(-error, value, gradient, coefficients)
        self.noise = np.where(accepted, noise, self.noise)
        if learning_rate and local >= _LOCAL_SHARE:
            growth = np.exp(learning_rate * (chance.mean() - _TARGET_ACCEPTANCE))
            self.step = min(self.step * growth, _QUARTER_TURN)
        return {
            "acceptance_rate": chance,
            "diverging": ~(error < _DIVERGENT),
            "energy": energy + np.where(accepted[:, 0], error, 0),
            "n_steps": np.full(len(noise), n_steps),
            "step_size": np.full(len(noise), step),
        }

    def _move_scores(self, at: int, learning_rate: float) -> None:
        rng, standard, proposal = self.rng, self._standard[at], self._proposals[at]
        local, freedom = rng.random() < _LOCAL_SHARE, _FREEDOM + standard.shape[1]
        reach, before = (
            self._reaches[at] * (_LOCAL_SCALE if local else 1),
            _FREEDOM + np.vecdot(standard, standard),
        )
        scales = reach * np.sqrt(before / rng.chisquare(freedom, len(standard)))
        moved = (1 - reach**2) ** 0.5 * standard + scales[:, None] * rng.standard_normal(
            standard.shape
        )
        scores = self.scores.copy()
        scores[:, self._blocks[at]] = proposal.centre + moved @ proposal.root.T
        self.frame = self.target.frame(scores)
        value, gradient, coefficients = self._evaluate(self.noise)
        ratio = (
            value
            - self.log_density
            + freedom / 2 * np.log((_FREEDOM + np.vecdot(moved, moved)) / before)
        )
        chance, accepted = self._accept(ratio + 0 * gradient.sum(1), value, gradient, coefficients)
        self.scores = np.where(accepted, scores, self.scores)
        self._standard[at] = np.where(accepted, moved, standard)
        if learning_rate and not local:
            growth = np.exp(learning_rate * (chance.mean() - _TARGET_SCORE_ACCEPTANCE))
            self._reaches[at] = min(self._reaches[at] * growth, 1.0)

    def _accept(
        self, log_ratio: Array, value: Array, gradient: Array, coefficients: Array
    ) -> tuple[Array, Array]:
        chance = np.where(np.isfinite(log_ratio), np.exp(np.minimum(log_ratio, 0)), 0)
        accepted = (self.rng.random(len(chance)) < chance)[:, None]
        self.log_density = np.where(accepted[:, 0], value, self.log_density)
        self.gradient = np.where(accepted, gradient, self.gradient)
        self.coefficients = np.where(accepted, coefficients, self.coefficients)
        return chance, accepted
