"""Draws the group effects, and the posterior of κ."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from countvi.results.arguments import chosen_names, unknown
from countvi.results.curves.curves import level_text
from countvi.results.estimates import kappa_pmf, kappa_quantiles, random_effects
from countvi.results.fit import Fit
from countvi.results.plots import canvas
from countvi.results.plots.canvas import COLOUR, GREY, plain
from countvi.results.plots.series import draw_paths
from countvi.terms.structured.series import TimeEffect

_MOST_NAMED = 60
_MOST_SHOWN = 500
_INCHES_A_LEVEL, _INCHES_A_LETTER = 0.16, 0.1
_LONGEST_NAME = 60
_EXTREMES = 20
_SHOWN_TAIL = 2e-4
_FEW_ATOMS = 12


def plot_kappa(fit: Fit, ax: Any) -> Figure:
    if not (family := fit.posterior.likelihood.family).has_kappa:
        remedy = f" Fit with family={family.wider!r}." if family.wider else ""
        raise ValueError(f"The {family.title or family.name} family has no κ to plot.{remedy}")
    pmf = kappa_pmf(fit)
    figure, (ax,) = canvas.panels(1, ax)
    first, last, low, high = kappa_quantiles(pmf, [_SHOWN_TAIL, 1 - _SHOWN_TAIL, 0.025, 0.975])
    shown = pmf if len(pmf) <= _FEW_ATOMS else pmf.loc[first:last]
    atoms, masses = shown.index.to_numpy(), shown.to_numpy()
    inside = (atoms >= low) & (atoms <= high)
    ax.vlines(atoms[inside], 0, masses[inside], color=COLOUR, label="95% interval")
    ax.vlines(atoms[~inside], 0, masses[~inside], color="0.7")
    ax.plot(atoms, masses, "o", color=COLOUR, markersize=4 if len(atoms) <= _FEW_ATOMS else 1.8)
    if atoms[-1] > 10 * atoms[0]:
        canvas.log_x(ax, atoms[0], atoms[-1])
    ax.set(xlabel="κ", ylabel="posterior probability", ylim=(0, 1.2 * masses.max()))
    ax.legend(frameon=False, fontsize="small", loc="upper right")
    return figure


def plot_random_effects(fit: Fit, factors: str | Sequence[str] | None, ax: Any) -> Figure:
    frames = random_effects(fit)
    names = chosen_names(factors, list(frames), "random effects")
    for name in names:
        if name not in frames:
            raise unknown("grouping factor", name, frames)
    frames = {name: frames[name] for name in names}
    effects = [
        (name, effect, frame[effect])
        for name, frame in frames.items()
        for effect in frame.columns.unique(0)
    ]
    if not effects:
        raise ValueError("These groups have only curves. Draw those with plot_smooths().")
    paths = {g.name: g for g in fit.design.groupings if isinstance(g, TimeEffect)}
    frames = {name: frame for name, frame in frames.items() if name not in paths}
    named = max((len(frame) for frame in frames.values() if len(frame) <= _MOST_NAMED), default=0)
    longest = max(
        (len(str(x)) for f in frames.values() if len(f) <= named for x in f.index), default=0
    )
    # A grid of many panels is drawn smaller, but its names are not.
    height = (0.8 + _INCHES_A_LEVEL * named) / canvas.shrinkage(len(effects))
    width = canvas.PANEL[0] + _INCHES_A_LETTER * max(min(longest, _LONGEST_NAME) - 10, 0)
    size = width, max(canvas.PANEL[1], height)
    figure, axes = canvas.panels(len(effects), ax, size, "Name fewer in factors=")
    for (name, effect, table), each in zip(effects, axes, strict=True):
        if name in paths:
            draw_paths(each, paths[name], table)
            continue
        _caterpillar(each, name, table)
        each.set_xlabel(plain(f"{effect}, with 95% interval", 36))
    return figure


def _name(level: Any) -> str:
    """On one line, and without the middle of one that is too long."""
    text, half = " ".join(level_text(level).splitlines()), _LONGEST_NAME // 2
    return plain(text if len(text) <= _LONGEST_NAME else f"{text[:half]}…{text[-half:]}")


def _caterpillar(ax: Axes, name: str, table: Any) -> None:
    """Very many levels are thinned evenly by rank, keeping both extremes."""
    count = len(table)
    ranks, ends = np.linspace(0, count - 1, _MOST_SHOWN).round(), np.arange(min(count, _EXTREMES))
    ranks = np.unique(np.concatenate([ends, ranks.astype(int), count - 1 - ends]))
    shown, named = table.sort_values("mean", kind="stable").iloc[ranks], count <= _MOST_NAMED
    ax.axvline(0, color=GREY, linewidth=0.6, linestyle=":")
    style: Any = {"linewidth": 1.2} if named else {"linewidth": 0.6, "alpha": 0.45}
    ax.hlines(ranks + 1, shown["lower"], shown["upper"], color=COLOUR, **style)
    ax.plot(shown["mean"], ranks + 1, "o", color=COLOUR, markersize=3.5 if named else 1.2)
    ax.margins(y=0.6 / count if named else 0.02)
    if named:
        ax.set_yticks(ranks + 1, list(map(_name, shown.index)), fontsize="small")
    ax.set_ylabel(plain(name if named else f"{name}, by rank"))
