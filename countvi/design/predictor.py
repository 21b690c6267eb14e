"""One linear predictor: the terms and offsets of a formula's right side."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from countvi.arrays import Array, chunks
from countvi.data.table import Table
from countvi.formula import Expression
from countvi.model.rows import Rows
from countvi.terms.fixed import FixedEffects
from countvi.terms.groups import GroupTerm
from countvi.terms.limits import check_rows_fit
from countvi.terms.smooths import Smooth
from countvi.terms.term import Term
from countvi.terms.variables import Values, Variable


@dataclass(frozen=True, eq=False)
class Predictor:
    """It knows no response and no row mask, so that several predictors can share one `Table`."""

    terms: tuple[Term, ...]  # the fixed effects first, and in the order of their coefficients
    offsets: tuple[Expression, ...] = ()

    @property
    def fixed(self) -> FixedEffects:
        assert isinstance(self.terms[0], FixedEffects)
        return self.terms[0]

    @cached_property
    def smooths(self) -> tuple[Smooth, ...]:
        return tuple(term for term in self.terms if isinstance(term, Smooth))

    @cached_property
    def groupings(self) -> tuple[GroupTerm, ...]:
        return tuple(term for term in self.terms if isinstance(term, GroupTerm))

    @cached_property
    def without_random_effects(self) -> "Predictor":
        return Predictor(tuple(term for term in self.terms if not term.is_random), self.offsets)

    @cached_property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term.inputs))

    @cached_property
    def expressions(self) -> list[Expression]:
        return [*(e for term in self.terms for e in term.expressions), *self.offsets]

    @cached_property
    def n_columns(self) -> int:
        """Of `Rows.columns`."""
        return sum(term.n_columns for term in self.terms)

    def values(self, table: Table) -> Values:
        values: dict[str, Array] = {}
        for term in self.terms:
            term.read(table, values)
        return values

    def rows(self, response: Expression | None, table: Table, values: Values | None = None) -> Rows:
        values, n = self.values(table) if values is None else values, table.length
        widths = {"fixed effects and surfaces": self.n_columns, "smooths": 5 * len(self.smooths)}
        check_rows_fit(n, widths | {"group effects": sum(g.width for g in self.groupings)})
        columns, dense = np.empty((self.n_columns, n)), [t for t in self.terms if t.n_columns]
        for at in chunks(n, max(self.n_columns, self.fixed.matrix.width)):
            np.concatenate([term.columns(values, at) for term in dense], out=columns[:, at])
        return Rows(
            np.array(table.counts(response)) if response and n else np.zeros(n),
            table.total_offset(self.offsets) if n else np.zeros(0),
            table.weights,
            columns,
            tuple(band for term in self.terms for band in term.bands(values, n)),
            tuple(group for term in self.terms for group in term.memberships(values, n)),
        )
