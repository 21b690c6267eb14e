"""`Results.means` and `Results.effects`."""

from math import prod

import numpy as np

from countvi.memory import check_memory
from countvi.results.effects.estimates import Estimates, check_scale, compared
from countvi.results.effects.population import Columns, all_combinations, taken
from countvi.results.effects.query import Query, names_in
from countvi.results.effects.slopes import either_side, jumping_transform, steep_transform


def means(request: Query) -> Estimates:
    values = {name: request.values(name) for name in request.names}
    scenarios, grid = request.scenarios(request.names), _grid(request, values)
    draws = scenarios.means(_settings(grid), request.draws, request.seed)
    cells, varied = scenarios.population.labels, names_in(request.variables)
    options = {"varied": varied, "are_probabilities": request.is_probability}
    return request.estimates(draws, grid, cells, title=request.title, **options)


def effects(request: Query, scale: str) -> Estimates:
    check_scale(scale, request.is_probability)
    if not isinstance(name := request.variables, str):
        raise ValueError(f"effects takes the name of one variable, not {name!r}. Use by= for more.")
    if scale == "ratio" and request.which == "linear":
        raise ValueError("A ratio of linear predictors means nothing. Leave out which= or scale=.")
    if request.usage.is_factor(name, request.seen(name)):
        return _against_first(request, name, scale)
    if request.usage.has_steps(name):
        raise _no_slope(name, f"The model makes levels of {name!r}")
    if request.is_trials(name):
        raise _no_slope(name, "Trials are whole numbers")
    return _slopes(request, name, scale)


def _against_first(request: Query, name: str, scale: str) -> Estimates:
    values = {each: request.values(each) for each in request.names}
    if len(levels := values[name]) < 2:
        raise ValueError(f"effects compares levels of {name!r}, so give two or more in at=.")
    scenarios = request.scenarios(request.names)
    draws = scenarios.means(_settings(_grid(request, values)), request.draws, request.seed)
    by_level, cells = draws.reshape(len(draws), len(levels), -1), scenarios.population.labels
    draws = compared(by_level[:, 1:], by_level[:, :1], scale).reshape(len(draws), -1, len(cells))
    title = f"{scale.replace('_', ' ')} of {request.title}, against {name} = {levels.iloc[0]}"
    grid = all_combinations(values | {name: levels.iloc[1:]})
    return request.estimates(draws, grid, cells, title=title, scale=scale, held=[name])


def _slopes(request: Query, name: str, scale: str) -> Estimates:
    """At the values of at=, or else at each row's own."""
    names = [each for each in request.names if each in (request.at or {})]
    scenarios = request.scenarios(names)
    grid = _grid(request, {each: request.values(each) for each in names})
    rows = scenarios.population.columns | grid
    if jumps := jumping_transform(request.usage, name, request.seen(name), rows):
        raise _no_slope(name, f"{jumps} moves in jumps")
    if steep := steep_transform(request.usage, name, request.seen(name), rows):
        raise _no_slope(name, steep)
    settings: list[Columns] = []
    for setting in _settings(grid):
        *sides, step = either_side(name, request.seen(name), (rows | setting)[name])
        settings += [setting | {name: side} for side in sides]
    draws = scenarios.means(settings, request.draws, request.seed)
    with np.errstate(all="ignore"):
        change = compared(draws[:, 1::2], draws[:, ::2], scale)
        draws = change / step if scale == "difference" else np.exp(np.log(change) / step)
    unit = "day" if request.seen(name).kind in ("dates", "durations") else "unit"
    title = f"{scale.replace('_', ' ')} of {request.title}, for a {unit} of {name}"
    cells = scenarios.population.labels
    remarks, seen = [], request.seen(name).values
    if seen is not None and seen.dtype.kind in "iuf" and sorted(seen) == [0, 1]:
        remarks.append(
            f"This is a slope, though {name} is only 0 or 1. For the step between them, use\n"
            f"means({name!r}, at={{{name!r}: [1, 0]}}).pairs(), or make it a factor."
        )
    return request.estimates(draws, grid, cells, *remarks, title=title, scale=scale, name=name)


def _no_slope(name: str, cause: str) -> ValueError:
    return ValueError(
        f"{cause}, so the mean has no slope in {name!r}. Compare values of it with "
        f"means({name!r}, at={{{name!r}: [a, b]}}).pairs()."
    )


def _grid(request: Query, values: Columns) -> Columns:
    count = prod(map(len, values.values()))
    what = f"A table of {count:,} means with {request.draws:,} draws"
    check_memory(
        count * (32.0 * request.draws + 4096),
        what,
        "Give fewer values in at=, or take fewer draws.",
    )
    return all_combinations(values)


def _settings(grid: Columns) -> list[Columns]:
    count = max(map(len, grid.values()), default=1)
    return [taken(grid, np.array([at])) for at in range(count)]
