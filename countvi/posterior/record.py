"""How a fit went."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Convergence:
    """The record of a fit.

    Attributes
    ----------
    converged
        Whether every ascent, at the mode and at each atom of κ, met its tolerance.
    reason
        Why the search for the mode stopped: ``"tolerance"``, ``"rounding"`` (the remaining step
        was too short for the bound to register), ``"iterations"`` or ``"stalled"``.
    distance, tolerance
        The length of the step that remained, and the length that counts as converged, both in
        posterior standard deviations.
    trace
        The bound plus the log prior of κ, at the start and after each step of that search.
    passes
        Passes over the rows, in the whole fit.
    atoms
        Values of κ that were fitted.
    nodes, effective_nodes
        Size of the mixture over κ and the variances, and its size allowing for uneven weights.
    warnings
        The text of each `ConvergenceWarning`.
    rhat, ess_bulk, ess_tail
        Where the posterior was sampled: the largest R-hat, and the least bulk and tail effective
        sample sizes, over the fixed effects, the variance parameters, κ and the log density.
        Otherwise None.
    """

    converged: bool
    reason: str
    distance: float
    tolerance: float
    trace: tuple[float, ...]
    passes: int
    atoms: int
    nodes: int
    effective_nodes: float
    warnings: tuple[str, ...]
    rhat: float | None = None
    ess_bulk: float | None = None
    ess_tail: float | None = None

    @property
    def iterations(self) -> int:
        return len(self.trace) - 1
