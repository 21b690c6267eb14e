"""Labelled posterior draws of means or of their comparisons."""

from collections.abc import Sequence
from itertools import combinations
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.memory import check_memory
from countvi.results.arguments import check_choice, tails
from countvi.results.curves.curves import level_text
from countvi.results.digits import formatted_row

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Estimates:
    """The joint posterior of some means, or of comparisons between them.

    `Results.means` and `Results.effects` make it. What is not estimable is NaN throughout.
    """

    def __init__(
        self,
        draws: Array,
        labels: pd.DataFrame,
        *,
        title: str,
        notes: Sequence[str],
        scale: str | None = None,
        varied: Sequence[str] = (),
        held: Sequence[str] = (),
        name: str = "all",
        are_probabilities: bool = False,
    ) -> None:
        """`pairs` compares along the labels `varied`, or else along all but `held`. `name` is the
        label of a lone estimate that has no other."""
        plain = {
            key: each.astype(each.cat.categories.dtype) if each.dtype == "category" else each
            for key, each in labels.items()
        }
        self._labels = pd.DataFrame(plain or {None: [name]})
        self._draws, self._title, self._notes, self._scale = draws, title, tuple(notes), scale
        self._are_probabilities, every = are_probabilities, list(self._labels)
        self._varied = list(varied) or [key for key in every if key not in held] or every

    @property
    def draws(self) -> Array:
        """An array of shape (draws, estimates), in the order of `summary_frame`'s rows."""
        return self._draws.copy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The posterior medians, with central credible intervals.

        Parameters
        ----------
        alpha
            The posterior probability outside each interval.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower`` and ``upper``, indexed by the values of the variables.
        """
        levels = [0.5, *tails(alpha)]
        with np.errstate(invalid="ignore"):
            values = np.quantile(self._draws, levels, axis=0)
        # Between two infinite draws, interpolation gives NaN.
        if np.isinf(self._draws).any():
            values = np.quantile(self._draws, levels, axis=0, method="nearest")
        return pd.DataFrame(values.T, self._index, ["estimate", "lower", "upper"])

    def prob(self, above: float | None = None, below: float | None = None) -> pd.Series:
        """The posterior probability that each estimate is above a value, below one, or between.

        Parameters
        ----------
        above, below
            One or both bounds.

        Returns
        -------
        pandas.Series
            The share of the draws, on the index of `summary_frame`.
        """
        given = [bound for bound in (above, below) if bound is not None]
        if not given or not all(isinstance(bound, Real) and bound == bound for bound in given):
            raise ValueError("Give a number as above=, as below=, or as both.")
        if above is not None and below is not None and above >= below:
            raise ValueError(f"Nothing is above {above} and below {below}. Ask for each in turn.")
        inside = np.ones(self._draws.shape, bool)
        if above is not None:
            inside &= self._draws > above
        if below is not None:
            inside &= self._draws < below
        shares = np.where(np.isnan(self._draws).any(0), np.nan, inside.mean(0))
        return pd.Series(shares, self._index, name="probability")

    def pairs(self, scale: str = "difference") -> "Estimates":
        """Compare every two estimates, the earlier with the later, as emmeans does.

        Means are compared within each value of ``by=``, and effects between those values.

        Parameters
        ----------
        scale
            ``"difference"``, ``"ratio"``, or for probabilities, ``"odds_ratio"``.

        Returns
        -------
        Estimates
            Labelled ``"a - b"`` or ``"a / b"``. The intervals are not adjusted for their number.
        """
        check_scale(scale, self._are_probabilities)
        if scale == "ratio" and (self._draws < 0).any():
            raise ValueError("Some of these estimates may be negative. Use scale='difference'.")
        within = self._labels.drop(columns=self._varied)
        families: dict[Any, list[int]] = {}
        for at, key in enumerate(within.itertuples()):
            families.setdefault(key[1:], []).append(at)
        count = sum(len(each) * (len(each) - 1) // 2 for each in families.values())
        if not count:
            raise ValueError("There are no two estimates to compare. Ask for more, as with by=.")
        remedy = "Choose fewer values with at=."
        check_memory(24.0 * count * len(self._draws), f"A table of {count:,} pairs", remedy)
        first, second = np.array([p for each in families.values() for p in combinations(each, 2)]).T
        names = [_written(row) for row in self._labels[self._varied].itertuples(False, None)]
        sign, labels = (
            "-" if scale == "difference" else "/",
            within.iloc[first].reset_index(drop=True),
        )
        key = "pair"
        while key in labels:
            key += "_"
        labels.insert(
            0, key, [f"{names[a]} {sign} {names[b]}" for a, b in zip(first, second, strict=True)]
        )
        draws = compared(self._draws[:, first], self._draws[:, second], scale)
        title = f"{scale.replace('_', ' ')} of {self._title}"
        return Estimates(draws, labels, title=title, notes=self._notes, scale=scale, held=[key])

    def plot(self, *, alpha: float = 0.05, ax: Any = None) -> "Figure":
        """Plot the estimates with their intervals, or along a number as curves with bands.

        Parameters
        ----------
        alpha
            The posterior probability outside each interval.
        ax
            Axes to draw on. By default, a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from countvi.results.plots.estimates import plot_estimates

        return plot_estimates(self.summary_frame(alpha), self._title, self._scale, ax)

    def __repr__(self) -> str:
        frame = self.summary_frame()
        rows = [["not estimable"] * 3 if np.isnan(r[0]) else formatted_row(r) for r in frame.values]
        table = pd.DataFrame(rows, frame.index, frame.columns).to_string(max_rows=60)
        notes = [*self._notes, "Posterior medians, with 95% credible intervals."]
        return "\n".join([self._title[0].upper() + self._title[1:], table, *notes])

    @property
    def _index(self) -> pd.Index:
        index = pd.MultiIndex.from_frame(self._labels, names=list(self._labels))
        return index if index.nlevels > 1 else index.get_level_values(0)


def check_scale(scale: str, are_probabilities: bool) -> None:
    check_choice("scale", scale, ("difference", "ratio", "odds_ratio"))
    if scale == "odds_ratio" and not are_probabilities:
        raise ValueError(
            "Only probabilities have odds: the means of a family with trials, or which='zero'. "
            "Use scale='ratio' or 'difference'."
        )


def compared(first: Array, second: Array, scale: str) -> Array:
    with np.errstate(all="ignore"):
        if scale == "odds_ratio":
            first, second = first / (1 - first), second / (1 - second)
        return np.asarray(first - second if scale == "difference" else first / second)


def _written(values: tuple[Any, ...]) -> str:
    text = " ".join(f"{v:.12g}" if isinstance(v, float) else level_text(v) for v in values)
    return f"({text})" if "-" in text or "/" in text else text
