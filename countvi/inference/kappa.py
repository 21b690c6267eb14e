"""The prior of κ, and its grid of atoms."""

import numpy as np
from scipy.special import exp1

from countvi.arrays import Array
from countvi.priors import Priors


class KappaPrior:
    """Mass proportional to exp(-κ / scale) on a geometric grid, or the user's own masses.

    The Poisson family is one atom at infinity.
    """

    def __init__(self, priors: Priors, mean_count: float, poisson: bool, smallest: float) -> None:
        self.scale = priors.kappa_scale or 100 * max(1.0, mean_count)
        self.atoms: Array | None = None
        self.limits = (np.log(min(smallest, self.scale / 1e4)), np.log(30 * self.scale))
        if poisson:
            # The Poisson sites never read log κ, so zero stands in for it.
            self.atoms, self.log_atoms, self.log_probs = np.array([np.inf]), *np.zeros((2, 1))
        elif priors.kappa_atoms is not None:
            self.atoms = np.asarray(priors.kappa_atoms, dtype=float)
            self.log_atoms, self.log_probs = np.log(self.atoms), -self.atoms / self.scale
            if priors.kappa_probs is not None:
                with np.errstate(divide="ignore"):
                    self.log_probs = np.log(np.asarray(priors.kappa_probs))
            self.log_probs = self.log_probs - np.logaddexp.reduce(self.log_probs)
        if self.atoms is not None:
            self.limits = (self.log_atoms[0], self.log_atoms[-1])
        self.is_fixed = self.limits[0] == self.limits[1]
        if self.is_fixed or priors.kappa_probs is not None:
            self.scale = np.inf
        self.start = float(np.clip(np.log(2), *self.limits))

    def penalty(self, log_kappa: Array | float) -> Array:
        """Minus the smooth part of the log prior. It is its own derivative in log κ."""
        return np.exp(log_kappa) / self.scale

    def log_masses(self, grid: Array) -> Array:
        """Of the cells of an even grid in log κ, under the prior's density on its whole range."""
        total = exp1(np.exp(self.limits[0]) / self.scale)
        return np.log((grid[1] - grid[0]) / total) - self.penalty(grid)
