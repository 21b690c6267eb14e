"""The Normal prior of all coefficients given θ, laid out on the solver's vectors and matrices."""

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from countvi.arrays import Array, Codes
from countvi.linalg.factor import Factor, Solver
from countvi.linalg.kernels import contract
from countvi.linalg.structure import Sparsity, Structure
from countvi.model.layout import Layout
from countvi.penalties.assembly import block_penalties, group_penalties
from countvi.penalties.fixed import FixedPrior
from countvi.penalties.independent import Independent
from countvi.penalties.penalty import Entries, Penalty
from countvi.priors import Priors

_ONE = np.ones((1, 1))


class Prior:
    """P(θ) is a sum of fixed terms times `multipliers`. The fixed effects' is the last term, and
    its multiplier is 1. Leading axes are a batch."""

    solver: Solver

    def __init__(
        self, layout: Layout, priors: Priors, sparsity: Sparsity, extra_sds: Array | None = None
    ) -> None:
        self.layout, self.priors, self.extra_sds = layout, priors, extra_sds
        blocks = list(block_penalties(layout, priors.s_sigma, sparsity.runs))
        self.penalties: list[Penalty] = [penalty for penalty, _ in blocks]
        self.penalties += group_penalties(layout, priors.s_sigma)
        self.spans = _spans([len(penalty.parameters) for penalty in self.penalties])
        self._terms = _spans([penalty.n_terms for penalty in self.penalties] + [1])
        self.parameters = [each for penalty in self.penalties for each in penalty.parameters]
        self.size, self.n_terms = len(self.parameters), self._terms[-1].stop
        self.is_sd = np.array([kind == "sd" for kind, _ in self.parameters], bool)
        # Curves by level. Given all else, their variances are as good as independent.
        self.separable: list[tuple[Independent, slice]] = [
            (penalty, span) for (penalty, by), span in zip(blocks, self.spans, strict=False) if by
        ]
        self.is_separable = np.zeros(self.size, bool)
        for _, span in self.separable:
            self.is_separable[span] = True
        self.fixed = FixedPrior(layout, priors, extra_sds)
        self._lay_out(sparsity)

    def start(self) -> Array:
        return np.concatenate([np.zeros(0), *(penalty.start() for penalty in self.penalties)])

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """The multipliers, and half the log determinant of P plus the log prior of θ."""
        multipliers = np.ones((*theta.shape[:-1], self.n_terms))
        value = np.full(theta.shape[:-1], self.fixed.log_root)
        for penalty, span, terms in zip(self.penalties, self.spans, self._terms, strict=False):
            multipliers[..., terms], own = penalty.evaluate(theta[..., span])
            value += own
        return multipliers, value

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """Of both results of `evaluate`, a row for each of θ."""
        jacobian, gradient = np.zeros((self.size, self.n_terms)), np.empty(self.size)
        for penalty, span, terms in zip(self.penalties, self.spans, self._terms, strict=False):
            jacobian[span, terms], gradient[span] = penalty.derivatives(theta[span])
        return jacobian, gradient

    def reported(self, theta: Array) -> Array:
        """The `parameters`, in the user's units."""
        out = np.empty(theta.shape)
        for penalty, span in zip(self.penalties, self.spans, strict=True):
            out[..., span] = penalty.reported(theta[..., span])
        return out

    @cached_property
    def curve_sizes(self) -> Array:
        """By parameter, the coefficients of the curve whose roughness it sets, or else zero."""
        return np.concatenate([np.zeros(0), *(penalty.curve_sizes for penalty in self.penalties)])

    def by_parameter(self, by_term: Array) -> Array:
        """For those of curves, whose first terms are their own."""
        firsts = (
            np.arange(s.stop - s.start) + t.start
            for s, t in zip(self.spans, self._terms, strict=False)
        )
        return by_term[np.concatenate(list(firsts))]

    def of_kind(self, kind: str) -> Array:
        return np.array([own == kind for own, _ in self.parameters], bool)

    def of_group(self, group: int) -> Iterator[tuple[Penalty, slice]]:
        """A grouping's penalties, with their places in θ."""
        return (
            (p, span)
            for p, span in zip(self.penalties, self.spans, strict=True)
            if p.group == group
        )

    def factorise(self, data_precision: Array, multipliers: Array) -> Factor:
        """Of A + P, which overwrites A."""
        return self.solver.factorise(self.add_to(data_precision, multipliers))

    def widen(self, extra_sds: Array | None) -> None:
        """As in `FixedPrior`. Positions and the pattern stay as they are."""
        self.extra_sds, self.fixed = extra_sds, FixedPrior(self.layout, self.priors, extra_sds)
        self._lay_out(self.structure.sparsity)

    def factorise_directly(self) -> bool:
        """Give up the iterative factor, if a direct one is slow but feasible."""
        solver = self.solver.with_patience()
        self.solver = solver if solver.is_exact else self.solver
        return solver.is_exact

    def add_to(self, matrix: Array, multipliers: Array) -> Array:
        cells, values, terms, zeros = self._stored
        contract(_batch(matrix), cells, values, _batch(multipliers), terms, _ONE, zeros)
        return matrix

    def apply(self, multipliers: Array, vector: Array) -> Array:
        """The penalties' terms with these multipliers, times a vector. Fixed effects get zero."""
        out = np.zeros((*(multipliers.shape[:-1] or vector.shape[:-1]), vector.shape[-1]))
        terms, rows, columns, values = self._varying
        contract(_batch(out), rows, values, _batch(multipliers), terms, _batch(vector), columns)
        return out

    def pull(self, multipliers: Array, vector: Array) -> Array:
        """P (vector - prior mean)."""
        out = self.apply(multipliers, vector)
        out[..., self.fixed_positions] = self.fixed.pull(vector[..., self.fixed_positions])
        return out

    def squares(self, vector: Array) -> Array:
        """The quadratic form of each term in (vector - prior mean)."""
        out, x = np.zeros((*vector.shape[:-1], self.n_terms)), _batch(vector)
        terms, rows, columns, values = self._varying
        contract(_batch(out), terms, values, x, rows, x, columns)
        out[..., -1] = self.fixed.penalty(vector[..., self.fixed_positions])
        return out

    def traces(self, covariance: Array) -> Array:
        """The trace of each term times the covariance."""
        out = np.zeros((*covariance.shape[:-1], self.n_terms))
        terms, values, cells, zeros = self._traced
        contract(_batch(out), terms, values, _batch(covariance), cells, _ONE, zeros)
        return out

    def relative_changes(self, theta: Array, mean: Array, changes: Array) -> Array:
        """P⁻¹ changes, whose rows are (∂P/∂θ) mean for each of θ that is not separable."""
        out, first = np.zeros_like(changes), 0
        for penalty, span, at in zip(self.penalties, self.spans, self._positions, strict=True):
            if not self.is_separable[span.start]:
                own = slice(first, first := first + span.stop - span.start)
                out[own, at] = penalty.relative_changes(theta[span], mean[at], changes[own, at])
        return out

    def _lay_out(self, sparsity: Sparsity) -> None:
        owners = [(penalty.entries, penalty.members) for penalty in self.penalties]
        owners.append((self.fixed.entries, np.arange(self.layout.n_fixed)))
        terms, rows, columns, values = (
            np.concatenate(part)
            for part in zip(
                *(
                    (own.terms + span.start, at[own.rows], at[own.columns], own.values)
                    for (own, at), span in zip(owners, self._terms, strict=True)
                ),
                strict=True,
            )
        )
        off = np.flatnonzero(rows != columns)
        self.structure = Structure(self.layout, sparsity, np.array([rows[off], columns[off]]))
        self.pattern, positions = self.structure.pattern, self.structure.positions
        self._positions = [_sliced(positions[penalty.members]) for penalty in self.penalties]
        self.fixed_positions = _sliced(positions[: self.layout.n_fixed])
        sums = [positions[p.members[own]] for p in self.penalties for own in p.zero_sums]
        self.solver = Solver(self.pattern, sums)

        # From here on, an entry off the diagonal is listed both ways.
        once, rows, columns = len(terms), positions[rows], positions[columns]
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        terms, values = np.append(terms, terms[off]), np.append(values, values[off])
        cells, zeros = self.pattern.locate(rows, columns), np.zeros(len(terms), np.intp)
        stored = np.append(np.ones(once, bool), cells[once:] != cells[off])
        varying = terms < self.n_terms - 1
        self._stored = cells[stored], values[stored], terms[stored], zeros
        self._traced = terms, values, cells, zeros
        self._varying = Entries(terms[varying], rows[varying], columns[varying], values[varying])


def _spans(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _sliced(positions: Codes) -> slice | Codes:
    unbroken = len(positions) and (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if unbroken else positions


def _batch(array: Array) -> Array:
    return np.ascontiguousarray(array if array.ndim == 2 else array[None])
