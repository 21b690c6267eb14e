from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from countvi import Priors
from countvi.inference.online.growth import Growth
from countvi.linalg.structure import Sparsity
from countvi.passes.raw_basis import RawBasis
from countvi.passes.sums import Request, Sweep
from countvi.penalties.prior import Prior
from tests.oracle import model


@pytest.mark.parametrize(("name", "grown"), [("slopes", 0), ("crossed", 0), ("crossed", 1)])
def test_sums_survive_new_levels_even_where_another_grouping_becomes_the_sparse_one(name, grown):
    prior, likelihood, rows = model(name)
    groups = list(prior.layout.groups)
    groups[grown] = replace(groups[grown], n_levels=groups[grown].n_levels + 60)
    layouts = prior.layout, replace(prior.layout, groups=tuple(groups))
    old, new = (Prior(each, Priors(), Sparsity.nested(each)).structure for each in layouts)
    growth, mean = Growth(old, new), np.random.default_rng(0).normal(0, 0.1, old.pattern.size)
    before, after = (
        Sweep(RawBasis(own), rows).sums(
            Request(likelihood, np.array(1.0), at, np.zeros(own.pattern.n_entries))
        )
        for own, at in ((old, mean), (new, growth.vector(mean)))
    )
    assert_allclose(growth.vector(before.gradient), after.gradient, atol=1e-9)
    assert_allclose(growth.matrix(before.precision), after.precision, atol=1e-9)
