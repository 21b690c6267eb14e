"""Figures, axes and labels, as every plot uses them."""

import textwrap
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from countvi.arrays import Array

PANEL = (4.2, 3.2)  # inches
COLOUR = "C0"
GREY = "0.45"
MOST_POINTS = 5_000
LINE = 28  # characters of a label that fit along the smallest panel
_LETTER = 0.65  # the width of a digit, as a share of the font's size
_MOST_PANELS = 64


def panels(
    count: int, ax: Any, size: tuple[float, float] = PANEL, remedy: str = ""
) -> tuple[Figure, list[Axes]]:
    """The user's axes, or a new figure of them."""
    if ax is None:
        if count > _MOST_PANELS:
            raise ValueError(
                f"This plot would have {count} panels. {remedy}, or pass {count} Axes as ax=."
            )
        return _new_panels(count, size)
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) < count or not all(isinstance(each, Axes) for each in axes):
        raise ValueError(f"This plot has {count} panel(s), so ax= needs that many matplotlib Axes.")
    return axes[0].figure.figure, axes[:count]


def plain(label: Any, width: int | None = None) -> str:
    """Text that matplotlib shows as it is, and not as mathematics or as a hidden legend entry."""
    text = (
        str(label)
        if width is None or len(str(label)) <= width
        else textwrap.fill(str(label), width)
    )
    return " " * text.startswith("_") + text.replace("$", r"\$")


def colours(count: int) -> list[Any]:
    cycle = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", [])
    if count <= len(cycle):
        return cycle[:count]
    return list(matplotlib.colormaps["viridis"](np.linspace(0, 0.95, count)))


class RoomyNumbers(ticker.MaxNLocator):
    """As many ticks as their labels have room for, at the size that the axis is drawn."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        for bins in range(6, 0, -1):
            self.set_params(nbins=bins, steps=[1, 2, 2.5, 5, 10])
            ticks = super().tick_values(vmin, vmax)
            step = ticks[1] - ticks[0]
            letters = max(len(f"{round(tick / step) * step:.7g}") for tick in ticks)
            if _room(self.axis) * step > (letters + 2) * abs(vmax - vmin):
                break
        return ticks


class RoomyDates(dates.AutoDateLocator):
    def __init__(self, zone: Any) -> None:
        super().__init__(zone, minticks=3, maxticks=7)

    def __call__(self) -> Any:
        ticks = super().__call__()  # type: ignore[no-untyped-call]
        return ticks[:: int(np.ceil(7 * len(ticks) / _room(self.axis)))]


def _room(axis: Any) -> float:
    """The width of the axis, in letters of its ticks."""
    size = FontProperties(size=matplotlib.rcParams["xtick.labelsize"]).get_size_in_points()
    return max(float(axis.axes.bbox.width * 72 / axis.figure.dpi / (_LETTER * size)), 1)


def label(side: Any, name: str, values: pd.Series) -> None:
    """Name an axis of values like these. Durations are drawn in days."""
    side.set_label_text(plain(name + " (days)" * (values.dtype.kind == "m"), LINE))
    if values.dtype.kind == "M":
        locator = RoomyDates(values.dt.tz)
        side.set_major_locator(locator)
        side.set_major_formatter(dates.ConciseDateFormatter(locator, values.dt.tz))


def legend(ax: Axes, lines: list[Any], levels: list[str], title: Any) -> None:
    """Beside the panel, clear of the lines."""
    style: Any = {"frameon": False, "fontsize": "small", "handlelength": 1.2}
    if ax.figure.figure.get_layout_engine():  # or nothing would make room for it
        style |= {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    ax.legend(lines, [plain(level, LINE) for level in levels], title=plain(title, LINE), **style)


def log_x(ax: Axes, low: float, high: float) -> None:
    """A log scale with plain numbers, and enough of them for this range."""
    close = high < 100 * low and low > 0.01 and high < 1e3
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if close else (1,), numticks=5))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def thinned(points: Array, most: int = MOST_POINTS) -> Array:
    """Positions of up to about `most` (axes, n) points: a fixed sample, ends and stragglers."""
    if points.shape[1] <= most:
        return np.arange(points.shape[1])
    side = int((most / 2) ** (1 / len(points)))
    shares = (points.T - points.min(1)) / np.maximum(np.ptp(points, axis=1), 1e-300)
    cells = (shares * side).astype(int) @ (side + 1) ** np.arange(len(points))
    sample = np.random.default_rng(0).choice(len(cells), most // 2, replace=False)
    lonely = np.unique(cells, return_index=True)[1]
    lonely = lonely[~np.isin(cells[lonely], cells[sample])]
    return np.unique(np.concatenate([sample, lonely, points.argmin(1), points.argmax(1)]))


def dots(ax: Axes, x: Any, y: Any, colour: Any = COLOUR) -> None:
    """Smaller and fainter, the more there are."""
    crowd = float(np.clip(np.sqrt(300 / max(len(x), 1)), 0.3, 1))
    ax.scatter(x, y, s=10 * crowd, color=colour, alpha=0.55 * crowd, linewidths=0)


def shrinkage(count: int) -> float:
    return min(1, max(3 / _columns(count), 0.65))


def _columns(count: int) -> int:
    return int(np.ceil(np.sqrt(count))) if count > 3 else count


def _new_panels(count: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    from matplotlib import pyplot

    columns, shrink = _columns(count), shrinkage(count)
    rows = -(-count // columns)
    inches = (size[0] * columns * shrink, size[1] * rows * shrink)
    figure = pyplot.figure(figsize=inches, layout="constrained")
    axes = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.xaxis.set_major_locator(RoomyNumbers())
    return figure, axes
