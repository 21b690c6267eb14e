"""A smooth's curves as matrices on the dense coefficients, and the grids that they are shown on.

A curve is the linear predictor with the smooth's variables (and level of `by=`) set, and every
other term at its average over the training rows, less the average linear predictor.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from countvi.arrays import Array
from countvi.design import Curve, Design, Smooth
from countvi.errors import DataError
from countvi.results.arguments import unknown
from countvi.terms.variables import Product, Variable


@dataclass(frozen=True, eq=False)
class Term:
    """A smooth, with those of its curves that were asked for."""

    design: Design
    smooth: Smooth
    curves: tuple[Curve, ...]

    @classmethod
    def every(cls, design: Design) -> list["Term"]:
        return [cls(design, smooth, smooth.curves) for smooth in design.smooths]

    @classmethod
    def named(cls, design: Design, name: Any) -> "Term":
        """By the name of a smooth, or of one of its curves."""
        for term in cls.every(design):
            if name == term.smooth.name:
                return term
            if found := tuple(curve for curve in term.curves if curve.name == name):
                return cls(design, term.smooth, found)
        raise unknown("smooth", name, (smooth.name for smooth in design.smooths))

    @property
    def is_varying(self) -> bool:
        return self.smooth.by is not None and self.smooth.by_levels is None

    def curve_of(self, level: Any) -> Curve:
        if self.smooth.by_levels is None:
            raise ValueError(f"{self.smooth.name} has one curve. Use a smooth with by= a factor.")
        for curve in self.smooth.curves:
            if level == curve.level or str(level) == str(curve.level):
                return curve
        raise unknown(f"level of {self.smooth.by}", level, self.smooth.by_levels)

    def matrix(self, curve: Curve, grid: Array, on_response: bool = False) -> Array:
        """(points, dense), for a grid of shape (variables, points)."""
        matrix = self.design.curve(curve.name, tuple(grid))
        if self.is_varying:
            return matrix
        for common in self._common_curves():
            at = common.columns
            penalised = self.design.curve(common.name, tuple(grid))[:, at]
            matrix[:, at] = penalised - self.design.dense_mean[at]
        return matrix + self._shift(curve) + on_response * self.design.dense_mean

    def grid(self, ranges: Any, points: int) -> Array:
        """Equally spaced over each range; a cyclic smooth gets one whole period."""
        if self.smooth.period is not None:
            start = self.smooth.ranges[0][0]
            ranges = [(start, start + self.smooth.period)]
        axes = [np.linspace(low, high, points) for low, high in ranges]
        mesh = np.meshgrid(*axes, indexing="ij")
        return np.reshape(mesh, (len(mesh), -1))

    def numbers(self, at: Any) -> Array:
        """The user's values of the variables, as a grid."""
        names = self.smooth.variables
        if isinstance(at, Mapping) or hasattr(at, "columns"):
            given = getattr(at, "column_names", at)  # an Arrow table has no `in`
            if missing := [name for name in names if name not in given]:
                raise DataError(f"at= has no values for {missing[0]!r}, which {self} needs.")
            at = [at[name] for name in names]
        elif len(names) == 1:
            at = [at]
        else:
            raise DataError(f"For {self}, at= must be a dict or frame of {' and '.join(names)}.")
        axes = [self.smooth.from_axis(values, axis) for axis, values in enumerate(at)]
        if len({len(axis) for axis in axes} - {1}) > 1 or not all(map(_all_finite, axes)):
            raise DataError(f"at= needs finite values, equally many for each variable of {self}.")
        return np.array(np.broadcast_arrays(*axes))

    def __str__(self) -> str:
        return self.smooth.name

    def _common_curves(self) -> list[Curve]:
        """The `s(x)` of `s(x) + s(x, by=g)`. They share a line, so a level's curve needs both."""
        own = self.smooth
        return [
            other.curves[0]
            for other in self.design.smooths
            if own.by is not None and other.by is None
            if (other.variables, other.period) == (own.variables, own.period)
        ]

    def _shift(self, curve: Curve) -> Array:
        """What turns the design's uncentred curve into the centred one."""
        design, smooth = self.design, self.smooth
        level = [each.name for each in smooth.curves].index(curve.name)
        out = np.zeros(design.layout.n_dense)
        out[: design.layout.n_fixed] = design.fixed.whitening.apply(self._fixed_shift(level))
        units = {block.name: block.unit for block in design.layout.blocks}
        for other in design.smooths:
            shares_levels = smooth.by_levels is not None and other.by_levels is not None
            if other is smooth or (shares_levels and other.by == smooth.by):
                for each in other.curves:
                    out[each.columns] = -design.dense_mean[each.columns]
            if other is not smooth and shares_levels and other.by == smooth.by:
                # Levels share a basis, so their averages add up to its average over all rows.
                own = other.curves[level]
                whole = sum(design.dense_mean[c.columns] * units[c.name] for c in other.curves)
                out[own.columns] += whole / units[own.name]
        return out

    def _fixed_shift(self, level: int) -> Array:
        """On the columns of X. A term such as `g:z` counts at this level of g and the mean of z."""
        fixed, by = self.design.fixed.matrix, self.smooth.by_variable
        means = dict(zip(fixed.names, _column_means(self.design), strict=True))
        pieces = []
        for product in fixed.products:
            own, names = np.array([means[name] for name in product.names]), product.variable_names
            if names in self.smooth.fixed_terms:
                pieces.append(-own)
            elif by is not None and by.name in names:
                pieces.append(_at_level(product, by, level, own, means) - own)
            else:
                pieces.append(np.zeros(product.width))
        return np.concatenate(pieces)


def _all_finite(values: Array) -> bool:
    return bool(np.isfinite(values).all())


def _column_means(design: Design) -> Array:
    """Of every column of X over the training rows."""
    white = design.fixed.whitening
    out = np.empty(design.fixed.matrix.width)
    out[white.kept] = np.linalg.solve(white.to_beta.T, design.dense_mean[: len(white.kept)])
    out[white.aliased] = white.relations @ out[white.kept]
    return out


def _at_level(
    product: Product, by: Variable, level: int, own: Array, means: dict[str, float]
) -> Array:
    """The columns of an interaction with `by`, at one level and the mean of its other parts."""
    parts = product.parts[::-1]
    axis = [variable.name for variable, _ in parts].index(by.name)
    own = own.reshape([variable.width(reduced) for variable, reduced in parts])
    rest = own.sum(axis, keepdims=True)
    if reduced := parts[axis][1]:
        others = Product(tuple(part for part in product.parts if part[0].name != by.name))
        if not all(name in means for name in others.names):
            return own.ravel()
        rest = np.reshape([means[name] for name in others.names], rest.shape)
    coding = by.columns(np.array([level]), reduced)
    return (rest * np.moveaxis(coding.reshape((-1,) + (1,) * (own.ndim - 1)), 0, axis)).ravel()
