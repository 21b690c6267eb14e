"""Means and their comparisons: points with intervals, or curves with bands."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from countvi.results.curves.curves import level_text
from countvi.results.plots import canvas
from countvi.results.plots.canvas import plain

_FEWEST_ON_A_CURVE = 7
_MOST_IN_A_LEGEND = 12
_MOST_NAMED = 60
_ROW = 0.22  # inches


def plot_estimates(table: pd.DataFrame, title: str, scale: str | None, ax: Any) -> Figure:
    """The axis is the first label that is a number with many values, or else that varies."""
    labels = [table.index.get_level_values(at) for at in range(table.index.nlevels)]
    long = [x.dtype.kind in "iufMm" and x.nunique() >= _FEWEST_ON_A_CURVE for x in labels]
    along = labels.pop(int(np.argmax(long if any(long) else [x.nunique() > 1 for x in labels])))
    names = [", ".join(map(_text, row)) for row in zip(*labels, strict=True)] or [""] * len(table)
    codes, series = pd.factorize(np.array(names, object))
    places, ticks = pd.factorize(along)
    height = min(1.2 + _ROW * len(ticks) * len(series) ** 0.6, 12)
    size = (6.0, canvas.PANEL[1] if any(long) else max(height, 2))
    figure, (ax,) = canvas.panels(1, ax, size)
    for code, colour in enumerate(canvas.colours(len(series))):
        own, style = codes == code, {"color": colour, "label": plain(series[code])}
        if any(long):
            _curve(ax, along[own], table[own], style)
        else:
            y = places[own] + 0.6 * (code - (len(series) - 1) / 2) / len(series)
            _intervals(ax, y, table[own], style)
    axis = ax.yaxis if any(long) else ax.xaxis
    axis.set_label_text(plain(title, 40 if any(long) else 60))
    (ax.xaxis if any(long) else ax.yaxis).set_label_text(plain(along.name or ""))
    if not any(long):
        shown = np.arange(0, len(ticks), -(-len(ticks) // _MOST_NAMED))
        ax.set_yticks(shown, [plain(_text(ticks[at]), canvas.LINE) for at in shown])
        ax.set_ylim(len(ticks) - 0.5, -0.5)
    is_ratio = scale not in (None, "difference")
    if scale is not None:
        line = ax.axhline if any(long) else ax.axvline
        line(float(is_ratio), color=canvas.GREY, linewidth=0.8, linestyle="--", zorder=0)
    ends = table.to_numpy()[np.isfinite(table.to_numpy())]
    if is_ratio and len(ends) and 0 < 10 * min(ends.min(), 1) < max(ends.max(), 1):
        (ax.set_yscale if any(long) else ax.set_xscale)("log")
        wide = ends.max() > 300 * ends.min()
        axis.set_major_locator(ticker.LogLocator(subs=(1,) if wide else (1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    if labels and len(series) <= _MOST_IN_A_LEGEND:
        heading = plain(", ".join(str(x.name) for x in labels), canvas.LINE)
        ax.legend(title=heading, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _curve(ax: Axes, x: Any, table: pd.DataFrame, style: dict[str, Any]) -> None:
    x, table = x.sort_values(), table.iloc[x.argsort()]
    if x.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := canvas.RoomyDates(x.tz))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=x.tz))  # type: ignore[no-untyped-call]
    x = x / pd.Timedelta(days=1) if x.dtype.kind == "m" else x
    ax.fill_between(x, table["lower"], table["upper"], color=style["color"], alpha=0.2, linewidth=0)
    ax.plot(x, table["estimate"], **style)


def _intervals(ax: Axes, y: Any, table: pd.DataFrame, style: dict[str, Any]) -> None:
    ax.hlines(y, table["lower"], table["upper"], color=style["color"])
    ax.plot(table["estimate"], y, "o", markersize=4, **style)
    for place in y[table["estimate"].isna().to_numpy()]:
        where = ax.get_yaxis_transform()
        ax.text(0.02, place, "not estimable", color=style["color"], va="center", transform=where)


def _text(label: Any) -> str:
    return f"{label:.6g}" if isinstance(label, float) else level_text(label)
