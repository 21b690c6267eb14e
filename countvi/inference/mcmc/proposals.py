"""Proposals for a block of scores: mixtures of Student distributions, learned in the warm-up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from countvi.arrays import Array

_FREEDOM = 8.0
_PRIOR_DRAWS = 20  # a dimension: what a component's old shape counts for when it is refitted
_EM_STEPS = 12
# The first components of a block with long tails are the fit, the prior, and for each tail some
# that lie so many sds along it and are as long. They always keep a share.
_TAIL_LENGTHS, _KEPT_SHARE = (2.5, 10.0), 0.15


@dataclass(frozen=True)
class StudentMixture:
    weights: Array  # (components,)
    centres: Array  # (components, scores)
    roots: Array  # (components, scores, scores)

    @staticmethod
    def standard(size: int) -> "StudentMixture":
        return StudentMixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None])

    @staticmethod
    def with_tails(tails: Array, centre: Array, root: Array) -> "StudentMixture":
        """`tails` has a unit vector for each direction in which the target may reach far. Out
        there the likelihood is flat, so the prior, with this centre and root, covers it."""
        size = len(centre)
        centres, roots = [np.zeros(size), centre], [np.eye(size), root]
        for tail, length in ((tail, length) for tail in tails for length in _TAIL_LENGTHS):
            centres.append(length * tail)
            roots.append(np.eye(size) + (length - 1) * np.outer(tail, tail))
        weights = np.append([1, 1], np.full(len(roots) - 2, 1 / (len(roots) - 2))) / 3
        return StudentMixture(weights, np.array(centres), np.array(roots))

    def propose(self, scores: Array, reach: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """New scores, and the log of the reverse move's density over the move's.

        A `reach` of 1 is an independent draw. A shorter one is a Crank-Nicolson step within a
        component that the scores may belong to, which leaves the mixture invariant.
        """
        (count, size), (parts, standard) = scores.shape, self._log_parts(scores)
        at, every = np.zeros(count, np.intp), np.arange(count)
        if len(self.weights) > 1:
            odds = np.log(self.weights) if reach == 1 else parts
            at = (odds + rng.gumbel(size=parts.shape)).argmax(1)
        standard, noise = standard[every, at], rng.standard_normal(scores.shape)
        if reach == 1:
            moved = noise * np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        else:
            spread = (_FREEDOM + np.vecdot(standard, standard)) / rng.chisquare(
                _FREEDOM + size, count
            )
            moved = (1 - reach**2) ** 0.5 * standard + reach * np.sqrt(spread)[:, None] * noise
        moved = self.centres[at] + (self.roots[at] @ moved[..., None])[..., 0]
        return moved, np.logaddexp.reduce(parts, 1) - np.logaddexp.reduce(
            self._log_parts(moved)[0], 1
        )

    def refitted(self, sample: Array, first: "StudentMixture") -> "StudentMixture":
        """By EM, with each component drawn towards its old shape."""
        count, pull = len(first.weights), _PRIOR_DRAWS * sample.shape[1] / len(first.weights)
        old = out = StudentMixture(self.weights[:count], self.centres[:count], self.roots[:count])
        for _ in range(_EM_STEPS if count > 1 else 1):
            parts = out._log_parts(sample)[0]
            shares = np.exp(parts - np.logaddexp.reduce(parts, 1, keepdims=True)).T
            sizes = shares.sum(1) + pull
            centres = (shares @ sample + pull * old.centres) / sizes[:, None]
            away, before = sample - centres[:, None], out if count > 1 else old
            scatter = (away * shares[..., None]).mT @ away + pull * before.roots @ before.roots.mT
            out = StudentMixture(
                sizes / sizes.sum(), centres, np.linalg.cholesky(scatter / sizes[:, None, None])
            )
        if count == 1:
            return out
        weights = np.append((1 - _KEPT_SHARE) * out.weights, _KEPT_SHARE * first.weights)
        return StudentMixture(
            weights, np.vstack([out.centres, first.centres]), np.vstack([out.roots, first.roots])
        )

    def mean_log_density(self, sample: Array) -> float:
        return float(np.logaddexp.reduce(self._log_parts(sample)[0], 1).mean())

    def _log_parts(self, scores: Array) -> tuple[Array, Array]:
        """By score and component: log (weight × density), and the standard value."""
        inverses, constants = self._inverses
        standard = ((scores - self.centres[:, None]) @ inverses).swapaxes(0, 1)
        power = (_FREEDOM + scores.shape[1]) / 2
        return constants - power * np.log(_FREEDOM + np.vecdot(standard, standard)), standard

    @cached_property
    def _inverses(self) -> tuple[Array, Array]:
        return np.linalg.inv(self.roots).mT, np.log(self.weights) - np.linalg.slogdet(self.roots)[1]
