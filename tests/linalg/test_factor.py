"""One contract for every factor, against dense algebra."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from countvi.linalg.factor import Solver
from countvi.linalg.pattern import Pattern, Slot
from tests.oracle import inverse_given, stored, written_out


def crossing(corner, first, second, n_pairs):
    keys = np.random.default_rng(0).choice(first.n_levels * second.n_levels, n_pairs, False)
    return Pattern(corner, [first, second], {(0, 1): np.sort(keys)})


def lattice(side):
    cells = np.random.default_rng(0).permutation(side * side).reshape(side, side)
    ends = [np.append(cells[1:], cells[:, 1:]), np.append(cells[:-1], cells[:, :-1])]
    return Pattern(2, [Slot(side * side, 1)], {}, np.sort(ends, axis=0)[::-1])


STEPS = np.array([np.arange(1, 30), np.arange(29)])
SD_ERROR = 0.02  # that the iterative factor may have, as a share of an sd
SUMS = [np.arange(3, 12), np.arange(15, 30)]
PATTERNS = {
    "corner": Pattern(5, [], {}),
    "diagonal": Pattern(3, [Slot(20, 1)], {}),
    "no corner": Pattern(0, [Slot(30, 1)], {}, STEPS),
    "slopes": Pattern(3, [Slot(15, 3)], {}),
    "nested": Pattern(
        2, [Slot(12, 2), Slot(4, 1)], {(0, 1): np.arange(12) * 4 + np.arange(12) % 4}
    ),
    "dense tail": crossing(3, Slot(150, 1), Slot(40, 2), 1200),
    "minimum degree": lattice(14),
    "bands": crossing(4, Slot(30, 1), Slot(12, 6), 60),
    "constrained": Pattern(3, [Slot(30, 1)], {}, STEPS),
    "constrained diagonal": Pattern(3, [Slot(30, 1)], {}),
    "iterative": crossing(3, Slot(150, 1), Slot(100, 1), 2000),
    "constrained iterative": crossing(3, Slot(150, 1), Slot(100, 1), 2000),
}


@cache
def case(name, batch):
    """Matrices as a pass makes them: a sum over rows that each touch a pair, plus a prior."""
    pattern, rng, sums = PATTERNS[name], np.random.default_rng(1), SUMS * ("constrained" in name)
    solver = Solver(pattern, sums, True if "iterative" in name else None)
    squares = []
    for _ in range(np.prod(batch, dtype=int)):
        pairs = np.triu(written_out(pattern, rng.uniform(0.5, 1.5, pattern.n_entries)), 1)
        pairs[: pattern.corner_size] *= rng.normal(size=(pattern.corner_size, pattern.size)) / 5
        pairs = pairs + pairs.T
        squares.append(pairs + np.diag(np.abs(pairs).sum(1) + 3))
    inverses, logs = zip(*(inverse_given(square, sums) for square in squares), strict=True)
    square, inverse = (np.reshape(x, (*batch, pattern.size, -1)) for x in (squares, inverses))
    factor = solver.factorise(stored(pattern, square))
    return solver, factor, square, inverse, np.reshape(logs, batch)


@pytest.fixture(params=[(), (3,)], ids=["single", "batched"])
def batch(request):
    return request.param


@pytest.fixture(params=PATTERNS)
def name(request):
    return request.param


def test_each_pattern_gets_the_factor_that_it_is_named_for():
    plans = {name: case(name, ())[0].elimination for name in PATTERNS}
    assert plans["corner"] is plans["diagonal"] is None
    assert 0 < len(plans["dense tail"].tail) < PATTERNS["dense tail"].sparse_size
    assert (np.diff(plans["minimum degree"].order) < 0).any()
    assert not plans["iterative"].is_complete


@pytest.mark.parametrize("several", [(), (2,)])
def test_solve(name, batch, several):
    solver, factor, _, inverse, _ = case(name, batch)
    x = np.random.default_rng(2).normal(size=(*batch, *several, solver.pattern.size))
    kept, expected = x.copy(), (x.reshape(*batch, -1, x.shape[-1]) @ inverse).reshape(x.shape)
    assert_allclose(factor.solve(x), expected, atol=1e-12 if solver.is_exact else 1e-6)
    assert (x == kept).all()


def test_forward_and_backward_are_a_root_of_the_inverse(name, batch):
    solver, factor, _, inverse, _ = case(name, batch)
    identity = np.broadcast_to(np.eye(solver.pattern.size), inverse.shape).copy()
    root = factor.backward(identity)
    assert_allclose(factor.forward(identity), root.mT, atol=1e-12)
    if solver.is_exact:
        assert_allclose(root.mT @ root, inverse, atol=1e-12)
    assert_allclose((root**2).sum(-2) ** 0.5, inverse.diagonal(0, -2, -1) ** 0.5, rtol=SD_ERROR)
    if size := solver.pattern.corner_size:
        own = factor.backward(identity[..., :size, :size])
        assert_allclose(own.mT @ own, inverse[..., :size, :size], atol=1e-7)
    if (ignored := factor.redundant(identity)) is not None:
        assert_allclose(factor.backward(ignored), 0, atol=1e-12)
        assert_allclose(ignored.trace(0, -2, -1), solver.pattern.size - solver.rank)


def test_log_determinant(name, batch):
    solver, factor, _, _, expected = case(name, batch)
    allowed = 1e-9 if solver.is_exact else solver.pattern.size / (2000 / 150 * 2000 / 100)
    assert_allclose(factor.log_determinant(), expected, atol=allowed)


def test_selected_inverse(name, batch):
    solver, factor, _, inverse, _ = case(name, batch)
    pattern, sds = solver.pattern, np.sqrt(inverse.diagonal(0, -2, -1))
    scales = stored(pattern, sds[..., None] * sds[..., None, :])
    errors = (factor.covariance() - stored(pattern, inverse)) / scales
    assert np.abs(errors).max() < (1e-11 if solver.is_exact else 2 * SD_ERROR)


@pytest.mark.parametrize("name", list(PATTERNS)[1:])
def test_entries_outside_the_pattern(name, batch):
    solver, factor, _, inverse, _ = case(name, batch)
    pattern = solver.pattern
    pairs = np.random.default_rng(3).integers(pattern.corner_size, pattern.size, size=(2, 200))
    rows, columns = pairs[:, pattern.locate(*pairs) < 0]
    errors = factor.covariance_between(rows, columns) - inverse[..., rows, columns]
    errors /= np.sqrt(inverse[..., rows, rows] * inverse[..., columns, columns])
    # The iterative factor leaves out the path through the crossing, and a constraint's share.
    assert np.abs(errors).max() < (1e-11 if solver.is_exact else 0.2)


@pytest.mark.parametrize("where", [0, -1])
def test_an_indefinite_matrix_yields_nan_and_spares_the_rest_of_its_batch(name, where):
    solver, factor, *_ = case(name, (3,))
    matrix = factor.matrix.copy()
    matrix[1, solver.pattern.diagonal[where]] = -1
    with np.errstate(all="ignore"):
        broken = solver.factorise(matrix)
        logs, solved = broken.log_determinant(), broken.solve(np.ones((3, solver.pattern.size)))
    assert np.isnan(logs[1])
    assert np.isnan(solved[1]).any()
    assert_allclose(logs[::2], factor.log_determinant()[::2])
    assert np.isfinite(solved[::2]).all()


def test_the_patterns_own_arithmetic(name):
    solver, factor, squares, _, _ = case(name, (3,))
    pattern, matrix = solver.pattern, factor.matrix
    x = np.random.default_rng(4).normal(size=(3, pattern.size))
    assert_allclose(pattern.multiply(matrix, x), np.einsum("bij,bj->bi", squares, x))
    assert_allclose(pattern.multiply(matrix[0], x), x @ squares[0])
    assert_allclose(pattern.trace(matrix[0], matrix[1]), np.trace(squares[0] @ squares[1]))
    assert_allclose(pattern.outer(x), stored(pattern, x.T @ x))
    cells = pattern.locate(*np.indices(squares[0].shape))
    assert_allclose(np.where(cells < 0, 0, matrix[0, cells]), squares[0])
    assert_allclose(pattern.diagonal, cells.diagonal())
