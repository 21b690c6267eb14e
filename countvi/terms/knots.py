"""Chooses each smooth's size, range and knots from the survey."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from countvi.arrays import Array
from countvi.data.column import to_column
from countvi.data.notes import Notes
from countvi.data.scope import option_value
from countvi.data.survey import Sketch, Survey, widest
from countvi.errors import DataError, FormulaError
from countvi.formula import Formula, SmoothCall
from countvi.formula.syntax import suggestion
from countvi.terms import splines
from countvi.terms.smooths import axis_numbers
from countvi.terms.splines import Spline
from countvi.terms.surface import Surface, thin_plate

DEFAULT_K = {1: 17, 2: 50}  # by the number of variables
FEWEST_VALUES = 3
LOPSIDED = 20  # the ratio of a surface's two ranges that suggests different units
NARROWEST_RANGE = 1e-100


def requested_k(term: SmoothCall, context: Mapping[str, Any]) -> int:
    k = None if term.k is None else option_value(term.k, context)
    if k is None or (isinstance(k, Real) and k == -1):  # -1 is mgcv's way to ask for the default
        return term.default_k or DEFAULT_K[len(term.variables)]
    if not isinstance(k, int | float) or k % 1 or k < 2:
        raise FormulaError(f"In {term.name}, k must be a whole number from 2 up, not {k!r}.")
    return int(k)


def declared_ranges(
    formula: Formula, ranges: Mapping[str, Any], survey: Survey
) -> dict[str, Array]:
    axes = {axis.name: axis for smooth in formula.splines for axis in smooth.variables}
    declared = {}
    for name, ends in ranges.items():
        if name not in axes:
            raise FormulaError(
                f"ranges= names {name!r}, which is in no smooth.{suggestion(str(name), axes)} "
                f"The smoothed variables are: {', '.join(axes) or 'none'}."
            )
        numbers = axis_numbers(to_column(ends, name), name, survey.kinds[axes[name]].zone)
        if len(numbers) != 2 or not np.isfinite(numbers).all() or numbers[0] >= numbers[1]:
            raise DataError(f"ranges= needs a finite (low, high) for {name!r}, not {ends!r}.")
        declared[name] = numbers
    return declared


def choose_basis(
    term: SmoothCall,
    sketch: Sketch,
    declared: Mapping[str, Array],
    context: Mapping[str, Any],
    notes: Notes,
) -> Spline | Surface:
    k = requested_k(term, context)
    covering = any(axis.name in declared for axis in term.variables)
    ranges = _ranges(term, sketch, declared, notes)
    basis: Spline | Surface
    if len(term.variables) == 2:
        basis = _surface(term, sketch, ranges, k, covering, notes)
    elif term.period is not None:
        basis = _cyclic(term, sketch, option_value(term.period, context), k, covering)
    else:
        _check_enough_values(term, FEWEST_VALUES if covering else len(sketch.distinct), sketch)
        if np.ptp(ranges) < NARROWEST_RANGE:
            raise DataError(
                f"The variable of {term.name} spans only {np.ptp(ranges):g}. Rescale it."
            )
        size = k if covering else min(k, len(sketch.distinct))
        low, high = ranges[0].tolist()
        basis = splines.osullivan(sketch.distinct, low, high, size, covering)
    if (size := basis.transform.shape[1]) < k:
        notes.add(
            f"In {term.name}, k is reduced from {k} to {size}: there are few distinct values."
        )
    if term.mgcv_basis is not None:
        notes.add(f"In {term.name}, bs={term.mgcv_basis!r} is ignored: countvi uses its own basis.")
    return basis


def _ranges(term: SmoothCall, sketch: Sketch, declared: Mapping[str, Array], notes: Notes) -> Array:
    ranges = sketch.ranges.copy()
    for at, axis in enumerate(term.variables):
        if axis.name in declared:
            ranges[at] = widest(ranges[at], declared[axis.name])
            if (ranges[at] != declared[axis.name]).any() and term.period is None:
                notes.warn(
                    f"{axis.name!r} has values outside its entry in ranges=, so its range is "
                    f"widened to ({ranges[at, 0]:g}, {ranges[at, 1]:g})."
                )
    return ranges


def _check_enough_values(term: SmoothCall, count: int, sketch: Sketch) -> None:
    if count < FEWEST_VALUES:
        axis = term.variables[0]
        raise DataError(
            f"{term.name} needs at least {FEWEST_VALUES} distinct values of {axis.name!r}"
            f"{' within its period' if term.period else ''}, but there are only {count}, such as "
            f"{sketch.distinct[0]:g}. Use {axis.text} as an ordinary term."
        )


def _cyclic(term: SmoothCall, sketch: Sketch, period: Any, k: int, covering: bool) -> Spline:
    if not isinstance(period, Real) or not NARROWEST_RANGE < float(period) < 1 / NARROWEST_RANGE:
        raise FormulaError(
            f"In {term.name}, period must be a number above 0 (days, for dates), not {period!r}."
        )
    origin, length = float(sketch.ranges[0, 0]), float(period)
    if covering:
        return splines.cyclic(np.zeros(1), origin, length, k)
    # Rounding merges the phases that whole periods apart would share in exact arithmetic.
    phases = np.union1d(np.round((sketch.distinct - origin) / length % 1, 7) % 1, [0.0])
    _check_enough_values(term, len(phases), sketch)
    return splines.cyclic(phases, origin, length, min(k, len(phases) - 1))


def _surface(
    term: SmoothCall, sketch: Sketch, ranges: Array, k: int, covering: bool, notes: Notes
) -> Surface:
    x, z = (axis.text for axis in term.variables)
    points = np.array([sketch.distinct.real, sketch.distinct.imag])
    if covering:
        side = 4 * int(np.sqrt(k) + 1)
        grid = np.meshgrid(*(np.linspace(low, high, side) for low, high in ranges))
        points = np.hstack([points, np.reshape(grid, (2, -1))])
    spans = np.ptp(ranges, axis=1)
    remedy = f"If their units differ, write te({x}, {z})."
    surface = thin_plate(points, ranges, k)
    if surface is None:
        raise DataError(
            f"{term.name} needs four or more distinct points that do not lie on one line. "
            f"Smooth one variable instead. {remedy}"
        )
    if spans.max() > LOPSIDED * spans.min():
        notes.warn(
            f"{term.name} is equally smooth in every direction, but {x} spans {spans[0]:g} and "
            f"{z} spans {spans[1]:g}. {remedy}"
        )
    return surface
