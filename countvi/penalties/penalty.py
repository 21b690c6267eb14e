"""The interface of a prior precision that depends on some variance parameters."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from countvi.arrays import Array, Codes

_COMPLEX_STEP = 1e-20


class Entries(NamedTuple):
    """Of fixed symmetric matrices, called terms. An entry off the diagonal is listed once."""

    terms: Codes
    rows: Codes
    columns: Codes
    values: Array

    @staticmethod
    def of(*runs: tuple[Codes | int, Codes, Codes, Array | float]) -> "Entries":
        whole = zip(*(np.broadcast_arrays(*run) for run in runs), strict=True)
        terms, rows, columns, values = (np.concatenate(part, axis=None) for part in whole)
        return Entries(terms, rows, columns, values.astype(float))


class Penalty(ABC):
    """The precision of its `members` is the sum of its terms, each times a multiplier that
    depends on θ. Leading axes of θ are a batch; rows and columns count among the members."""

    parameters: list[tuple[str, str]]  # the kind ("sd", "corr" or "share") and name of each of θ
    members: Codes  # among the layout's coefficients
    entries: Entries
    n_terms: int
    zero_sums: tuple[Codes, ...] = ()  # sets of members that sum to zero
    group: int | None = None
    columns = slice(None)  # its effects among the grouping's

    @abstractmethod
    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """The multipliers, and half the precision's log determinant plus the log prior of θ."""

    @abstractmethod
    def reported(self, theta: Array) -> Array:
        """The `parameters`, in the user's units."""

    @abstractmethod
    def relative_changes(self, theta: Array, effects: Array, changes: Array) -> Array:
        """P⁻¹ changes, where row j of `changes` is (∂P/∂θⱼ) effects."""

    def start(self) -> Array:
        """Group effects start at an sd of a half."""
        return np.array([-0.7 * (kind == "sd") for kind, _ in self.parameters])

    def mirrored(self, theta: Array) -> Array | None:
        """Near where another mode may lie, if the penalty is almost the same there."""
        return None

    def scaled_by(self) -> list[tuple[int, int]]:
        """Pairs of an sd, and a parameter that matters only as much as that sd is large."""
        return [(0, at) for at, (kind, _) in enumerate(self.parameters) if kind != "sd"]

    @property
    def curve_sizes(self) -> Array:
        """As in `Prior`."""
        return np.zeros(len(self.parameters))

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """Of both results of `evaluate`, a row for each of θ; exact, by a complex step."""
        multipliers, value = self.evaluate(theta + _COMPLEX_STEP * 1j * np.eye(len(theta)))
        return multipliers.imag / _COMPLEX_STEP, value.imag / _COMPLEX_STEP

    def anchors(self, thetas: Array, codes: Codes) -> tuple[Codes, Array] | None:
        """The conditional mean of unseen levels, if it is not zero: levels (anchors, n), and
        weights on their effects (batch, anchors, n)."""
        return None

    def unseen_variances(self, thetas: Array, codes: Codes, values: Array) -> Array:
        """What unseen levels add to rows with these values, given the anchors: (batch, n)."""
        raise NotImplementedError

    def unseen_noise(self, thetas: Array, codes: Codes, rng: np.random.Generator) -> Array:
        """Joint draws of that, for sorted and distinct codes: (batch, effects, n)."""
        raise NotImplementedError


def half_cauchy(log_sd: Array, scale: Array | float) -> Array:
    """The log density of the log of a Half-Cauchy variable."""
    ratio = log_sd - np.log(scale)
    return np.log(2 / np.pi) - ratio - np.log1p(np.exp(-2 * ratio))


def uniform_tanh(theta: Array) -> Array:
    """The log density of θ, where tanh θ is uniform."""
    return -np.log(2) - 2 * np.log(np.cosh(theta))
