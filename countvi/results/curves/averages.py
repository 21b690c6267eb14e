"""The design's rows with some columns set, averaged over the training rows in all the others.

That is `predict` on the whole training data for each point, but term by term it is cheap. Most
terms hold nothing that is set, and the rest are nearly all products of set and free pieces.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from math import prod

import numpy as np

from countvi.arrays import Array, chunks
from countvi.data.column import to_column
from countvi.design import Design, Smooth
from countvi.errors import DataError, DataWarning, warn
from countvi.results.curves.axes import Points, columns_of
from countvi.results.fit import Fit, once, weights_of
from countvi.terms.groups import Grouping
from countvi.terms.products.random_curves import CurveGrouping
from countvi.terms.variables import ModelMatrix, Values, Variable

# Where set and free columns meet inside one piece, as in I(x * z), so many rows stand for all.
BACKGROUND_ROWS = 2_048
_ROWS_A_COLUMN = 15  # of made-up rows: enough for every level of a factor to occur


@dataclass(frozen=True)
class Piece:
    variables: tuple[Variable, ...]
    width: int
    columns: Callable[[Values], Array]  # (width, rows)


@dataclass(frozen=True)
class Effect:
    """Columns that are the product of pieces, the first piece's changing fastest."""

    pieces: tuple[Piece, ...]
    at: slice  # among the columns of X and then the smooths' penalised ones; or a level's effects
    part: int
    smooth: Smooth | None = None

    @property
    def variables(self) -> list[Variable]:
        return _variables(self.pieces)


def averaged(
    fit: Fit, part: int, points: Points, held: Callable[[Effect], Collection[str]]
) -> Array:
    """(points, dense) for one part, less its average row. `held` names variables that stay at their
    average."""
    design, means = fit.design, _means(fit, part)
    change = np.zeros((len(means), points.length))
    for effect in term_effects(fit, part):
        if (columns := _columns(fit, effect, points, held(effect))) is not None:
            change[effect.at] = columns - means[effect.at, None]
    own = design.predictors[part].fixed
    fixed, whitening = own.matrix, own.whitening
    try:
        if len(whitening.aliased):
            whitening.check_estimable((change + means[:, None])[: fixed.width], fixed.names)
    except DataError:
        warn(
            "The data never has these values together with the other columns' (some coefficients "
            f"are aliased: {', '.join(design.aliased[:3])}), so this curve depends on how the "
            "model is coded. Fit again without the aliased terms.",
            DataWarning,
        )
    penalised = change[fixed.width :] / _scales(fit, part)[:, None]
    out = np.zeros((points.length, design.layout.n_dense))
    out[:, design.in_part(part)] = np.vstack([own.to_internal(change[: fixed.width]), penalised]).T
    return out


def averaged_level(
    fit: Fit, group: int, points: Points, held: Callable[[Effect], Collection[str]]
) -> Array:
    """(points, effects): likewise, what the internal effects of a grouping's level multiply."""
    grouping = fit.design.groupings[group]
    assert isinstance(grouping, Grouping)
    out, bars = np.empty((points.length, grouping.width)), slice(grouping.matrix.width)
    for effect in _level_effects(fit, group):
        if (columns := _columns(fit, effect, points, held(effect))) is None:
            columns = _free_mean(fit, effect.part, effect.pieces, effect.variables)
        out[:, effect.at] = np.asarray(columns).T
    out[:, bars] = out[:, bars] @ grouping.basis
    return out


def mean_of_variable(fit: Fit, part: int, variable: Variable) -> float:
    mean = _free_mean(fit, part, [_piece(variable, False)], [variable])
    return 0.0 if mean is None else float(mean[0])


@once
def term_effects(fit: Fit, part: int) -> list[Effect]:
    predictor, bent = fit.design.predictors[part], []
    for smooth in predictor.smooths:
        by = [_piece(smooth.by_variable, False)] if smooth.by_variable else []
        bent.append(((Piece(smooth.axes, smooth.k, partial(_basis, smooth)), *by), smooth))
    return _laid_out(predictor.fixed.matrix, bent, part)


@once
def _level_effects(fit: Fit, group: int) -> list[Effect]:
    grouping, each = fit.design.groupings[group], []
    assert isinstance(grouping, Grouping)
    if isinstance(grouping, CurveGrouping):
        each += [(c, Piece((c.axis,), 1, c.line)) for c in grouping.lined]
        each += [(c, Piece((c.axis,), c.margin.k, c.bends)) for c in grouping.curves]
    bent = [((piece,), curve.as_smooth(curve.name, grouping.part)) for curve, piece in each]
    return _laid_out(grouping.matrix, bent, grouping.part)


def _laid_out(
    matrix: ModelMatrix, bent: Sequence[tuple[tuple[Piece, ...], Smooth]], part: int
) -> list[Effect]:
    """The matrix's products, and after them those of smooths."""
    plain = [(tuple(_piece(*pair) for pair in each.parts), None) for each in matrix.products]
    found, start = [], 0
    for pieces, smooth in (*plain, *bent):
        width = prod(piece.width for piece in pieces)
        found.append(Effect(pieces, slice(start, start := start + width), part, smooth))
    return found


def _columns(fit: Fit, effect: Effect, points: Points, held: Collection[str]) -> Array | None:
    """An effect's average columns at each point; None if the points don't move them."""
    design = fit.design

    def unset(variable: Variable) -> set[str]:
        names = set() if variable.name in points.values else set(columns_of(design, variable))
        return names - points.columns.keys()

    def moves(variable: Variable) -> bool:
        touched = points.columns.keys() & columns_of(design, variable)
        return variable.name not in held and (variable.name in points.values or bool(touched))

    moving = [piece for piece in effect.pieces if any(map(moves, piece.variables))]
    free = [piece for piece in effect.pieces if piece not in moving]
    if not moving:
        return None
    if any(unset(v) or v.name in held for v in _variables(moving)):
        return _crossed(fit, effect, points, [v for v in effect.variables if not moves(v)])
    mean: Array | None
    if effect.smooth and effect.smooth.by_levels is not None and free == [effect.pieces[0]]:
        # The levels share a basis, so their averages add up to its average over all rows.
        mean = _means(fit, effect.part)[effect.at].reshape(-1, effect.smooth.k).sum(0)
    elif (mean := _free_mean(fit, effect.part, free, effect.variables)) is None:
        _warn_of_old_file(effect)
        return None
    values = points.read(design, _variables(moving))
    shape = [piece.width if piece in free else 1 for piece in reversed(effect.pieces)]
    other = [1 if piece in free else piece.width for piece in reversed(effect.pieces)]
    both = mean.reshape(*shape, 1) * _product(moving, values).reshape(*other, points.length)
    return both.reshape(-1, points.length)


def _crossed(fit: Fit, effect: Effect, points: Points, free: list[Variable]) -> Array | None:
    """By brute force: each distinct point with each background row."""
    design, moving = fit.design, [v for v in effect.variables if v not in free]
    names = _names(design, effect.variables)
    keys = [points.columns[name].values for name in names if name in points.columns]
    keys += [points.values[v.name] for v in moving if v.name in points.values]
    _, first, back = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    needed = [v for v in effect.variables if v in free or v.name not in points.values]
    names = _names(design, needed)
    background = _background(fit, sorted(names, key=points.columns.__contains__), BACKGROUND_ROWS)
    if background is None:
        _warn_of_old_file(effect)
        return None
    rows, weights = background
    rows = Points(rows.length, rows.columns, rows.read(design, free))
    out = np.empty((effect.at.stop - effect.at.start, len(first)))
    for at in range(len(first)):
        values = (rows | points[first[at : at + 1]]).read(design, moving) | rows.values
        out[:, at] = _product(effect.pieces, values) @ weights
    return out[:, back.ravel()]


def _free_mean(
    fit: Fit, part: int, pieces: Sequence[Piece], beside: Sequence[Variable]
) -> Array | None:
    """The mean of a product of pieces over the training rows."""
    if not pieces:
        return np.ones(1)
    if (key := tuple(pieces)) in fit.cache:
        return np.asarray(fit.cache[key])
    design, variables = fit.design, _variables(pieces)
    if (
        fit.training.columns is None
        and (mean := _from_means(fit, part, pieces, beside)) is not None
    ):
        return mean
    if (background := _background(fit, _names(design, variables))) is None:
        return None
    rows, weights = background
    values, width = rows.read(design, variables), prod(piece.width for piece in pieces)
    if len(values) == 1 and variables[0].levels:  # each level once, and not each row
        weights = np.bincount(values[variables[0].name], weights)
        values = {variables[0].name: np.arange(len(weights))}
    fit.cache[key] = sum(
        _product(pieces, {name: each[..., at] for name, each in values.items()}) @ weights[at]
        for at in chunks(len(weights), width)
    )
    return np.asarray(fit.cache[key])


def _from_means(
    fit: Fit, part: int, pieces: Sequence[Piece], beside: Sequence[Variable]
) -> Array | None:
    """Without rows, the mean of whatever the columns of X span. Made-up rows show how they do."""
    fixed, variables = fit.design.predictors[part].fixed.matrix, _variables(pieces)
    variables += [v for v in beside if v.levels is not None and v not in variables]
    names, rng = {v.name for v in variables}, np.random.default_rng(0)
    near = ModelMatrix(tuple(each for each in fixed.products if each.variable_names <= names))
    count = _ROWS_A_COLUMN * (near.width + 10)
    values = {
        v.name: rng.integers(len(v.levels), size=count)
        if v.levels
        else rng.standard_normal((v.width(False), count)).squeeze()
        for v in variables
    }
    known = np.vstack([np.ones(count), near.columns(values, slice(0, count))]).T
    wanted = _product(pieces, values).T.astype(float)
    combination = np.linalg.lstsq(known, wanted)[0]
    if not np.allclose(known @ combination, wanted):
        return None
    among = fixed.belongs_to([each.variable_names for each in near.products])
    return np.asarray(np.append(1, _means(fit, part)[: fixed.width][among]) @ combination)


def _background(fit: Fit, names: list[str], most: float = np.inf) -> tuple[Points, Array] | None:
    """Rows of these raw columns, with weights that add up to 1."""
    if (columns := fit.training.columns) is not None:
        weights = weights_of(fit.own_rows().rows)
        rows = Points(len(weights), {name: columns[name] for name in names})
        if len(weights) <= most:
            return rows, weights / weights.sum()
        order = np.argsort(columns[names[0]].values, kind="stable")
        return rows[order[_evenly(weights[order])]], np.full(BACKGROUND_ROWS, 1 / BACKGROUND_ROWS)
    if not fit.design.columns_seen:
        return None
    made, rng = Points(1), np.random.default_rng(0)
    for name in names:
        seen = fit.design.columns_seen[name]
        values = seen.series(seen.typical) if seen.values is None else seen.values
        column = Points(len(values), {name: to_column(values, name)})
        if seen.frequencies is not None and len(names) == 1:
            return column, seen.frequencies / seen.frequencies.sum()
        if seen.frequencies is not None:
            column = column[rng.permutation(_evenly(seen.frequencies))]
        made |= column
    return made, np.full(made.length, 1 / made.length)


def _evenly(weights: Array) -> Array:
    places = (np.arange(BACKGROUND_ROWS) + 0.5) / BACKGROUND_ROWS * weights.sum()
    return np.searchsorted(np.cumsum(weights), places)


def _warn_of_old_file(effect: Effect) -> None:
    names = " and ".join(variable.name for variable in effect.variables)
    warn(
        f"This file of countvi 0.1 lacks the columns to move the term in {names} along the curve, "
        "so that term stays at its average. Use predict(), or fit the model again.",
        DataWarning,
    )


@once
def _means(fit: Fit, part: int) -> Array:
    """Of every column of X and then the smooths' unscaled ones, over the training rows."""
    design, own = fit.design, fit.design.predictors[part].fixed
    white, out = own.whitening, np.empty(own.matrix.width)
    fixed, penalised = np.split(design.dense_mean[design.in_part(part)], [len(white.kept)])
    out[white.kept] = own.from_internal(fixed)
    out[white.aliased] = white.relations @ out[white.kept]
    return np.append(out, penalised * _scales(fit, part))


@once
def _scales(fit: Fit, part: int) -> Array:
    sizes = [block.size * (block.part == part) for block in fit.design.layout.blocks]
    return np.repeat(fit.design.scales, sizes)


def _piece(variable: Variable, reduced: bool) -> Piece:
    def columns(values: Values) -> Array:
        return variable.columns(values[variable.name], reduced)

    return Piece((variable,), variable.width(reduced), columns)


def _basis(smooth: Smooth, values: Values) -> Array:
    return smooth.penalised(values).T


def _product(pieces: Sequence[Piece], values: Values) -> Array:
    each: Iterator[Array] = (piece.columns(values) for piece in pieces)
    return reduce(lambda a, b: (b[:, None] * a).reshape(-1, a.shape[1]), each)


def _variables(pieces: Sequence[Piece]) -> list[Variable]:
    return list(dict.fromkeys(variable for piece in pieces for variable in piece.variables))


def _names(design: Design, variables: Sequence[Variable]) -> list[str]:
    return design.reader.scope.columns_of(variable.expression for variable in variables)
