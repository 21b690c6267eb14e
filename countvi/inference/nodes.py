"""The components of the posterior mixture."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from countvi.arrays import Array


@dataclass(frozen=True)
class Nodes:
    """Weighted values of κ and θ. Given a node, the coefficients are all but Normal."""

    weights: Array  # (nodes,)
    log_kappas: Array
    thetas: Array  # (nodes, θ)
    blends: Array  # (nodes, atoms + shifts), weights on the stored sites
    fixed_means: Array  # (nodes, fixed), as reported
    fixed_variances: Array
    fixed_thirds: Array

    def __getitem__(self, at: Array) -> "Nodes":
        """Some of the nodes, weighted to sum to one again."""
        some = Nodes(*(getattr(self, field.name)[at] for field in fields(self)))
        return replace(some, weights=some.weights / some.weights.sum())

    @property
    def effective(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def log_kappa_moments(self) -> tuple[float, float]:
        """The mean and the sd."""
        mean = self.weights @ self.log_kappas
        return float(mean), float(np.sqrt(self.weights @ (self.log_kappas - mean) ** 2))

    def sizes(self) -> dict[str, Any]:
        """For the convergence record."""
        return {"nodes": len(self.weights), "effective_nodes": self.effective}
