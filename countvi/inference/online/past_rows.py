"""Past rows as frozen sites: one quadratic in the coefficients for each of a lattice of κ.

Every row's sites are made at all of the lattice from the same mean and variance of η, so the sums
are smooth in log κ and interpolate almost exactly. The atoms of a fit can then go wherever the
posterior of κ does, with no row at hand.
"""

from dataclasses import dataclass, replace

import numpy as np

from countvi.arrays import Array
from countvi.inference.online.growth import Growth
from countvi.linalg.pattern import Pattern
from countvi.passes.sources import RowSource
from countvi.passes.sums import Request, Sums

_SPACING, _STENCIL = 0.6, 8  # in log κ, and points: the sums then interpolate to about 1e-6
_POWERS = np.arange(_STENCIL)
# Polynomial coefficients from values at the stencil's points, counted from its middle.
_COEFFICIENTS = np.linalg.inv(np.vander(_POWERS - (_STENCIL - 1) / 2, increasing=True))


@dataclass(frozen=True)
class PastRows:
    """At each atom: value + gradientᵀ(x - centre) - ½ (x - centre)ᵀ precision (x - centre)."""

    log_kappas: Array
    centre: Array
    values: Array
    gradients: Array
    precisions: Array

    @staticmethod
    def lattice(limits: tuple[float, float]) -> Array:
        span = limits[1] - limits[0]
        return np.linspace(*limits, max(int(np.ceil(span / _SPACING)) + 1, _STENCIL) if span else 1)

    @staticmethod
    def empty(pattern: Pattern, log_kappas: Array, centre: Array) -> "PastRows":
        shapes = [(), (pattern.size,), (pattern.n_entries,)]
        return PastRows(log_kappas, centre, *(np.zeros((len(log_kappas), *s)) for s in shapes))

    def absorb(self, pattern: Pattern, request: Request, sums: Sums) -> "PastRows":
        """With more rows, whose sums were made at every atom for this request."""
        assert request.covariance is not None
        away = request.mean - self.centre
        pull = pattern.multiply(sums.precision, away)
        # The constant that makes each site's expectation the row's true term of the bound.
        values = sums.value[:, 0] + pattern.trace(sums.precision, request.covariance) / 2
        values -= (sums.gradient + pull / 2) @ away
        return replace(
            self,
            values=self.values + values,
            gradients=self.gradients + sums.gradient + pull,
            precisions=self.precisions + sums.precision,
        )

    def discounted(self, share: float) -> "PastRows":
        """With every row's weight multiplied by `share`."""
        sums = (share * own for own in (self.values, self.gradients, self.precisions))
        return PastRows(self.log_kappas, self.centre, *sums)

    def grown(self, growth: Growth) -> "PastRows":
        return replace(
            self,
            centre=growth.vector(self.centre),
            gradients=growth.vector(self.gradients),
            precisions=growth.matrix(self.precisions),
        )

    def stencil(self, log_kappa: float) -> tuple[slice, Array]:
        """The nearest atoms, and their weights for a value and its first two derivatives."""
        knots = self.log_kappas
        if len(knots) == 1:
            return slice(1), np.eye(3, 1)
        spacing = knots[1] - knots[0]
        place = (log_kappa - knots[0]) / spacing
        first = min(max(int(place) - _STENCIL // 2 + 1, 0), len(knots) - _STENCIL)
        powers = np.zeros((3, _STENCIL))
        powers[0] = (place - first - (_STENCIL - 1) / 2) ** _POWERS
        for order in (1, 2):
            powers[order, 1:] = powers[order - 1, :-1] * _POWERS[1:] / spacing
        return slice(first, first + _STENCIL), powers @ _COEFFICIENTS


@dataclass(frozen=True)
class StreamSource:
    """The past rows' frozen sites, and the live ones of any new rows."""

    pattern: Pattern
    past: PastRows
    new: RowSource | None = None

    def sums(self, request: Request) -> Sums:
        assert request.covariance is not None
        pattern, old = self.pattern, self.past
        at, weights = old.stencil(float(request.log_kappa))
        away = request.mean - old.centre
        moments = request.covariance + pattern.outer(away[None])
        values = old.values[at] + old.gradients[at] @ away
        values -= pattern.trace(old.precisions[at], moments) / 2
        precision = weights[0] @ old.precisions[at]
        gradient = weights[0] @ old.gradients[at] - pattern.multiply(precision, away)
        past = Sums(weights @ values, gradient, precision, {})
        return past if self.new is None else past + self.new.sums(request)
