"""Draws the checks of a fit: a Q-Q plot, residuals against predictions, and a rootogram."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import betaincinv, ndtri

from countvi.arrays import Array
from countvi.errors import DataError
from countvi.model.rows import Rows
from countvi.results.arguments import Seed
from countvi.results.diagnostics.autocorrelation import Timeline, autocorrelations
from countvi.results.diagnostics.holdout import Holdout, own_stream, subsample
from countvi.results.fit import Fit, weights_of
from countvi.results.plots import canvas
from countvi.results.plots.canvas import COLOUR, GREY, plain
from countvi.results.plots.series import draw_autocorrelation

_MOST_BARS = 30
_TREND_BINS = 10
_ACCENT = "C3"


def plot_diagnostics(
    fit: Fit,
    data: Any,
    seed: Seed,
    offset: Any,
    exposure: Any,
    trials: Any,
    time: str | None,
    ax: Any,
) -> Figure:
    rows = (target := fit.target(data, offset, exposure, trials, response=True)).rows
    if not weights_of(rows).sum():
        raise DataError("The data has no complete rows to plot.")
    rng = own_stream(seed)
    has_room = time is not None or ax is None or np.size(np.array(ax, object)) > 3
    timeline = Timeline.of(fit, data, target, time) if has_room else None
    figure, axes = canvas.panels(3 + bool(timeline), ax, (3.7, 3.3))
    holdout = Holdout.of(fit.posterior, _observations(rows, rng), fitted=data is None)
    residuals = ndtri(holdout.uniform(rng))
    _quantiles(axes[0], residuals)
    _against_predictions(axes[1], holdout.predicted, residuals)
    _rootogram(axes[2], holdout)
    axes[2].set_xlabel(plain(fit.design.response, canvas.LINE))
    titles = ("Normal Q-Q", "Residuals against fitted", "Hanging rootogram", "Autocorrelation")
    if timeline:
        draw_autocorrelation(axes[3], autocorrelations(fit, rows, timeline, rng), timeline)
    for each, title in zip(axes, titles, strict=False):
        each.set_title(title, fontsize="medium")
    return figure


def _observations(rows: Rows, rng: np.random.Generator) -> Rows:
    """Few enough to draw, each row appearing in proportion to its weight."""
    if rows.weights is None:
        return subsample(rows, canvas.MOST_POINTS)[1]
    total = rows.weights.sum()
    count = int(np.clip(round(total), min(len(rows), 20), canvas.MOST_POINTS))
    places = (np.arange(count) + rng.random(count)) * total / count
    return rows[np.minimum(np.searchsorted(np.cumsum(rows.weights), places), len(rows) - 1)]


def _quantiles(ax: Axes, residuals: Array) -> None:
    count = len(residuals)
    ranks = np.arange(1, count + 1)
    expected = ndtri((ranks - 0.5) / count)
    low, high = (ndtri(betaincinv(ranks, count + 1 - ranks, level)) for level in (0.025, 0.975))
    ax.fill_between(expected, low, high, color="0.88", linewidth=0, label="95% pointwise band")
    ax.plot(expected, expected, color=GREY, linewidth=0.8)
    ax.scatter(expected, np.sort(residuals), s=6, color=COLOUR, linewidths=0, zorder=3)
    ax.set(xlabel="Normal quantile", ylabel="quantile residual")
    ax.legend(frameon=False, fontsize="small", loc="upper left")


def _against_predictions(ax: Axes, means: Array, residuals: Array) -> None:
    canvas.dots(ax, means, residuals)
    ax.axhline(0, color=GREY, linewidth=0.8)
    order = np.argsort(means, kind="stable")
    bins = np.array_split(order, int(np.clip(len(order) // 20, 1, _TREND_BINS)))
    trend = np.array([(np.median(means[at]), residuals[at].mean()) for at in bins])
    ax.plot(*trend.T, color=_ACCENT, linewidth=1.2, label="binned mean")
    if means.max() > 10 * means.min():
        canvas.log_x(ax, means.min(), means.max())
    ax.set(xlabel="predicted mean", ylabel="quantile residual")
    ax.margins(y=0.12)
    ax.legend(frameon=False, fontsize="small", loc="upper left")


def _rootogram(ax: Axes, holdout: Holdout) -> None:
    """Observed frequencies hang from the predicted ones. The last bar takes all larger counts."""
    y, starts = holdout.rows.y, _bar_starts(holdout.rows.y)
    places = np.arange(len(starts))
    below = [holdout.cdf(start - 1).sum() for start in starts]
    expected = np.sqrt(np.maximum(np.diff(below, append=len(y)), 0))
    observed = np.sqrt(np.bincount(np.searchsorted(starts, y, "right") - 1, minlength=len(starts)))
    ax.bar(places, observed, bottom=expected - observed, color=COLOUR, alpha=0.4, label="observed")
    ax.plot(places, expected, "o-", color=_ACCENT, markersize=2.5, linewidth=1.2, label="predicted")
    ax.axhline(0, color=GREY, linewidth=0.8)
    step = -(-len(places) // (7 if starts[-1] < 100 else 5 if starts[-1] < 1e4 else 2))
    ticks = places[: len(places) - 1 - step // 2 : step]
    for digits in range(3, 17):  # as many as tell the ticks apart
        labels = [f"{x:.{max(digits, 4 * (x < 1e4))}g}" for x in starts[[*ticks, -1]]]
        if len(set(labels)) == len(labels):
            break
    ax.set_xticks([*ticks, places[-1]], [*labels[:-1], labels[-1] + "+"])
    ax.set_ylim(min((expected - observed).min(), 0) - 0.04 * expected.max(), 1.25 * expected.max())
    ax.set_ylabel("√frequency")
    ax.legend(frameon=False, fontsize="small", loc="upper right")


def _bar_starts(y: Array) -> Array:
    """A bar for each count; for large counts, bars that widen geometrically. Zero has its own."""
    low, high = np.quantile(y[y > 0], [0.002, 0.995]) if y.any() else (1, 1)
    if high < _MOST_BARS:
        return np.arange(np.ceil(high) + 1)
    growth, starts = (high / low) ** (1 / _MOST_BARS) - 1, [np.floor(low)]
    while starts[-1] < high:
        starts.append(starts[-1] + np.ceil(growth * starts[-1] + 1e-9))
    return np.union1d([0, 1], starts)
