"""The model's coefficients, on the well-conditioned internal basis that the solver works in.

In order, they are the *dense* coefficients (every part's fixed effects, then each penalised block)
and the effects of each grouping, level by level. The internal basis is free of the predictors'
units, so the default priors are constants on it.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from math import prod

import numpy as np

from countvi.arrays import Array, Codes

# The default priors on a log scale. See docs/priors.md.
LOG_FIXED_SD, LOG_SD_SCALE = 10.0, 2.5
_STEP_BITS = 32


@dataclass(frozen=True)
class Part:
    """One linear predictor of a row, with the default priors that suit its link."""

    name: str  # "" for the main formula; otherwise "zi", "hurdle" or "dispersion"
    n_fixed: int
    fixed_sd: float = LOG_FIXED_SD
    sd_scale: float = LOG_SD_SCALE


@dataclass(frozen=True)
class Basis:
    """A run of raw columns, and the dense coefficients that they stand for.

    It has `len(scales)` levels, of `width` raw columns each. A level's internal columns are its
    raw ones times `transform`, over its scale. In a band, a row touches one level only.
    """

    first: int  # its first dense coefficient
    width: int
    transform: Array | None = None  # (width, size); None is the identity
    scales: Array = field(default_factory=lambda: np.ones(1))
    part: int = 0

    @property
    def size(self) -> int:
        """The coefficients of one level."""
        return self.width if self.transform is None else self.transform.shape[1]

    @property
    def n_raw(self) -> int:
        return len(self.scales) * self.width

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.scales) * self.size)

    def to_raw(self, coefficients: Array) -> Array:
        """Its coefficients, along the last axis, as those of the raw columns."""
        batch = coefficients.shape[:-1]
        out = coefficients.reshape(*batch, len(self.scales), self.size) / self.scales[:, None]
        return (out if self.transform is None else out @ self.transform.T).reshape(
            *batch, self.n_raw
        )

    def from_raw(self, sums: Array) -> Array:
        """The transpose of `to_raw`."""
        batch = sums.shape[:-1]
        out = sums.reshape(prod(batch) * len(self.scales), self.width)
        out = out if self.transform is None else out @ self.transform
        out = out.reshape(*batch, len(self.scales), self.size) / self.scales[:, None]
        return out.reshape(*batch, len(self.scales) * self.size)


@dataclass(frozen=True)
class Block:
    """Penalised dense columns that share one variance: a smooth, or one level of a `by=`.

    The internal columns are the reported ones divided by `unit`, which gives a row a squared
    norm of 1 on average over the block's own rows. So reported sd = internal sd / unit.
    """

    name: str
    size: int
    unit: float
    part: int = 0


@dataclass(frozen=True)
class Covariance:
    """Group effects that are correlated with one another; a lone effect has dimension 1.

    Reported effects = `basis` @ internal effects. The internal columns have the identity as
    their mean cross-product over the rows (Gram-Schmidt, in the order written).
    """

    names: tuple[str, ...]  # of the standard deviations: "1|g", "x|g"
    pairs: tuple[str, ...]  # of the correlations, in the order of np.triu_indices(d, 1)
    basis: Array  # (d, d)
    copies: int = 1  # independent columns that share one sd, as those of a random curve do

    @property
    def width(self) -> int:
        return len(self.names) * self.copies


@dataclass(frozen=True)
class Series:
    """Levels that are times in one or more series, sorted by series and then by time."""

    name: str  # of the sd, and of ρ
    order: int  # 0 for a stationary AR(1); 1 or 2 for a random walk
    series: Codes  # (levels,)
    steps: Codes  # (levels,) whole steps; a walk of order 2 has every step of its range
    fitted: Array  # (levels,) whether rows were fitted at that time

    def unseen_codes(self, series: Codes, steps: Codes) -> Codes:
        """Codes, past the levels, that say where new times lie. A new series has a new number."""
        places = (series.astype(np.int64) << _STEP_BITS) + (1 << _STEP_BITS - 1) + steps
        return len(self.steps) + places

    def places(self, codes: Codes) -> tuple[Codes, Codes]:
        """The series and the steps of such codes."""
        series, steps = np.divmod(codes - len(self.steps), 1 << _STEP_BITS)
        return series, steps - (1 << _STEP_BITS - 1)


@dataclass(frozen=True)
class Graph:
    """Levels that are areas of a map. Each has an independent effect and a spatial one, and a row
    has the value 1 for both."""

    name: str  # of the total sd, and of the spatial share
    edges: Codes  # (2, pairs): each pair of neighbours once


@dataclass(frozen=True)
class GroupEffects:
    """The effects that vary by one grouping: exchangeable levels, or times or areas."""

    name: str
    n_levels: int
    covariances: tuple[Covariance, ...]  # empty where there is a `dependence`
    # For each grouping that this one is nested in, by its position: the parent of each level.
    within: dict[int, Codes] = field(default_factory=dict)
    part: int = 0
    dependence: Series | Graph | None = None

    @cached_property
    def dimension(self) -> int:
        if self.dependence is not None:
            return 2 if isinstance(self.dependence, Graph) else 1
        return sum(covariance.width for covariance in self.covariances)


@dataclass(frozen=True)
class Layout:
    """All that the solver knows of a model.

    A part's fixed columns are whitened, so that Xᵀ diag(weight × leverage) X is the identity.
    """

    columns: tuple[Basis, ...]  # they cover `Rows.columns`, part by part
    bands: tuple[Basis, ...]  # one for each of `Rows.bands`
    to_beta: Array  # (fixed, fixed): reported fixed effects = to_beta @ internal ones
    centre: Array  # (fixed,) the internal fixed effects nearest to a constant overall predictor
    mean_count: float
    mean_trials: float  # 1 for a family without them
    parts: tuple[Part, ...]
    blocks: tuple[Block, ...] = ()
    groups: tuple[GroupEffects, ...] = ()
    fixed_names: tuple[str, ...] = ()  # of the reported fixed effects, for priors that name one
    is_slope: Array = field(default_factory=lambda: np.zeros(0, bool))  # and which hold a number

    @property
    def n_fixed(self) -> int:
        return self.to_beta.shape[0]

    @cached_property
    def n_dense(self) -> int:
        return self.n_fixed + sum(block.size for block in self.blocks)

    @cached_property
    def starts(self) -> list[int]:
        """The first coefficient of each grouping, and then the number of all coefficients."""
        sizes = (group.n_levels * group.dimension for group in self.groups)
        return list(accumulate(sizes, initial=self.n_dense))

    @property
    def n_raw(self) -> int:
        return sum(basis.n_raw for basis in (*self.columns, *self.bands))

    def from_raw(self, sums: Array) -> Array:
        """Sums of raw columns, along the last axis, as sums of the dense design's columns."""
        out, start = np.empty((*sums.shape[:-1], self.n_dense)), 0
        for basis in (*self.columns, *self.bands):
            out[..., basis.span] = basis.from_raw(sums[..., start : start + basis.n_raw])
            start += basis.n_raw
        return out

    @cached_property
    def transform(self) -> Array:
        """(raw, dense): the dense design is rows.raw().T @ transform."""
        return self.from_raw(np.eye(self.n_raw))
