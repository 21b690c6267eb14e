"""The components of the posterior mixture."""

from dataclasses import dataclass, fields, replace
from typing import Any

from countvi.arrays import Array


@dataclass(frozen=True)
class Nodes:
    """Weighted values of κ and θ. Given a node, the coefficients are all but Normal."""

    weights: Array  # (nodes,)
    log_kappas: Array
    thetas: Array  # (nodes, θ)
    blends: Array  # (nodes, atoms + shifts), weights on the stored sites
    means: Array  # (nodes, coefficients)
    fixed_variances: Array  # (nodes, fixed), as reported
    fixed_thirds: Array

    def __getitem__(self, at: Array) -> "Nodes":
        """Some of the nodes, weighted to sum to one again."""
        some = Nodes(*(getattr(self, field.name)[at] for field in fields(self)))
        return replace(some, weights=some.weights / some.weights.sum())

    @property
    def effective(self) -> float:
        return float(1 / (self.weights @ self.weights))

    def sizes(self) -> dict[str, Any]:
        """For the convergence record."""
        return {"nodes": len(self.weights), "effective_nodes": self.effective}
