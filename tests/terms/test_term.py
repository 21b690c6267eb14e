"""What every kind of term promises."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from countvi.data.frames import as_frame
from countvi.design import from_matrices, learn
from countvi.design.penalised import laid_out
from countvi.errors import DataError
from countvi.terms.term import PenalisedBlock, Term
from tests.design.frames import EVERY_TERM, dense, sample


@pytest.mark.parametrize("formula", [*EVERY_TERM, "matrices"])
def test_a_term_gives_the_columns_that_it_declares(formula):
    data = sample()
    given = formula == "matrices"
    training = (
        from_matrices(data.y, data.x, data[["z", "e"]], [1, 1]) if given else learn(formula, data)
    )
    design = training.design
    frame = design._frame((data.x, data[["z", "e"]])) if given else as_frame(data)
    table = design.reader.read(frame, design.columns(), {}, True)
    for term in design.predictor.terms:
        values = {}
        term.read(table, values)
        banded = sum(band.width for band in term.bands(values, 240))
        if term.n_columns:
            assert term.columns(values, slice(3, 10)).shape == (term.n_columns, 7)
        if term.blocks:
            assert sum(block.width for block in term.blocks) == term.n_columns + banded
        assert bool(term.memberships(values, 240)) == term.is_random
        assert term.grown(table, values, None) is term


def test_a_new_kind_of_term_needs_only_its_own_class():
    design = learn("y ~ s(x, k=4) + (1 | g)", data := sample()).design

    @dataclass(frozen=True, eq=False)
    class Square(Term):
        inputs = design.smooths[0].inputs
        blocks = (PenalisedBlock("square", 1),)
        n_columns = 1

        def columns(self, values, at):
            return values["x"][None, at] ** 2

    predictor = replace(design.predictor, terms=(*design.predictor.terms, Square()))
    bases, bands, blocks = laid_out([predictor], np.append(design.scales, 1))
    layout = replace(design.layout, columns=bases, bands=bands, blocks=blocks)
    columns = replace(design, predictors=(predictor,)).encode(data).rows.raw().T @ layout.transform
    assert [block.name for block in blocks] == ["s(x)", "square"]
    assert_allclose(columns, np.c_[dense(design, design.encode(data).rows), data.x**2])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "right",
    [
        "s(x, by=f:year, k=4)",
        "f * year * x + s(x, k=4, by = `f`:C(year))",
        "s(x, by=interaction(f, year), k=4)",
    ],
)
def test_by_two_factors_is_by_their_combination(right):
    data = sample()
    training = learn(f"y ~ {right}", data)
    combined = learn("y ~ s(x, by=c, k=4)", data.assign(c=data.f + ":" + data.year.astype(str)))
    design = training.design
    by = "interaction(f, year)" if "interaction" in right else "f:year"
    assert design.layout.blocks[1].name == f"s(x):{by}[a:2002]"
    rows = design.encode(data.astype({"year": float})).rows
    assert_allclose(dense(design, rows), dense(combined.design, combined.rows.part), atol=1e-9)
    with pytest.raises(DataError, match=r"'d:2001'.*fit again on rows that include that level"):
        design.encode({"x": 0.5, "f": "d", "year": 2001})
