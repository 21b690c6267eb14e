"""Past rows as frozen sites: one quadratic in the coefficients for each of a lattice of κ.

Every row's sites are made at all of the lattice from the same mean and variance of η, so the sums
are smooth in log κ and interpolate almost exactly. The atoms of a fit can then go wherever the
posterior of κ does, with no row at hand.
"""

from dataclasses import dataclass, replace

import numpy as np

from countvi.arrays import Array
from countvi.inference.algebra import multiply, sum_of_outer_products, trace_of_product
from countvi.inference.growth import Growth
from countvi.inference.sources import Source
from countvi.inference.structure import Structure
from countvi.inference.sweep import Request, Sums

_SPACING = 0.6
_STENCIL = 8
_POWERS = np.arange(_STENCIL)
# Polynomial coefficients from values at the stencil's points, counted from its middle.
_COEFFICIENTS = np.linalg.inv(np.vander(_POWERS - (_STENCIL - 1) / 2, increasing=True))


@dataclass(frozen=True)
class Lattice:
    """At each atom: value + gradientᵀ(x - centre) - ½ (x - centre)ᵀ precision (x - centre)."""

    log_kappas: Array
    centre: Array
    values: Array
    gradients: Array
    precisions: Array

    @staticmethod
    def empty(structure: Structure, limits: tuple[float, float], centre: Array) -> "Lattice":
        span = limits[1] - limits[0]
        count = max(int(np.ceil(span / _SPACING)) + 1, _STENCIL) if span else 1
        shapes = [(count,), (count, structure.n_coefficients), (count, structure.n_entries)]
        return Lattice(np.linspace(*limits, count), centre, *(np.zeros(s) for s in shapes))

    def absorb(self, structure: Structure, request: Request, sums: Sums) -> "Lattice":
        """With more rows, whose sums were made at every atom for this request."""
        assert request.covariance is not None
        away = request.mean - self.centre
        pull = multiply(structure, sums.precision, away)
        # The constant that makes each site's expectation the row's true term of the bound.
        values = (
            sums.value[:, 0] + trace_of_product(structure, sums.precision, request.covariance) / 2
        )
        values -= (sums.gradient + pull / 2) @ away
        return replace(
            self,
            values=self.values + values,
            gradients=self.gradients + sums.gradient + pull,
            precisions=self.precisions + sums.precision,
        )

    def grown(self, growth: Growth) -> "Lattice":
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

    structure: Structure
    lattice: Lattice
    new: Source | None = None

    def sums(self, request: Request) -> Sums:
        assert request.covariance is not None
        structure, lattice = self.structure, self.lattice
        at, weights = lattice.stencil(float(request.log_kappa))
        away = request.mean - lattice.centre
        moments = request.covariance + sum_of_outer_products(structure, away[None])
        values = lattice.values[at] + lattice.gradients[at] @ away
        values -= trace_of_product(structure, lattice.precisions[at], moments) / 2
        precision = weights[0] @ lattice.precisions[at]
        gradient = weights[0] @ lattice.gradients[at] - multiply(structure, precision, away)
        past = Sums(weights @ values, gradient, precision)
        return past if self.new is None else past + self.new.sums(request)
