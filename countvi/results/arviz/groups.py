"""Draws from the posterior as labelled groups, in the container of the ArviZ that is installed."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

import arviz
import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from countvi._version import __version__
from countvi.arrays import Array
from countvi.design import Design
from countvi.formula.formula import interaction_name
from countvi.model.layout import Graph, GroupEffects
from countvi.model.rows import Rows
from countvi.posterior.draws import Draws
from countvi.posterior.posterior import Posterior
from countvi.results.curves.curves import Curves, level_text
from countvi.results.fit import Fit
from countvi.results.prediction import linear_draws
from countvi.results.predictive import trials_of

# The fewest points along each variable of a smooth, and the points for each edf.
_GRID = {1: (25, 3), 2: (10, 2), 3: (5, 1)}
_LARGEST_INTEGER = 2.0**62


@dataclass
class Group:
    """Variables and their coordinates, under names that netCDF accepts and that don't collide."""

    shape: tuple[int, ...]  # (chains, draws); empty for data
    reserved: tuple[str, ...] = ()
    variables: dict[str, Any] = field(default_factory=dict)
    coords: dict[str, Array] = field(default_factory=dict)

    def add(self, name: str, values: Array, *axes: tuple[str, Any]) -> None:
        """`values` has the draws on its first axis, if the group has draws."""
        name = self._free(name)
        self.variables[name] = None
        dims = [self._dimension(title, _coordinate(labels)) for title, labels in axes]
        shape = self.shape + tuple(len(labels) for _, labels in axes)
        self.variables[name] = ["chain", "draw"][: len(self.shape)] + dims, values.reshape(shape)

    def dataset(self) -> xr.Dataset:
        sample = dict(zip(("chain", "draw"), map(np.arange, self.shape), strict=False))
        attrs = {"inference_library": "countvi", "inference_library_version": __version__}
        return xr.Dataset(self.variables, sample | self.coords, attrs)

    def _dimension(self, title: str, labels: Array) -> str:
        if title in self.coords and np.array_equal(self.coords[title], labels):
            return title
        title = self._free(title, self.reserved)
        self.coords[title] = labels
        return title

    def _free(self, name: str, reserved: tuple[str, ...] = ()) -> str:
        name = name.replace("/", "_")
        while name in ("chain", "draw", "sample", *reserved, *self.variables, *self.coords):
            name += "_"
        return name


def parameters(fit: Fit, drawn: Draws, shape: tuple[int, int], groups: list[int]) -> Group:
    design, posterior = fit.design, fit.posterior
    layout, out = (
        design.layout,
        Group(shape, ("beta", "kappa", "sd", "corr", *["share"] * bool(posterior.share_names))),
    )
    out.add(
        "beta", drawn.dense[:, : layout.n_fixed] @ layout.to_beta.T, ("coef", design.coef_names)
    )
    if drawn.kappa is not None:
        out.add("kappa", drawn.kappa)
    if posterior.sd_names:
        out.add("sd", drawn.sd, ("component", posterior.sd_names))
    if posterior.pair_names:
        out.add("corr", drawn.corr, ("pair", posterior.pair_names))
    if posterior.share_names:
        out.add("share", drawn.share, ("field", posterior.share_names))
    _add_group_effects(out, design, drawn, groups)
    for curves in Curves.every(fit):
        _add_smooth(out, curves, drawn)
    if not design.smooths:
        _add_blocks(out, design, drawn)
    return out


def observed(name: str, rows: Rows, labels: Any) -> Group:
    out = Group(())
    out.add(name, _as_integers(rows.y), ("obs", labels))
    return out


def log_likelihood(
    name: str, posterior: Posterior, drawn: Draws, shape: tuple[int, int], rows: Rows, labels: Any
) -> Group:
    values, out = np.empty((len(drawn.dense), len(rows))), Group(shape)
    likelihood, trials = posterior.likelihood, trials_of(rows)
    for at, eta in linear_draws(drawn, rows):
        values[:, at] = likelihood.log_likelihood(rows.y[at], trials[at], eta, drawn.log_kappa)
    out.add(name, values, ("obs", labels))
    return out


def new_counts(
    name: str,
    posterior: Posterior,
    drawn: Draws,
    shape: tuple[int, int],
    rows: Rows,
    labels: Any,
    rng: np.random.Generator,
) -> Group:
    values, out = np.empty((len(drawn.dense), len(rows)), np.int64), Group(shape)
    likelihood, trials = posterior.likelihood, trials_of(rows)
    for at, eta in linear_draws(drawn, rows):
        values[:, at] = _as_integers(likelihood.sample(trials[at], eta, drawn.log_kappa, rng))
    out.add(name, values, ("obs", labels))
    return out


def container(groups: dict[str, Group]) -> Any:
    datasets: dict[str, Any] = {name: group.dataset() for name, group in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xr.DataTree.from_dict(datasets)


def _add_group_effects(out: Group, design: Design, drawn: Draws, kept: list[int]) -> None:
    for at in kept:
        grouping, factor = design.groupings[at], design.layout.groups[at]
        title = grouping.name if factor.dependence is None else interaction_name(grouping.by[::-1])
        labels = grouping.levels
        if isinstance(labels, pd.MultiIndex):  # of a series and a time
            labels = pd.Index(list(map(level_text, labels)))
        for name, row in _reported_effects(factor):
            values = np.einsum("d,jdn->jn", row, drawn.groups[at][..., : factor.n_levels])
            out.add(name, values, (title, labels))


def _reported_effects(factor: GroupEffects) -> list[tuple[str, Array]]:
    """Each as a combination of a level's internal effects. A curve's coefficients are left out."""
    if isinstance(factor.dependence, Graph):
        return [(factor.name, np.ones(2)), (f"{factor.name}[spatial]", np.array([0.0, 1.0]))]
    if factor.dependence is not None:
        return [(factor.name, np.ones(1))]
    plain = [each for each in factor.covariances if each.copies == 1]
    curves = np.zeros((0, sum(each.width for each in factor.covariances if each.copies > 1)))
    names = (name for each in plain for name in each.names)
    return list(zip(names, block_diag(*(each.basis for each in plain), curves), strict=True))


def n_curve_points(fit: Fit) -> int:
    return sum(len(each.chosen) * prod(map(len, _ticks(each))) for each in Curves.every(fit))


def _ticks(curves: Curves) -> list[Array]:
    return curves.ticks(curves.smooth.ranges, *_GRID[len(curves.axes)])


def _add_smooth(out: Group, curves: Curves, drawn: Draws) -> None:
    smooth, ticks = curves.smooth, _ticks(curves)
    grid = curves.grid(ticks)
    values = np.hstack([drawn.dense @ curves.matrix(curve, grid).T for curve in curves.chosen])
    axes: list[Any] = [] if smooth.by_levels is None else [(str(smooth.by), smooth.by_levels)]
    axes += [(axis.name, axis.shown(x)) for axis, x in zip(curves.axes, ticks, strict=True)]
    out.add(smooth.name, values, *axes)


def _add_blocks(out: Group, design: Design, drawn: Draws) -> None:
    """The coefficients of a Z that was given as a matrix."""
    start = design.layout.n_fixed
    for block in design.layout.blocks:
        values = drawn.dense[:, start : start + block.size] / block.unit
        out.add(block.name, values, (f"{block.name}_column", range(block.size)))
        start += block.size


def _as_integers(values: Array) -> Array:
    return np.minimum(values, _LARGEST_INTEGER).astype(np.int64)


def _coordinate(labels: Any) -> Array:
    """Numbers, dates (in UTC, if they had a zone) or text, which netCDF can hold."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if isinstance(index, pd.DatetimeIndex):
        naive = index if index.tz is None else index.tz_convert(None)
        # netCDF reads back as nanoseconds, which pandas 2.2 does not match with other units.
        in_range = pd.Timestamp.min < naive.min() and naive.max() < pd.Timestamp.max
        return (naive.as_unit("ns") if in_range else naive).to_numpy(copy=True)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufm":
        return index.to_numpy(copy=True)
    texts = list(map(str, index))  # but 1 and "1" must stay apart
    return np.array(texts if len(set(texts)) == len(texts) else list(map(repr, index)), object)
