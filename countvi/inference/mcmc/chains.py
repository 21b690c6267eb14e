"""A batch of Markov chains, which alternate two Metropolis moves.

1. The noise, by Hamiltonian dynamics that rotate exactly under N(0, I) and kick with the remainder
   (Shahbaba, Lan, Johnson and Neal, 2014), for a quarter turn in all.
2. Blocks of the scores with the noise held, by independent draws or shorter steps.
"""

import numpy as np

from countvi.arrays import Array
from countvi.inference.mcmc.proposals import StudentMixture
from countvi.inference.mcmc.target import Chart, Target

_QUARTER_TURN, _MOST_STEPS = np.pi / 2, 128
_TARGET_ACCEPTANCE, _TARGET_SCORE_ACCEPTANCE = 0.8, 0.45
# So often, a move is made so much shorter, which gets a chain out of where the fit is poor.
_LOCAL_SHARE, _LOCAL_SCALE = 0.1, 0.3
_JUMP_SHARE, _WITHIN_COMPONENT = 0.7, 0.9  # of a mixture's moves; and the reach of the others
_BLOCK = 12  # scores; in more dimensions, an independent draw is seldom accepted
_DIVERGENT = 1000.0  # an error in the energy, as in Stan
# A variance this far from 1 after whitening is more than the noise of a short warm-up.
_MISFIT = 2.0
_FAR_GAIN = 0.25  # likewise, a gain in a proposal's mean log density
_MOST_ADAPTED = 200  # dense coefficients


class Chains:
    def __init__(self, target: Target, count: int, rng: np.random.Generator) -> None:
        self.target, self.rng, pattern = target, rng, target.prior.pattern
        # The first block has κ and the zero part's effects, which trade off against each other.
        every, n_blocks = np.arange(target.n_scores), -(-target.n_scores // _BLOCK)
        self._blocks = [every[at::n_blocks] for at in range(n_blocks)]
        self._first = [StudentMixture.standard(len(block)) for block in self._blocks]
        if target.tails is not None:
            centre, root = target.prior_scores()
            joint = np.abs(target.tails).any(0) | (every == 0) | (target.n_scores <= _BLOCK / 2)
            self._blocks = [
                every[joint],
                *(b[~joint[b]] for b in self._blocks if not joint[b].all()),
            ]
            self._first = [StudentMixture.standard(len(block)) for block in self._blocks]
            self._first[0] = StudentMixture.with_tails(
                target.tails[:, joint], centre[joint], root[joint][:, joint]
            )
        self._proposals = list(self._first)
        self._reaches, self.step = np.ones(len(self._blocks)), _QUARTER_TURN / 2
        self._n_adapted = pattern.corner_size * (pattern.corner_size <= _MOST_ADAPTED)
        self._affine: tuple[Array, Array] | None = (
            None  # a centre and a root for the corner's noise
        )
        self.scores = rng.standard_normal((count, target.n_scores))
        self.noise = rng.standard_normal((count, pattern.size))
        for _ in range(
            60
        ):  # a start where the density is not finite is drawn in to the fit's centre
            self.chart = target.chart(self.scores)
            self.log_density, self.gradient, self.coefficients = self._evaluate(
                self.chart, self.noise
            )
            if (usable := np.isfinite(self.log_density + self.gradient.sum(1))).all():
                return
            self.scores[~usable] /= 2
            self.noise[~usable] /= 2
        raise FloatingPointError("The posterior's density is not finite where the fit put it.")

    def sweep(self, learning_rate: float = 0.0) -> dict[str, Array]:
        """One of each move, with their statistics. A learning rate adapts their lengths."""
        stats = self._move_noise(learning_rate)
        for at in range(len(self._blocks)):
            self._move_scores(at, learning_rate)
        return stats

    def snapshot(self) -> Array:
        """What `adapt` learns from."""
        return np.hstack([self.noise[:, : self._n_adapted], self.scores])

    def adapt(self, snapshots: Array) -> bool:
        """Fit the proposals to (sweeps, chains, values). Returns whether they were far off."""
        sample, size = snapshots.reshape(-1, snapshots.shape[-1]), self._n_adapted
        far = 0 < 4 * size < len(sample) and self._adapt_noise(sample[:, :size])
        for at, block in enumerate(self._blocks):
            own, old = sample[:, size + block], self._proposals[at]
            new = self._proposals[at] = old.refitted(own, self._first[at])
            overfit = 2 * new.roots.size / len(own)  # if about a quarter of the sample is effective
            far |= new.mean_log_density(own) - old.mean_log_density(own) > _FAR_GAIN + overfit
        return far

    def _adapt_noise(self, sample: Array) -> bool:
        """Only along directions whose misfit is more than the noise of a sample's eigenvalues, by
        Marchenko and Pastur, if a third of the sample is effective."""
        mean, size = sample.mean(0), sample.shape[1]
        variances, axes = np.linalg.eigh((sample - mean).T @ (sample - mean) / len(sample))
        variances, shifts = np.maximum(variances, 1e-4), mean @ axes
        noise = min(np.sqrt(3 * size / len(sample)), 0.9)
        off = (variances + shifts**2 > max(_MISFIT, (1 + noise) ** 2 + noise)) | (
            variances < min(1 / _MISFIT, (1 - noise) ** 2)
        )
        if off.any():
            centre, root = self._affine or (np.zeros(size), np.eye(size))
            shift, scale = axes @ (shifts * off), (axes * variances ** (off / 2)) @ axes.T
            self._affine = centre + root @ shift, root @ scale
            self.noise[:, :size] = np.linalg.solve(scale, (self.noise[:, :size] - shift).T).T
            self.log_density, self.gradient, _ = self._evaluate(self.chart, self.noise)
        return bool(off.any())

    def _evaluate(self, chart: Chart, noise: Array) -> tuple[Array, Array, Array]:
        if self._affine is None:
            return self.target.evaluate(chart, noise)
        (centre, root), noise, size = self._affine, noise.copy(), self._n_adapted
        noise[:, :size] = centre + noise[:, :size] @ root.T
        value, gradient, coefficients = self.target.evaluate(chart, noise)
        gradient[:, :size] = gradient[:, :size] @ root
        return value, gradient, coefficients

    def _move_noise(self, learning_rate: float) -> dict[str, Array]:
        rng, (jitter, local) = self.rng, self.rng.random(2)
        turn = _QUARTER_TURN * (0.85 + 0.3 * jitter)
        n_steps = min(int(np.ceil(0.9 * _QUARTER_TURN / self.step)), _MOST_STEPS)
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
            value, gradient, coefficients = self._evaluate(self.chart, noise)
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
        proposal, block, kind = self._proposals[at], self._blocks[at], self.rng.random()
        reach, local = self._reaches[at], kind < _LOCAL_SHARE
        reach = min(reach, _WITHIN_COMPONENT) if len(proposal.weights) > 1 else reach
        # Only an independent draw passes between components.
        jumps = len(proposal.weights) > 1 and kind > 1 - _JUMP_SHARE
        reach, scores = (
            1.0 if jumps else reach * _LOCAL_SCALE if local else reach,
            self.scores.copy(),
        )
        scores[:, block], ratio = proposal.propose(scores[:, block], reach, self.rng)
        chart = self.target.chart(scores)
        value, gradient, coefficients = self._evaluate(chart, self.noise)
        ratio += value - self.log_density + 0 * gradient.sum(1)
        chance, accepted = self._accept(ratio, value, gradient, coefficients)
        self.scores = np.where(accepted, scores, self.scores)
        self.chart = self.target.chosen(accepted, chart, self.chart)
        if learning_rate and not (local or jumps):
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
