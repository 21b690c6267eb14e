"""One linear predictor: the terms and offsets of a formula's right side."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from countvi.arrays import Array, Codes, chunks
from countvi.data.table import Table
from countvi.formula import Expression
from countvi.numerics.threads import over_rows
from countvi.terms.fixed import FixedEffects
from countvi.terms.groups import GroupTerm
from countvi.terms.smooths import Smooth
from countvi.terms.term import Term
from countvi.terms.variables import Values, Variable


@dataclass(frozen=True, eq=False)
class Predictor:
    """It knows no response and no row mask, so that several predictors can share one `Table`."""

    terms: tuple[Term, ...]  # the fixed effects first, and in the order of their coefficients
    offsets: tuple[Expression, ...] = ()
    name: str = ""  # its part's: "zi", "hurdle" or "dispersion"; empty for the main formula
    formula: str = ""  # of such a part, as it was given

    @property
    def prefix(self) -> str:
        return self.name and f"{self.name}~"

    def as_part(self, part: int, name: str, formula: str) -> "Predictor":
        """With its terms placed in a later part, and named for it."""
        terms = [replace(term, part=part) for term in self.terms]
        named: list[Any] = terms[1:]
        terms[1:] = [replace(term, name=f"{name}~{term.name}") for term in named]
        return Predictor(tuple(terms), self.offsets, name, formula)

    def coef_names(self, columns: Codes) -> list[str]:
        return [self.prefix + self.fixed.matrix.names[at] for at in columns.tolist()]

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
        return replace(self, terms=tuple(term for term in self.terms if not term.is_random))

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

    def write_columns(self, values: Values, out: Array) -> None:
        dense = [term for term in self.terms if term.n_columns]
        width = self.n_columns + len(self.fixed.whitening.aliased) + self.fixed.band_shape[1]
        n = out.shape[1] * bool(dense)

        def write(at: slice) -> None:
            np.concatenate([term.columns(values, at) for term in dense], out=out[:, at])

        list(over_rows(write, chunks(n, width), n, width))
