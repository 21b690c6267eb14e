"""Figures, axes and labels, as every plot uses them."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

PANEL = (4.2, 3.2)  # inches
COLOUR = "C0"
GREY = "0.45"
MOST_POINTS = 5_000
_MOST_PANELS = 64


def panels(
    count: int, ax: Any, size: tuple[float, float] = PANEL, most_columns: int = 3
) -> tuple[Figure, list[Axes]]:
    """The user's axes, or a new figure of them."""
    if ax is None:
        return _new_panels(count, size, most_columns)
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) < count or not all(isinstance(each, Axes) for each in axes):
        raise ValueError(f"This plot has {count} panel(s), so ax= needs that many matplotlib Axes.")
    return axes[0].figure.figure, axes[:count]


def plain(label: Any) -> str:
    """Text that matplotlib shows as it is, and not as mathematics or as a hidden legend entry."""
    text = str(label).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def colours(count: int) -> list[Any]:
    cycle = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", [])
    if count <= len(cycle):
        return cycle[:count]
    return list(matplotlib.colormaps["viridis"](np.linspace(0, 0.95, count)))


def log_x(ax: Axes, low: float, high: float) -> None:
    """A log scale with plain numbers, and enough of them for this range."""
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def some(count: int, most: int = MOST_POINTS) -> Any:
    """Positions of a fixed random sample, where there are too many points to draw."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def dots(ax: Axes, x: Any, y: Any, colour: Any = COLOUR) -> None:
    """Smaller and fainter, the more there are."""
    crowd = float(np.clip(np.sqrt(300 / max(len(x), 1)), 0.3, 1))
    ax.scatter(x, y, s=10 * crowd, color=colour, alpha=0.55 * crowd, linewidths=0)


def _new_panels(
    count: int, size: tuple[float, float], most_columns: int
) -> tuple[Figure, list[Axes]]:
    from matplotlib import pyplot

    if count > _MOST_PANELS:
        raise ValueError(f"This plot would have {count} panels. Name fewer terms, or pass ax=.")
    columns = int(np.ceil(np.sqrt(count))) if count > most_columns else count
    rows, shrink = -(-count // columns), min(1, max(3 / columns, 0.65))
    inches = (size[0] * columns * shrink, size[1] * rows * shrink)
    figure = pyplot.figure(figsize=inches, layout="constrained")
    axes = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.locator_params("x", nbins=6)  # or long numbers run into one another
    return figure, axes
