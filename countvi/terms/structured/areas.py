"""Effects of areas on a map: `bym2(area, graph=...)`, and the forms that its graph may take."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import Codes
from countvi.data.checks import check_labels
from countvi.data.column import to_column
from countvi.data.frames import as_frame
from countvi.data.levels import Levels
from countvi.data.notes import Notes, listed
from countvi.data.survey import Survey
from countvi.data.table import Table
from countvi.errors import DataError, FormulaError
from countvi.formula import Interaction, StructuredCall
from countvi.formula.syntax import suggestion
from countvi.model.layout import Graph, GroupEffects
from countvi.model.rows import Membership
from countvi.terms.groups import GroupTerm
from countvi.terms.variables import Values

_FORMS = "a dict of each area's neighbours, a two-column frame of pairs, or a libpysal W or Graph"


@dataclass(frozen=True, eq=False)
class AreaEffect(GroupTerm):
    name: str
    by: Interaction  # the area alone
    known: Levels  # every area of the graph, with rows or without
    edges: Codes

    @property
    def n_levels(self) -> int:
        return len(self.known)

    @property
    def effects(self) -> tuple[str, ...]:
        return "Intercept", "spatial"

    @property
    def levels(self) -> pd.Index:
        return self.known.index.rename(self.by[0].name)

    def memberships(self, values: Values, length: int) -> list[Membership]:
        return [Membership(self.codes(values), np.ones((2, length)))]

    def factor(self, within: dict[int, Codes]) -> GroupEffects:
        return GroupEffects(self.name, self.n_levels, (), dependence=Graph(self.name, self.edges))

    def located(self, labels: list[Any]) -> Codes:
        name, known = self.by[0].name, self.known
        try:
            codes, absent = known.codes(np.arange(len(labels)), labels, name)
        except DataError:  # they are of another type
            absent = labels
        if absent:
            near = known.near(absent[0])
            raise DataError(
                f"{name!r} has {listed(map(repr, absent))}, which the graph of {self.name} lacks."
                + f" Did you mean {near!r}?" * (near is not None)
                + f" Its areas are {listed(map(repr, known.labels))}. Label both alike, or add the "
                "area to the graph; an island has an empty list of neighbours."
            )
        return codes

    def _codes(self, table: Table) -> Codes:
        local, labels = table.column(self.by[0]).factorized
        return self.located(labels)[local]


def area_effect(
    call: StructuredCall, survey: Survey, context: Mapping[str, Any], notes: Notes
) -> AreaEffect:
    assert call.option is not None
    if (key := call.option.name) not in context:
        raise FormulaError(
            f"{call.name} needs its graph in context=, as in context={{{key!r}: ...}}: {_FORMS}."
            + suggestion(key, map(str, context))
        )
    term = AreaEffect(call.name, call.inputs, *_read_graph(context[key], f"The graph {key!r}"))
    check_labels(key, term.known.labels, notes)
    seen = Levels.sorted(survey.labels[call.inputs], call.variable.name).labels
    if empty := term.n_levels - len(np.unique(term.located(seen))):
        notes.add(f"In {call.name}, {empty:,} of the graph's {term.n_levels:,} areas have no rows.")
    if len(islands := np.setdiff1d(np.arange(term.n_levels), term.edges)):
        names = listed(repr(term.known.labels[at]) for at in islands)
        notes.add(f"In {call.name}, areas without neighbours have independent effects: {names}.")
    return term


def _read_graph(graph: Any, title: str) -> tuple[Levels, Codes]:
    """The areas, and each pair of neighbours once. Links to oneself are ignored."""
    is_frame = hasattr(graph, "columns")
    sources, targets = _frame_pairs(graph, title) if is_frame else _listed_pairs(graph, title)
    column = to_column(sources + targets, title)
    if not sources or column.missing is not None:
        raise DataError(f"{title} is empty, or has a missing label. Give {_FORMS}.")
    areas = Levels.sorted(column.factorized[1], title)
    ends = areas.codes(*column.factorized, title)[0].reshape(2, -1)
    links = np.unique(np.ravel_multi_index(ends[:, ends[0] != ends[1]], (len(areas),) * 2))
    if not len(links):
        raise DataError(f"{title} has no neighbours at all. For independent areas, use (1 | area).")
    first, second = np.divmod(links, len(areas))
    one_way = ~np.isin(second * len(areas) + first, links)
    # A frame may give each pair once; but if most are there both ways, the rest are slips.
    if one_way.any() and not (is_frame and 2 * one_way.sum() >= (~one_way).sum()):
        a, b = (areas.labels[end[one_way][0]] for end in (first, second))
        raise DataError(
            f"{title} is not symmetric: {b!r} is a neighbour of {a!r}, but {a!r} is not one of "
            f"{b!r} ({one_way.sum():,} such in all). Add or remove those links; a libpysal W has "
            ".symmetrize()."
        )
    return areas, np.ascontiguousarray(np.unique(np.sort([first, second], axis=0), axis=1))


def _listed_pairs(graph: Any, title: str) -> tuple[list[Any], list[Any]]:
    lists = getattr(graph, "neighbors", graph)
    if not isinstance(lists, Mapping):
        raise DataError(f"{title} must be {_FORMS}, not {type(graph).__name__}.")
    sources, targets = [], []
    for area, others in lists.items():
        if isinstance(others, str | bytes) or not isinstance(others, Iterable):
            raise DataError(f"{title} must give a list of neighbours for {area!r}, not {others!r}.")
        if isinstance(others, Mapping | pd.Series) and _holds_weights(others, lists):
            others = [other for other, weight in others.items() if weight and pd.notna(weight)]
        targets += (linked := [area, *others])
        sources += [area] * len(linked)
    return sources, targets


def _holds_weights(row: Any, areas: Mapping[Any, Any]) -> bool:
    """Whether it is a row of an adjacency matrix. A Series may also just list the neighbours."""
    return isinstance(row, Mapping) or (len(row) == len(areas) and set(row.index) == set(areas))


def _frame_pairs(graph: Any, title: str) -> tuple[list[Any], list[Any]]:
    """An island is paired with itself, or with a missing value."""
    frame = as_frame(graph)
    if len(frame.names) != 2:
        raise DataError(
            f"{title} has {len(frame.names)} columns, where a frame of pairs has two. Select the "
            "two that hold the areas."
        )
    sources, targets = (np.asarray(frame.fetch(at), object) for at in (0, 1))
    return sources.tolist(), np.where(pd.isna(targets), sources, targets).tolist()
