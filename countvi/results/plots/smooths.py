"""Draws smooths: curves with bands, and surfaces as maps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from countvi.arrays import Array
from countvi.design import Curve
from countvi.results.arguments import check_choice, check_flag, chosen_names, tails
from countvi.results.counts import mean_of
from countvi.results.curves import Term
from countvi.results.diagnostics.holdout import mean_alpha
from countvi.results.fit import Fit
from countvi.results.plots import canvas
from countvi.results.plots.canvas import plain
from countvi.results.smooths import band_of

_POINTS = {1: 200, 2: 60}
_MOST_TOGETHER = 6
_MOST_IN_LEGEND = 12
_MOST_RUG = 1_000
_TOO_FAR = 0.1  # from the nearest row, as a share of a map's longer side
_SPACINGS = 4  # or, where rows are sparse, in typical distances between neighbours
_LONGEST_MAP = 4


def plot_smooths(
    fit: Fit,
    terms: str | Sequence[str] | None,
    which: str,
    alpha: float,
    rug: bool,
    residuals: bool,
    together: bool | None,
    ax: Any,
) -> Figure:
    check_choice("which", which, ("linear", "mean"))
    check_flag("rug", rug)
    check_flag("residuals", residuals)
    if together is not None:
        check_flag("together", together)
    tails(alpha)
    known = [smooth.name for smooth in fit.design.smooths]
    chosen = [Term.named(fit.design, name) for name in chosen_names(terms, known, "smooths")]
    if residuals:
        fit.own_rows("Leave out residuals=True.")
    plot = SmoothPlot(fit, which == "mean", alpha, rug and fit.has_rows, residuals)
    return plot.draw(chosen, together, ax)


@dataclass(frozen=True)
class SmoothPlot:
    fit: Fit
    on_response: bool
    alpha: float
    rug: bool
    residuals: bool

    def draw(self, terms: list[Term], together: bool | None, ax: Any) -> Figure:
        split = [_split(term, together) for term in terms]
        figure, axes = canvas.panels(sum(map(len, split)), ax)
        for term, parts in zip(terms, split, strict=True):
            own, axes = axes[: len(parts)], axes[len(parts) :]
            if term.smooth.kind == "surface":
                self._maps(term, own)
                continue
            for part, each in zip(parts, own, strict=True):
                self._curves(part, each)
            if len(own) > 1 and ax is None:
                _share_limits(own)
        return figure

    def _curves(self, term: Term, ax: Axes) -> None:
        smooth, lines = term.smooth, []
        colours = canvas.colours(len(term.curves))
        for curve, colour in zip(term.curves, colours, strict=True):
            grid = term.grid(curve.ranges, _POINTS[1])
            band = band_of(self.fit, term, curve, grid, self.on_response, self.alpha)
            x = smooth.to_axis(grid[0])
            shade = {"color": colour, "alpha": 0.2 * min(1, 4 / len(colours)), "linewidth": 0}
            ax.fill_between(x, band["lower"], band["upper"], **shade)
            lines += ax.plot(x, band["mean"], color=colour, label=plain(curve.name))
            if self.rug or self.residuals:
                self._rows(term, curve, ax, colour if len(colours) > 1 else canvas.GREY)
        if term.is_varying or not self.on_response:
            ax.axhline(int(self.on_response), color=canvas.GREY, linewidth=0.6, linestyle=":")
        ax.set(xlabel=plain(smooth.variables[0]), ylabel=self._quantity(term))
        if 1 < len(lines) <= _MOST_IN_LEGEND:
            levels = [plain(curve.level) for curve in term.curves]
            style: Any = {"frameon": False, "fontsize": "small", "ncols": 1 + len(lines) // 4}
            ax.legend(lines, levels, title=plain(smooth.by), handlelength=1.2, **style)
        elif len(lines) == 1:
            _title(ax, term, term.curves[0])
        if smooth.is_date():
            _date_axis(ax.xaxis, smooth.zones[0])

    def _rows(self, term: Term, curve: Curve, ax: Axes, colour: Any) -> None:
        at, places = self._places(term, curve)
        x = term.smooth.to_axis(places[0])
        if self.rug:
            marks = x[canvas.some(len(x), _MOST_RUG)]
            style: Any = {"color": colour, "alpha": 0.5, "markersize": 7, "markeredgewidth": 0.6}
            ax.plot(
                marks, np.full(len(marks), 0.015), "|", transform=ax.get_xaxis_transform(), **style
            )
        # At a multiplier near zero a row says nothing about a varying coefficient.
        if self.residuals and not term.is_varying:
            canvas.dots(ax, x, self._partial_residuals(term, curve, at, places), colour)

    def _partial_residuals(self, term: Term, curve: Curve, at: Array, places: Array) -> Array:
        """Working residuals are scaled by their precision, or rows of tiny mean would swamp all."""
        posterior, rows = self.fit.posterior, self.fit.own_rows().rows[at]
        own = term.matrix(curve, places, self.on_response) @ posterior.dense_moments()[0]
        fitted = np.maximum(mean_of(posterior.linear_mean(rows)), 1e-100)
        if self.on_response:
            return mean_of(own) * rows.y / fitted
        scale = np.sqrt(fitted / (1 + mean_alpha(posterior) * fitted))
        return own + (rows.y / fitted - 1) * scale / scale.mean()

    def _places(
        self, term: Term, curve: Curve, most: int = canvas.MOST_POINTS
    ) -> tuple[Array, Array]:
        """Positions of the curve's own rows, and their values of its variables."""
        smooth = term.smooth
        values = self.fit.training.smooth_values[smooth.name]
        at = np.arange(len(values[0]))
        if smooth.by_levels is not None:
            at = at[values[-1] == smooth.curves.index(curve)]
        at = at[canvas.some(len(at), most)]
        places = np.array([column[at] for column in values[: len(smooth.variables)]])
        if smooth.period is not None:
            start = smooth.ranges[0][0]
            places = start + (places - start) % smooth.period
        return at, places

    def _maps(self, term: Term, axes: list[Axes]) -> None:
        """All levels share one colour scale."""
        smooth, side = term.smooth, _POINTS[2]
        grid = term.grid(smooth.ranges, side)
        x, y = (smooth.to_axis(np.unique(grid[axis]), axis) for axis in range(2))
        heights = np.ma.stack([self._heights(term, curve, grid) for curve in term.curves])
        reach = np.abs(heights).max()
        ends = (heights.min(), heights.max()) if self.on_response else (-reach, reach)
        levels = ticker.MaxNLocator(14).tick_values(*ends)
        spans = np.ptp(smooth.ranges, axis=1)
        for curve, height, ax in zip(term.curves, heights, axes, strict=True):
            palette, z = "viridis" if self.on_response else "RdBu_r", height.reshape(side, side).T
            filled = ax.contourf(x, y, z, levels, cmap=palette)
            ax.contour(x, y, z, levels, colors="black", linewidths=0.3, alpha=0.4)
            bar = ax.inset_axes((1.03, 0, 0.04, 1))
            ax.figure.colorbar(filled, bar, label=self._quantity(term))
            if self.rug:
                places = self._places(term, curve, _MOST_RUG)[1]
                east, north = map(smooth.to_axis, places, range(2))
                ax.scatter(east, north, s=1.5, c="black", alpha=0.6, linewidths=0)
            ax.set(xlabel=plain(smooth.variables[0]), ylabel=plain(smooth.variables[1]))
            ax.set_aspect("equal" if spans.max() <= _LONGEST_MAP * spans.min() else "auto")
            _title(ax, term, curve)
            for axis, zone in zip((ax.xaxis, ax.yaxis), smooth.zones, strict=True):
                if zone is not None:
                    _date_axis(axis, zone)

    def _heights(self, term: Term, curve: Curve, grid: Array) -> Array:
        """Masked far from the data, where a surface is only extrapolation."""
        mean = term.matrix(curve, grid, self.on_response) @ self.fit.posterior.dense_moments()[0]
        far = np.zeros(len(mean), bool)
        if self.fit.has_rows:
            tree = KDTree(np.unique(self._places(term, curve)[1].T, axis=0))
            spacing = np.median(tree.query(tree.data, [2])[0])
            reach = max(_TOO_FAR * np.ptp(grid, axis=1).max(), _SPACINGS * spacing)
            far = tree.query(grid.T)[0] > reach
        return np.ma.masked_array(mean_of(mean) if self.on_response else mean, far)

    def _quantity(self, term: Term) -> str:
        design = term.design
        if not self.on_response:
            return plain(term.smooth.name)
        if term.is_varying:
            return plain(f"rate ratio per unit of {term.smooth.by}")
        has_offset = design.offsets or design.reader.extras.keys() - {"weights"}
        return plain(f"mean {design.response}" + " per unit exposure" * bool(has_offset))


def _split(term: Term, together: bool | None) -> list[Term]:
    """What each of a term's panels shows."""
    if together is None:
        together = not _MOST_TOGETHER < len(term.curves) <= 30
    if together and term.smooth.kind != "surface":
        return [term]
    return [replace(term, curves=(curve,)) for curve in term.curves]


def _title(ax: Axes, term: Term, curve: Curve) -> None:
    if term.smooth.by_levels is not None:
        ax.set_title(plain(f"{term.smooth.by} = {curve.level}"), fontsize="medium")


def _date_axis(axis: Any, zone: str | None) -> None:
    zone_info = axis.get_units() if zone else None
    locator = dates.AutoDateLocator(zone_info, minticks=3, maxticks=7)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator, zone_info))


def _share_limits(axes: list[Axes]) -> None:
    xs, ys = np.array([ax.get_xlim() for ax in axes]), np.array([ax.get_ylim() for ax in axes])
    for ax in axes:
        ax.set_xlim(xs.min(), xs.max())
        ax.set_ylim(ys.min(), ys.max())
