"""Draws smooths and their differences: curves with bands, and surfaces as maps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from countvi.arrays import Array
from countvi.design import Curve
from countvi.results.arguments import check_flag, chosen_names
from countvi.results.curves.axes import Axis
from countvi.results.curves.bands import Combination, View, difference
from countvi.results.curves.curves import Curves, level_text
from countvi.results.curves.random_curves import LevelCurves
from countvi.results.diagnostics.holdout import typical_log_kappa
from countvi.results.fit import Fit
from countvi.results.plots import canvas
from countvi.results.plots.canvas import plain
from countvi.results.plots.series import draw_level_curves
from countvi.results.prediction import fitted_predictors
from countvi.results.predictive import trials_of

_LINE, _MAP = (200, 8), (60, 4)  # the fewest points along a variable, and the points for each edf
_MOST_TOGETHER, _MOST_APART = 6, 30
_MOST_IN_LEGEND = 12
_MOST_RUG = 1_000
_TOO_FAR = 0.1  # from the nearest row, as a share of a map's longer side
_SPACINGS = 4  # or, where rows are sparse, in typical distances between neighbours
_LONGEST_MAP = 4
_SLICES = 3
_STEP = 1e-6
_OF_PARTS = {
    "zi": "probability of an extra zero",
    "hurdle": "probability of a zero",
    "dispersion": "κ",
}


def plot_smooths(
    fit: Fit,
    terms: str | Sequence[str] | None,
    view: View,
    rug: bool,
    residuals: bool,
    together: bool | None,
    ax: Any,
) -> Figure:
    check_flag("rug", rug)
    check_flag("residuals", residuals)
    if together is not None:
        check_flag("together", together)
    random = LevelCurves.every(fit)
    names = chosen_names(terms, [*(s.name for s in fit.design.smooths), *random], "smooths")
    chosen = [random[n].common if str(n) in random else Curves.named(fit, n) for n in names]
    if residuals:
        fit.own_rows("Leave out residuals=True.")
    for curves in chosen:
        view.combination(curves, curves.chosen[0])  # a refusal should leave no figure behind
    plot = SmoothPlot(fit, view, rug and fit.has_rows, residuals and not view.derivative)
    split = [_split(curves, together) for curves in chosen]
    remedy = f"Name fewer in terms=, such as {chosen[0].chosen[0].name!r}"
    figure, axes = canvas.panels(sum(map(len, split)), ax, remedy=remedy)
    for curves, parts in zip(chosen, split, strict=True):
        own, axes = axes[: len(parts)], axes[len(parts) :]
        if str(curves) in random:
            plot.level_curves(random[str(curves)], own[0])
            continue
        if len(curves.axes) > 1:
            maps = [(view.combination(curves, curve), [curve]) for curve in curves.chosen]
            plot.maps(curves, maps, own, plot.quantity(curves))
            continue
        for part, each in zip(parts, own, strict=True):
            plot.curves(part, each)
        if len(own) > 1 and ax is None:
            _share_limits(own)
    return figure


def plot_smooth_difference(
    fit: Fit, term: str, level: Any, reference: Any, view: View, rug: bool, ax: Any
) -> Figure:
    check_flag("rug", rug)
    view = replace(view, of_difference=True)
    curves, plot = Curves.named(fit, term), SmoothPlot(fit, view, rug and fit.has_rows, False)
    combination, shared = difference(curves, level, reference)
    pair = [curves.curve_of(level), curves.curve_of(reference)]
    figure, axes = canvas.panels(_n_slices(curves), ax)
    ax = axes[0]
    ratio = fit.posterior.likelihood.ratio_name(curves.smooth.part)
    scale = ratio.removesuffix(" ratio").replace("rate", "mean")
    label = ratio if view.which == "mean" else f"difference in log {scale}"
    if len(curves.axes) > 1:
        plot.maps(curves, [(combination, pair)], axes, label)
    else:
        plot.line(curves, combination, shared, ax, canvas.COLOUR)
        for curve in pair * plot.rug:
            x = plot.places(curves, curve)[1][0]
            inside = (shared[0, 0] <= x) & (x <= shared[0, 1]) | bool(curves.smooth.period)
            _rug(ax, curves.axes[0], x[inside], canvas.GREY)
        _no_effect(ax, view)
        ax.set_ylabel(label)
        _title(ax, curves, pair)
    return figure


@dataclass(frozen=True)
class SmoothPlot:
    fit: Fit
    view: View
    rug: bool
    residuals: bool

    def curves(self, curves: Curves, ax: Axes) -> None:
        colours, lines = canvas.colours(len(curves.chosen)), []
        for curve, colour in zip(curves.chosen, colours, strict=True):
            combination = self.view.combination(curves, curve)
            grid, mean, line = self.line(
                curves, combination, curve.ranges, ax, colour, len(colours)
            )
            line.set_label(plain(curve.name))
            lines.append(line)
            colour = colour if len(colours) > 1 else canvas.GREY
            if self.rug:
                _rug(ax, curves.axes[0], self.places(curves, curve)[1][0], colour)
            # At a multiplier near zero a row says nothing about a varying coefficient. Nor has a
            # row a residual of its own for the zeros or for κ.
            if self.residuals and not curves.is_varying and not curves.smooth.part:
                at, (x,) = self.places(curves, curve)
                y = self._partial_residuals(at, np.interp(x, grid, mean))
                x, y = x[~np.isnan(y)], y[~np.isnan(y)]
                kept = canvas.thinned(np.array([x, y]))
                canvas.dots(ax, _shown(curves.axes[0], x[kept]), y[kept], colour)
        if curves.is_varying or self.view.which == "linear" or self.view.reference is not None:
            _no_effect(ax, self.view)
        ax.set_ylabel(self.quantity(curves))
        if len(lines) == 1:
            _title(ax, curves, curves.chosen)
        else:
            _key(ax, curves, lines)

    def level_curves(self, curves: LevelCurves, ax: Axes) -> None:
        """Each level's curve over the common one, which alone has its band."""
        common, (curve,) = curves.common, curves.common.chosen
        combination = self.view.combination(common, curve)
        ticks = self.line(common, combination, curve.ranges, ax, "black")[0]
        draw_level_curves(ax, curves, self.view, _shown(common.axes[0], ticks), ticks)
        ax.set_ylabel(self.quantity(common))

    def line(
        self,
        curves: Curves,
        combination: Combination,
        ranges: Any,
        ax: Axes,
        colour: Any,
        among: int = 1,
    ) -> tuple[Array, Array, Any]:
        ticks = curves.ticks(ranges, *_LINE)
        band = self.view.band(curves, combination, curves.grid(ticks))
        x, shade = _shown(curves.axes[0], ticks[0]), 0.2 * min(1, 4 / among)
        ax.fill_between(x, band["lower"], band["upper"], color=colour, alpha=shade, linewidth=0)
        (line,) = ax.plot(x, band["mean"], color=colour)
        _label(ax.xaxis, curves.axes[0])
        return ticks[0], band["mean"], line

    def maps(
        self,
        curves: Curves,
        maps: list[tuple[Combination, list[Curve]]],
        axes: list[Axes],
        quantity: str,
    ) -> None:
        """Each map is of a combination, where its curves have data. All share one colour scale."""
        ticks, on_response = curves.ticks(curves.smooth.ranges, *_MAP), self.view.which == "mean"
        x, y = map(_shown, curves.axes[:2], ticks)
        ticks[2:] = [self._slices(curves) for _ in ticks[2:]]
        each = [np.ma.atleast_3d(self._heights(curves, ticks, *own)) for own in maps]
        heights = np.ma.concatenate(each, axis=2).transpose(2, 0, 1)
        shown = product((own for _, own in maps), ticks[2] if len(ticks) > 2 else [None])
        reach = np.abs(heights).max()
        ends = (heights.min(), heights.max()) if on_response else (-reach, reach)
        levels = ticker.MaxNLocator(14).tick_values(*ends)
        spans = np.ptp(curves.smooth.ranges, axis=1)
        as_given = all(axis.variable.expression.is_column for axis in curves.axes)
        as_given &= curves.smooth.kind == "surface"
        for (own, third), height, ax in zip(shown, heights, axes, strict=True):
            filled = ax.contourf(
                x, y, height.T, levels, cmap="viridis" if on_response else "RdBu_r"
            )
            ax.contour(x, y, height.T, levels, colors="black", linewidths=0.3, alpha=0.4)
            ax.figure.colorbar(filled, ax.inset_axes((1.03, 0, 0.04, 1)), label=quantity)
            for curve in own * self.rug:
                places = self.places(curves, curve)[1]
                if third is not None:  # each row is marked on the nearest slice
                    nearest = np.abs(places[2] - ticks[2][:, None]).argmin(0)
                    places = places[:2, ticks[2][nearest] == third]
                east, north = map(
                    _shown, curves.axes[:2], places[:, canvas.thinned(places, _MOST_RUG)]
                )
                ax.scatter(east, north, s=1.5, c="black", alpha=0.6, linewidths=0)
            equal = as_given and spans.max() <= _LONGEST_MAP * spans.min()
            ax.set_aspect("equal" if equal else "auto")
            _title(ax, curves, own)
            if third is not None:
                _add_slice_to_title(ax, curves.axes[2], third)
            _label(ax.xaxis, curves.axes[0])
            _label(ax.yaxis, curves.axes[1])

    def places(self, curves: Curves, curve: Curve) -> tuple[Array, Array]:
        """Positions of the curve's own rows, and their values of its variables."""
        smooth = curves.smooth
        values = self.fit.training.smooth_values[smooth.name]
        at = np.arange(len(values[0]))
        if smooth.by_levels is not None:
            at = at[values[-1] == smooth.code_of(curve)]
        places = np.array([column[at] for column in values[: len(smooth.variables)]])
        for x, (start, _), period in zip(places, smooth.ranges, smooth.periods, strict=True):
            x[:] = x if period is None else start + (x - start) % period
        return at, places

    def quantity(self, curves: Curves) -> str:
        design, view, name = self.fit.design, self.view, curves.smooth.name
        if view.which == "linear":
            centred = name + ", less its reference" * (view.reference is not None)
            return plain(f"slope of {name}" if view.derivative else centred, canvas.LINE)
        likelihood, part = self.fit.posterior.likelihood, curves.smooth.part
        if view.is_ratio(curves):
            unit = f" per unit of {curves.smooth.by}" * curves.is_varying
            return plain(likelihood.ratio_name(part) + unit, canvas.LINE)
        if part:
            return _OF_PARTS[likelihood.parts[part]]
        has_offset = design.offsets or design.reader.extras.keys() - {"weights"}
        mean = f"mean {design.response}" + " per unit exposure" * bool(has_offset)
        mean = f"proportion of {design.response}" if likelihood.family.has_trials else mean
        is_conditional = bool(likelihood.zeros or likelihood.truncated)
        return plain("conditional " * is_conditional + mean, canvas.LINE)

    def _partial_residuals(self, at: Array, curve: Array) -> Array:
        """Working residuals are scaled by their precision, or rows of tiny mean would swamp all.
        Where zeros have a model of their own, they get NaN."""
        posterior, rows = self.fit.posterior, self.fit.own_rows().rows[at]
        likelihood, y, trials = posterior.likelihood, rows.y, trials_of(rows)
        if likelihood.zeros:
            likelihood, y = replace(likelihood, zeros=None, truncated=True), np.where(y, y, np.nan)
        predictors, log_kappa = fitted_predictors(self.fit)[:, at], typical_log_kappa(posterior)
        fitted = np.maximum(likelihood.expected_count(trials, predictors, log_kappa), 1e-100)
        if self.view.which == "mean":
            return np.asarray(curve * y / fitted)
        sd = np.sqrt(np.maximum(likelihood.variance(trials, predictors, log_kappa), 1e-100))
        predictors[0] += _STEP
        slope = (likelihood.expected_count(trials, predictors, log_kappa) - fitted) / _STEP
        return np.asarray(curve + (y - fitted) / sd / (slope / sd).mean())

    def _slices(self, curves: Curves) -> Array:
        """Where a third variable is cut: at quantiles of its distinct values, or of its range."""
        shares, (low, high) = (np.arange(_SLICES) + 0.5) / _SLICES, curves.axes[2].span
        if not self.fit.has_rows:
            return low + shares * (high - low)
        values = np.hstack([self.places(curves, curve)[1][2] for curve in curves.chosen])
        return np.quantile(np.unique(values), shares, method="nearest")

    def _heights(
        self, curves: Curves, ticks: list[Array], combination: Combination, own: list[Curve]
    ) -> Array:
        """Masked far from the data, where a surface is only extrapolation."""
        mean = self.view.band(curves, combination, curves.grid(ticks))["mean"]
        spans = np.ptp([axis.span for axis in curves.axes], axis=1)
        if curves.smooth.kind == "surface":  # its variables share their units
            spans[:] = spans.max()
        spans[2:] *= 1 / (2 * _SLICES * _TOO_FAR)  # a slice stands for the rows around it
        grid = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1) / spans
        far = np.zeros(grid.shape[:-1], bool)
        for curve in own * self.fit.has_rows:
            places = self.places(curves, curve)[1]
            tree = KDTree(np.unique(places[:, canvas.thinned(places)].T / spans, axis=0))
            spacing = np.median(tree.query(tree.data, [2])[0])
            reach = max(_TOO_FAR, _SPACINGS * spacing)
            far |= tree.query(grid)[0] > reach
        return np.ma.masked_array(mean.reshape(far.shape), far & ~far.all())


def _split(curves: Curves, together: bool | None) -> list[Curves]:
    """What each of a smooth's panels shows."""
    if together is None:
        together = not _MOST_TOGETHER < len(curves.chosen) <= _MOST_APART
    if together and len(curves.axes) == 1:
        return [curves]
    return [replace(curves, chosen=(c,)) for c in curves.chosen for _ in range(_n_slices(curves))]


def _n_slices(curves: Curves) -> int:
    return _SLICES if len(curves.axes) > 2 else 1


def _add_slice_to_title(ax: Axes, axis: Axis, number: float) -> None:
    value = axis.shown(np.array([number])).iloc[0]
    text = f"{axis.name} = {f'{value:.4g}' if isinstance(value, float) else level_text(value)}"
    ax.set_title(f"{ax.get_title()}\n{plain(text, canvas.LINE)}".lstrip("\n"), fontsize="medium")


def _shown(axis: Axis, numbers: Array) -> Any:
    """matplotlib has no axis for durations, so those are in days."""
    values = axis.shown(numbers)
    if values.dtype.kind == "m":
        return (values / pd.Timedelta(days=1)).to_numpy()
    return pd.DatetimeIndex(values) if values.dtype.kind == "M" else values.to_numpy()


def _label(side: Any, axis: Axis) -> None:
    canvas.label(side, axis.name, axis.shown(np.array(axis.span)))


def _rug(ax: Axes, axis: Axis, numbers: Array, colour: Any) -> None:
    marks = _shown(axis, numbers[canvas.thinned(numbers[None], _MOST_RUG)])
    style: Any = {"color": colour, "alpha": 0.5, "markersize": 7, "markeredgewidth": 0.6}
    ax.plot(marks, np.full(len(marks), 0.015), "|", transform=ax.get_xaxis_transform(), **style)


def _no_effect(ax: Axes, view: View) -> None:
    ax.axhline(int(view.which == "mean"), color=canvas.GREY, linewidth=0.6, linestyle=":")


def _key(ax: Axes, curves: Curves, lines: list[Any]) -> None:
    """A legend beside the panel, clear of the curves; for many levels, a bar of their colours."""
    title = plain(curves.smooth.by, canvas.LINE)
    levels = [plain(level_text(curve.level), canvas.LINE) for curve in curves.chosen]
    if len(lines) <= _MOST_IN_LEGEND:
        canvas.legend(ax, lines, [level_text(c.level) for c in curves.chosen], curves.smooth.by)
        return
    norm = BoundaryNorm(np.arange(len(lines) + 1) - 0.5, len(lines))
    shades = ScalarMappable(norm, ListedColormap([line.get_color() for line in lines]))
    bar = ax.figure.colorbar(shades, ax.inset_axes((1.03, 0, 0.04, 1)), label=title)
    named = np.linspace(0, len(lines) - 1, 8).round().astype(int).tolist()
    bar.set_ticks(named, labels=[levels[at] for at in named], fontsize="small")
    bar.minorticks_off()


def _title(ax: Axes, curves: Curves, shown: Sequence[Curve]) -> None:
    if curves.smooth.by_levels is not None:
        levels = " against ".join(level_text(curve.level) for curve in shown)
        ax.set_title(plain(f"{curves.smooth.by} = {levels}", canvas.LINE), fontsize="medium")


def _share_limits(axes: list[Axes]) -> None:
    xs, ys = np.array([ax.get_xlim() for ax in axes]), np.array([ax.get_ylim() for ax in axes])
    for ax in axes:
        ax.set_xlim(xs.min(), xs.max())
        ax.set_ylim(ys.min(), ys.max())
