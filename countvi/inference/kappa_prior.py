"""The prior of κ, and its grid of atoms."""

import numpy as np
from scipy.special import exp1, k0

from countvi.arrays import Array
from countvi.families.likelihood import Likelihood
from countvi.model.layout import Layout
from countvi.priors import Priors

# Without zeros, the likelihood stays flat as κ and the mean go to 0 together. So the default prior
# then falls away as exp(-floor / κ), below this share of the lower end of `Family.kappa_span`.
TRUNCATED_FLOOR = 0.02
_LARGEST = 30  # times the scale, where the prior is exp(-30)


class KappaPrior:
    """Mass proportional to exp(-κ / scale) on a geometric grid, or the user's own masses.

    A model without one κ has a single atom, which nothing reads.
    """

    def __init__(
        self, priors: Priors, likelihood: Likelihood, layout: Layout, smallest: float
    ) -> None:
        family, means = likelihood.family, (layout.mean_count, layout.mean_trials)
        self.scale = priors.kappa_scale or family.kappa_scale(*means)
        unit, self.high = family.kappa_span(*means)
        given = np.ones(1) if not likelihood.has_kappa else priors.kappa_atoms
        self.floor = (
            unit
            * TRUNCATED_FLOOR
            * (likelihood.lacks_zeros and priors.kappa_scale is None and given is None)
        )
        self.atoms: Array | None = None
        least = max(min(unit * smallest, self.scale / 1e4), self.floor / _LARGEST)
        self.limits = (np.log(least), np.log(_LARGEST * self.scale))
        if given is not None:
            self.atoms = np.asarray(given, dtype=float)
            self.log_atoms, self.log_probs = np.log(self.atoms), -self.atoms / self.scale
            if priors.kappa_probs is not None:
                with np.errstate(divide="ignore"):
                    self.log_probs = np.log(np.asarray(priors.kappa_probs))
            self.log_probs = self.log_probs - np.logaddexp.reduce(self.log_probs)
            self.limits = (self.log_atoms[0], self.log_atoms[-1])
        self.is_fixed = self.limits[0] == self.limits[1]
        if self.is_fixed or priors.kappa_probs is not None:
            self.scale = np.inf
        # A modelled κ starts low: from too high, any wild step beats the start.
        self.start = np.log(2 * unit) if likelihood.dispersion else self.clipped(np.log(2))

    def clipped(self, log_kappa: float) -> float:
        return float(min(max(log_kappa, self.limits[0]), self.limits[1]))

    def log_density(self, log_kappa: Array | float) -> Array:
        """The smooth part of it, in log κ and up to a constant. It is its own second derivative."""
        kappa = np.exp(log_kappa)
        return -kappa / self.scale - self.floor / kappa

    def slope(self, log_kappa: float) -> float:
        kappa = np.exp(log_kappa)
        return self.floor / kappa - kappa / self.scale

    def log_masses(self, grid: Array) -> Array:
        """Of the cells of an even grid in log κ, under the prior's density on its whole range."""
        total = exp1(np.exp(self.limits[0]) / self.scale)
        total = 2 * k0(2 * np.sqrt(self.floor / self.scale)) if self.floor else total
        return np.log((grid[1] - grid[0]) / total) + self.log_density(grid)
