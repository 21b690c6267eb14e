"""Independent coefficients, in sets that each share a variance: smooths, and lone group effects."""

import numpy as np

from countvi.arrays import Array, Codes
from countvi.penalties.penalty import Entries, Penalty, half_cauchy


class Independent(Penalty):
    """θ is the log of each set's sd, which has a Half-Cauchy prior."""

    def __init__(self, names: list[str], sets: list[Codes], units: Array, scales: Array) -> None:
        """A reported sd is the internal one over its unit. `scales` are internal."""
        self.parameters, self.n_terms = [("sd", name) for name in names], len(names)
        self.members, self.units, self.scales = np.concatenate(sets, axis=None), units, scales
        self.counts = np.array([float(own.size) for own in sets])
        places = np.arange(len(self.members))
        owners = np.repeat(np.arange(len(sets)), self.counts.astype(int))
        self.entries = Entries(owners, places, places, np.ones(len(places)))

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        return np.exp(-2 * theta), self.log_densities(theta).sum(-1)

    def log_densities(self, theta: Array) -> Array:
        """Each set's share of the value that `evaluate` gives."""
        return half_cauchy(theta, self.scales) - self.counts * theta

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        return np.diag(-2 * np.exp(-2 * theta)), np.tanh(np.log(self.scales) - theta) - self.counts

    def reported(self, theta: Array) -> Array:
        return np.exp(theta) / self.units

    def relative_changes(self, theta: Array, effects: Array, changes: Array) -> Array:
        return changes * np.exp(2 * theta)[:, None]

    @property
    def curve_sizes(self) -> Array:
        return self.counts * (self.group is None)

    def start(self) -> Array:
        """Smooths start flexible, since a rigid fit can be a local optimum."""
        return super().start() if self.group is not None else np.full(self.n_terms, 0.7)

    def unseen_variances(self, thetas: Array, codes: Codes, values: Array) -> Array:
        return np.exp(2 * thetas) * (values**2).sum(0)

    def unseen_noise(self, thetas: Array, codes: Codes, rng: np.random.Generator) -> Array:
        shape = len(thetas), self.columns.stop - self.columns.start, len(codes)
        return np.exp(thetas)[..., None] * rng.standard_normal(shape)
