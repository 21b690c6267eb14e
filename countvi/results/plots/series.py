"""Draws what runs along an axis for many levels: paths in time, and random curves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from countvi.arrays import Array
from countvi.results.curves.bands import View
from countvi.results.curves.curves import level_text
from countvi.results.curves.random_curves import LevelCurves
from countvi.results.diagnostics.autocorrelation import Autocorrelation, Timeline
from countvi.results.plots import canvas
from countvi.results.plots.canvas import COLOUR, GREY, plain
from countvi.terms.structured.series import TimeEffect

_MOST_BANDS, _MOST_NAMED, _MOST_LINES = 4, 10, 300
_LONG_GAP = 10  # in typical gaps: a line across it would hide how little is known there


def draw_paths(ax: Axes, term: TimeEffect, table: pd.DataFrame) -> None:
    series, steps = term.dependence.series, term.dependence.steps
    times = term.clock.index(steps)
    is_duration, count = isinstance(times, pd.TimedeltaIndex), int(series[-1]) + 1
    x = times / pd.Timedelta(days=1) if is_duration else times  # type: ignore[operator]
    gaps, values = np.diff(steps), table[["mean", "lower", "upper"]].to_numpy()
    breaks = np.flatnonzero(gaps > _LONG_GAP * np.median(gaps[np.diff(series) == 0])) + 1
    lines = []
    for code, style in _styles(count):
        own = np.arange(*series.searchsorted([code, code + 1]))
        for at in np.split(own, own.searchsorted(breaks[np.isin(breaks, own[1:])])):
            (line,) = ax.plot(x[at], values[at, 0], marker="." * (len(at) == 1), **style)
            if count <= _MOST_BANDS:
                shade: Any = {
                    "color": style["color"],
                    "alpha": 0.2,
                    "linewidth": 2 * (len(at) == 1),
                }
                ax.fill_between(x[at], values[at, 1], values[at, 2], **shade)
        lines.append(line)
    ax.axhline(0, color=GREY, linewidth=0.6, linestyle=":")
    canvas.label(ax.xaxis, term.by[0].name, pd.Series(times[:1]))
    ax.set_ylabel(plain(term.name + ", with 95% interval" * (count <= _MOST_BANDS), canvas.LINE))
    if term.series_levels:
        _key(ax, lines, term.by[1].name, term.series_levels.index)


def draw_level_curves(ax: Axes, curves: LevelCurves, view: View, x: Any, ticks: Array) -> None:
    """Each level's mean curve, over the stretch where it has rows if those are known."""
    levels, spans, lines = curves.grouping.levels, curves.spans(), []
    styles = dict(_styles(len(levels)))
    means = curves.means(view, curves.common.grid([ticks]), np.array(list(styles)))
    for (code, style), mean in zip(styles.items(), means, strict=True):
        low, high = ticks.searchsorted(spans[code])
        at = slice(max(low - 1, 0), high + 1)
        y = view.on_scale(curves.common, mean[at])
        lines += ax.plot(x[at], y, zorder=1, **style)
    _key(ax, lines, curves.group_name, levels)


def draw_autocorrelation(ax: Axes, found: dict[str, Autocorrelation], timeline: Timeline) -> None:
    for at, (name, each) in enumerate(found.items()):
        unit, reach = np.gcd.reduce(each.lags.astype(int)), 1.96 / np.sqrt(each.pairs)
        if not at:
            band: Any = {"color": "0.88", "linewidth": 0, "label": "95% pointwise band"}
            ax.bar(each.lags, 2 * reach, unit, -reach, **band)
        x, colour = each.lags + 0.3 * unit * at, (COLOUR, "C3")[at]
        ax.vlines(x, 0, each.values, color=colour, linewidth=0.8)
        ax.plot(x, each.values, "o", color=colour, markersize=2.5, label=plain(name, canvas.LINE))
    ax.axhline(0, color=GREY, linewidth=0.8)
    steps = f", in steps of {timeline.step}" * (timeline.step != "1")
    ax.set(xlabel=plain(f"lag in {timeline.name}{steps}", 36), ylabel="correlation")
    ax.use_sticky_edges = False
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.05 * (high - low), high + 0.4 * (high - low))  # room for the legend
    if found:
        ax.legend(frameon=False, fontsize="small", loc="upper right")


def _styles(count: int) -> list[tuple[int, dict[str, Any]]]:
    """The levels that are drawn: a few in their own colours, or many that are faint."""
    if count <= _MOST_NAMED:
        return [(at, {"color": c, "linewidth": 1}) for at, c in enumerate(canvas.colours(count))]
    shown = np.linspace(0, count - 1, min(count, _MOST_LINES)).round().astype(int).tolist()
    style = {"color": COLOUR, "linewidth": 0.6, "alpha": min(2.5 / len(shown) ** 0.5, 0.6)}
    return [(at, style) for at in shown]


def _key(ax: Axes, lines: list[Any], name: str, levels: pd.Index) -> None:
    if len(levels) <= _MOST_NAMED:
        canvas.legend(ax, lines, [level_text(level) for level in levels], name)
        return
    some = f"{len(lines)} of " * (len(lines) < len(levels))
    ax.set_title(plain(f"{some}{len(levels):,} levels of {name}", canvas.LINE), fontsize="medium")
