"""The model's coefficients, on the well-conditioned internal basis that the solver works in.

The dense coefficients are the fixed effects, then each penalised block. Group effects stand apart.
The internal basis is free of the predictors' units, so the default priors are constants on it.
"""

from dataclasses import dataclass, field

from countvi.arrays import Array, Codes


@dataclass(frozen=True)
class Block:
    """Penalised dense columns that share one variance: a smooth, or one level of a `by=`.

    The internal columns are the reported ones divided by `unit`, which gives a row a squared
    norm of 1 on average over the block's own rows. So reported sd = internal sd / unit.
    """

    name: str
    size: int
    unit: float


@dataclass(frozen=True)
class Covariance:
    """Group effects that are correlated with one another; a lone effect has dimension 1.

    Reported effects = `basis` @ internal effects. The internal columns have the identity as
    their mean cross-product over the rows (Gram-Schmidt, in the order written).
    """

    names: tuple[str, ...]  # of the standard deviations: "1|g", "x|g"
    pairs: tuple[str, ...]  # of the correlations, in the order of np.triu_indices(d, 1)
    basis: Array  # (d, d)


@dataclass(frozen=True)
class Factor:
    """A grouping factor with every effect that varies by it, from all of the formula's bars."""

    name: str
    n_levels: int
    covariances: tuple[Covariance, ...]
    # For each factor that this one is nested in, by its position: the parent of each level.
    within: dict[int, Codes] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return sum(len(covariance.names) for covariance in self.covariances)


@dataclass(frozen=True)
class Layout:
    """All that the solver knows of a model.

    The fixed columns are whitened, so that Xᵀ diag(weight × leverage) X is the identity.
    """

    transform: Array  # (raw, dense): the dense design is rows.raw().T @ transform
    to_beta: Array  # (fixed, fixed): reported fixed effects = to_beta @ internal ones
    centre: Array  # (fixed,) the internal fixed effects nearest to a constant overall log rate
    mean_count: float
    blocks: tuple[Block, ...] = ()
    factors: tuple[Factor, ...] = ()

    @property
    def n_fixed(self) -> int:
        return self.to_beta.shape[0]

    @property
    def n_dense(self) -> int:
        return self.transform.shape[1]
