"""All that turns a table into rows, once it has been learned."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from countvi.arrays import Array, Codes, chunks
from countvi.data.table import Table
from countvi.formula import Expression
from countvi.model.rows import Band, Membership, Rows
from countvi.terms.groups import Grouping
from countvi.terms.smooths import Smooth
from countvi.terms.variables import Matrix, Values, Variable
from countvi.terms.whitening import Whitening


@dataclass(frozen=True, eq=False)
class Model:
    """The columns of a model, before whitening."""

    response: Expression
    offsets: tuple[Expression, ...]
    fixed: Matrix
    given_blocks: dict[str, Matrix]  # the blocks of a Z that came as a matrix
    smooths: tuple[Smooth, ...]
    groupings: tuple[Grouping, ...]

    @cached_property
    def surfaces(self) -> list[Smooth]:
        return [smooth for smooth in self.smooths if smooth.kind == "surface"]

    @cached_property
    def splines(self) -> list[Smooth]:
        return [smooth for smooth in self.smooths if smooth.kind != "surface"]

    def variables(self, random_effects: bool = True) -> list[Variable]:
        matrices = [self.fixed, *self.given_blocks.values()]
        matrices += [grouping.matrix for grouping in self.groupings if random_effects]
        found = [variable for matrix in matrices for variable in matrix.variables]
        found += [variable for smooth in self.smooths for variable in smooth.inputs]
        return list(dict.fromkeys(found))

    def expressions(self, response: bool = True, random_effects: bool = True) -> list[Expression]:
        found = [self.response] if response else []
        found += [variable.expression for variable in self.variables(random_effects)]
        found += [e for grouping in self.groupings if random_effects for e in grouping.expressions]
        return [*found, *self.offsets]

    def values(self, table: Table, random_effects: bool = True) -> Values:
        return {variable.name: variable.read(table) for variable in self.variables(random_effects)}


@dataclass(frozen=True, eq=False)
class Recipe:
    model: Model
    whitening: Whitening

    @property
    def n_columns(self) -> int:
        """Of `Rows.columns`: the fixed ones, any given blocks, then the surfaces."""
        given = sum(matrix.width for matrix in self.model.given_blocks.values())
        return len(self.whitening.kept) + given + sum(s.width for s in self.model.surfaces)

    def training_rows(self, table: Table) -> Rows:
        if not table.length:
            return self.no_rows(random_effects=True)
        codes = [grouping.codes(table)[0] for grouping in self.model.groupings]
        return self.rows(table, self.model.values(table), codes, response=True, check=False)

    def rows(
        self, table: Table, values: Values, codes: list[Codes], response: bool, check: bool = True
    ) -> Rows:
        """`codes` has an entry for each grouping, or none at all to leave the groups out."""
        model, n = self.model, table.length
        return Rows(
            np.array(table.counts(model.response)) if response else np.zeros(n),
            table.total_offset(model.offsets),
            table.weights,
            self._columns(values, n, check),
            tuple(smooth.band(values, n) for smooth in model.splines),
            tuple(g.membership(c, values) for g, c in zip(model.groupings, codes, strict=False)),
        )

    def no_rows(self, random_effects: bool) -> Rows:
        none, codes = np.zeros(0), np.zeros(0, np.intp)
        groupings = self.model.groupings if random_effects else ()
        return Rows(
            none,
            none,
            None,
            np.zeros((self.n_columns, 0)),
            tuple(Band(codes, np.zeros((4, 0)), smooth.width) for smooth in self.model.splines),
            tuple(Membership(codes, np.zeros((g.matrix.width, 0))) for g in groupings),
        )

    def _columns(self, values: Values, length: int, check: bool) -> Array:
        model = self.model
        out = np.empty((self.n_columns, length))
        for at in chunks(length, max(len(out), model.fixed.width)):
            raw = model.fixed.columns(values, at)
            if check:
                self.whitening.check_estimable(raw, model.fixed.names)
            pieces = [self.whitening.apply(raw)]
            pieces += [matrix.columns(values, at) for matrix in model.given_blocks.values()]
            pieces += [smooth.dense(values, at) for smooth in model.surfaces]
            np.concatenate(pieces, out=out[:, at])
        return out
