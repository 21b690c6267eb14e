"""The options of `Results.means` and `Results.effects`, checked and turned into scenarios."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Array
from countvi.data.checks import check_labels
from countvi.data.column import to_column
from countvi.data.column_summary import ColumnSummary
from countvi.data.frames import as_frame
from countvi.data.notes import Notes, listed
from countvi.data.table import title_of
from countvi.errors import DataError, DataWarning, warn
from countvi.model.layout import Series
from countvi.results.arguments import Seed, check_choice, check_count, unknown
from countvi.results.effects import population
from countvi.results.effects.estimates import Estimates
from countvi.results.effects.population import Columns, taken
from countvi.results.effects.quantity import Quantity
from countvi.results.effects.scenarios import Scenarios
from countvi.results.effects.variables import Usage, default_values, given_values
from countvi.results.fit import Fit

_CODED = ("factor", "booleans")
_TITLES = {
    "mean": "mean {}",
    "linear": "linear predictor of {}",
    "conditional": "conditional mean {}",
    "zero": "probability of the zero part",
    "kappa": "kappa",
}


@dataclass(frozen=True, eq=False)
class Query:
    """The arguments that the two calls share."""

    fit: Fit
    variables: Any
    by: Any
    at: Any
    data: Any
    grid: str
    which: str
    random_effects: Any
    extras: dict[str, Any]  # offset=, exposure= and trials=
    draws: int
    seed: Seed

    def __post_init__(self) -> None:
        check_choice("grid", self.grid, ("observed", "balanced"))
        check_choice("which", self.which, self.fit.posterior.likelihood.quantities)
        check_count("draws", self.draws)
        if self.fit.design.reader.matrix_names is not None:
            raise DataError("A fit of matrices has no variables to set. Average predict_draws().")
        if not isinstance(self.at, Mapping | None):
            raise ValueError(f"at= must be a dict of values by column, not {self.at!r}.")
        if both := set(names_in(self.variables)) & set(names_in(self.by)):
            raise ValueError(f"{both.pop()!r} is both a variable and in by=. Leave one out.")
        every = [*self.fit.design.columns(), *self._extra_columns]
        for name in self.names:
            if name not in every:
                raise unknown("variable", name, every)
            if name not in (*self.usage.columns, *self._extra_columns):
                raise ValueError(
                    f"{name!r} is only in group effects, which these options leave out. Keep them, "
                    "by naming their factor in random_effects=."
                )

    @cached_property
    def names(self) -> list[str]:
        """The columns that are set."""
        return list(dict.fromkeys([*names_in(self.variables), *(self.at or {})]))

    @cached_property
    def split_by(self) -> list[str]:
        return [name for name in names_in(self.by) if name not in self.names]

    @cached_property
    def integrated(self) -> tuple[int, ...]:
        """A random walk has no distribution that is common to its times, so it stays as fitted."""
        if not (isinstance(self.random_effects, str) and self.random_effects == "average"):
            return ()
        ties = (group.dependence for group in self.fit.design.layout.groups)
        return tuple(
            at for at, tie in enumerate(ties) if not (isinstance(tie, Series) and tie.order)
        )

    @cached_property
    def usage(self) -> Usage:
        design, choice = self.fit.design, self.random_effects
        if is_average := isinstance(choice, str) and choice == "average":
            choice = True
        kept = [at for at in design.kept_groups(choice) if at not in self.integrated]
        at_zero = self.grid == "balanced" and (is_average or isinstance(choice, bool | np.bool_))
        return Usage(design, () if at_zero else tuple(kept), self.integrated)

    def seen(self, name: str) -> ColumnSummary:
        """As the fit saw a column. Files of version 1 don't say, so there the rows do."""
        if name in self.fit.design.columns_seen:
            return self.fit.design.columns_seen[name]
        if name not in self._rows[0]:
            raise DataError(f"This fit doesn't know the values of {name!r}. Include it in data=.")
        return self._summary(name)

    def values(self, name: str) -> pd.Series:
        if name in (self.at or {}):
            return given_values(name, self.seen(name), self.at[name])
        observed = self._rows[0].get(name) if self.usage.has_steps(name) else None
        return default_values(self.seen(name), observed)

    def scenarios(self, names: Sequence[str]) -> Scenarios:
        """In which the columns `names` are to be set."""
        columns, weights = self._rows
        moved = [name for name in self.names if name in self._extra_columns]
        needed = dict.fromkeys([*self.usage.columns, *self._extra_titles, *moved])
        free = [name for name in needed if name not in names]
        if absent := [name for name in free if name not in columns]:
            raise DataError(f"The data has no column {absent[0]!r}. Add it, or set it with at=.")
        for name in self.split_by:
            if name not in self.fit.design.columns_seen:  # the fit has checked its own
                check_labels(name, to_column(columns[name], name).factorized[1], Notes())
        if self.grid == "observed":
            rows = population.observed_grid(columns, weights, self.split_by, free)
        else:
            values = {name: self._balanced(name) for name in free}
            rows = population.balanced(columns, self.split_by, values)
        extras = {r: v if isinstance(v, Real) else title_of(r, v) for r, v in self._extras.items()}
        offsets = self._mean_offsets(names) if self.grid == "balanced" else {}
        if self._replaces_offsets:
            offsets[0] = float(np.log(self.extras["exposure"]))
        quantity = Quantity(self.fit.posterior, self.which, self.integrated)
        is_balanced = self.grid == "balanced"
        return Scenarios(self.fit, self.usage, rows, quantity, extras, offsets, is_balanced)

    def estimates(
        self, draws: Array, grid: Columns, cells: pd.DataFrame, *remarks: str, **options: Any
    ) -> Estimates:
        """From draws of shape (draws, the rows of `grid`, cells)."""
        places = np.indices(draws.shape[1:]).reshape(2, -1)
        named = [*names_in(self.variables), *names_in(self.by)]
        shown = {name: each for name, each in grid.items() if name in named or each.nunique() > 1}
        labels = taken(shown, places[0]) | taken(dict(cells.items()), places[1])  # type: ignore[arg-type]
        fixed = [f"{name} = {each.iloc[0]}" for name, each in grid.items() if name not in shown]
        over = "the rows" if self.grid == "observed" else "a balanced grid, on the link scale"
        notes = [f"Averaged over {over}{', at ' * bool(fixed)}{listed(fixed)}."]
        if (exposure := self.extras["exposure"]) is not None and isinstance(exposure, Real):
            notes.append(f"For an exposure of {exposure}.")
            self._warn_of_other_exposures(exposure)
        if self.fit.design.groupings:
            kept = listed(self.fit.design.groupings[at].name for at in self.usage.groups)
            others = "integrated out" if self.integrated else "zero"
            is_all = len(self.usage.groups) == len(self.fit.design.groupings)
            state = (
                "as fitted"
                if is_all
                else f"as fitted for {kept}, else {others}"
                if kept
                else others
            )
            notes.append(f"Group effects are {state}.")
        notes += remarks
        flat = draws.reshape(len(draws), -1)
        if lost := int(np.isnan(flat).all(0).sum()):
            warn(
                f"{lost} of the {flat.shape[1]} estimates are not estimable, and are NaN: the fit "
                "had no rows like theirs (an empty cell, say). Split them up with by=, choose "
                "other values with at=, or fit again without the interaction.",
                DataWarning,
            )
        return Estimates(flat, pd.DataFrame(labels, range(flat.shape[1])), notes=notes, **options)

    def is_trials(self, name: str) -> bool:
        """Whether the mean depends on this column as a number of trials."""
        return name == title_of("trials", self._extras.get("trials"))

    @property
    def title(self) -> str:
        title = _TITLES[self.which].format(self.fit.design.response)
        return title + " (a proportion)" * (self.is_probability and self.which != "zero")

    @property
    def is_probability(self) -> bool:
        has_trials = self.fit.posterior.likelihood.family.has_trials
        return self.which == "zero" or (has_trials and self.which in ("mean", "conditional"))

    @property
    def _extra_columns(self) -> list[str]:
        roles = self.fit.design.reader.extras
        return [name for role, name in roles.items() if name and role in ("offset", "exposure")]

    @property
    def _extra_titles(self) -> list[str]:
        return [
            title_of(r, given) for r, given in self._extras.items() if not isinstance(given, Real)
        ]

    @cached_property
    def _replaces_offsets(self) -> bool:
        """exposure= stands for the offsets of a model that was fitted with those in its place."""
        design, given = self.fit.design, self.extras["exposure"]
        if given is None or "exposure" in design.reader.extras:
            return False
        has_offsets = design.offsets or "offset" in design.reader.extras
        if not has_offsets or self.fit.posterior.likelihood.family.link != "log":
            raise DataError("The model has no exposure, so leave out exposure=.")
        if not isinstance(given, Real) or not 0 < float(given) < np.inf:
            raise DataError("To stand for the model's offsets, exposure= must be a number above 0.")
        return True

    def _warn_of_other_exposures(self, exposure: Real) -> None:
        design = self.fit.design
        replaced = {*self.usage.columns_of(design.offsets * self._replaces_offsets)}
        replaced = replaced.union(self._extra_columns).difference(self.names)
        for predictor in design.predictors[1:]:
            for name in sorted(replaced.intersection(self.usage.columns_of(predictor.expressions))):
                warn(
                    f"exposure= sets the main formula's only, and {predictor.name}= keeps each "
                    f"row's own {name!r}. To set both, use at={{{name!r}: {exposure}}} instead.",
                    DataWarning,
                )

    @cached_property
    def _extras(self) -> dict[str, Any]:
        design, given = self.fit.design, dict(self.extras)
        unneeded = ["weights", *["trials"] * (not design.counts.starts_at_one)]
        if self._replaces_offsets:
            given |= {"exposure": None, "offset": 0 if "offset" in design.reader.extras else None}
        for role, name in design.reader.extras.items():
            if self.data is None and role not in unneeded and given[role] is None:
                given[role] = title_of(role, name)
        return design.reader.resolve(given, unneeded)

    @cached_property
    def _rows(self) -> tuple[Columns, Array]:
        needed = [name for name in self.usage.columns if name not in self.names] + self.split_by
        # What is set needs no column, and its gaps drop no row; but a slope starts from it.
        wanted = [
            n for n in (*self.usage.columns, *self._extra_columns) if n not in (self.at or {})
        ]
        if self.fit.design.columns_seen:
            wanted = [n for n in wanted if n in self.names and self.seen(n).kind not in _CODED]
        else:
            wanted = self.usage.columns
        extras = {r: v for r, v in self._extras.items() if title_of(r, v) not in self.names}
        return population.read_rows(self.fit, self.data, needed, wanted, extras)

    def _summary(self, name: str) -> ColumnSummary:
        columns, weights = self._rows
        is_group = name in self.usage.grouping_columns
        return ColumnSummary.of(to_column(columns[name], name), weights, is_group)

    def _balanced(self, name: str) -> pd.Series:
        if name in self.usage.columns and self.usage.is_factor(name, seen := self.seen(name)):
            return default_values(seen, None)
        if self.usage.has_steps(name):
            raise ValueError(
                f"The model makes levels of {name!r}, so a balanced grid cannot hold it at its "
                "mean. Give its values in at=, or use grid='observed'."
            )
        if self.is_trials(name):
            return pd.Series([round(self._summary(name).mean)])
        return pd.Series([self._summary(name).mean])

    def _mean_offsets(self, names: Sequence[str]) -> dict[int, float]:
        """By part, the mean over the rows, as emmeans takes it; unless their columns are chosen."""
        (columns, weights), design, found = self._rows, self.fit.design, {}
        for part, predictor in enumerate(design.predictors):
            extras = {r: v for r, v in self._extras.items() if r != "trials" and not part}
            own = self.usage.columns_of(predictor.offsets)
            titles = {r: v if isinstance(v, Real) else title_of(r, v) for r, v in extras.items()}
            if (own or extras) and {*own, *titles.values()}.isdisjoint([*names, *self.split_by]):
                table = design.reader.read(as_frame(columns), own, titles, True)
                found[part] = float(
                    np.average(table.total_offset(predictor.offsets), weights=weights)
                )
        return found


def names_in(given: Any) -> list[str]:
    names = (
        [] if given is None else given if isinstance(given, list | tuple | pd.Index) else [given]
    )
    if not all(isinstance(name, str) for name in names):
        raise ValueError(
            f"Give a column's name or a list of names, not {given!r}. Values go in at=."
        )
    return list(dict.fromkeys(names))
