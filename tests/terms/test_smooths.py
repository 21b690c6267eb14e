import numpy as np
import pytest
from scipy.interpolate import BSpline, RBFInterpolator

from countvi.data.survey import SKETCH_SIZE, Sketch
from countvi.design import learn
from countvi.terms.splines import osullivan
from tests.design.frames import dense, sample


def encoded(design, **columns):
    return dense(design, design.encode(columns).rows)


def reported(design, name, values):
    """A block's penalised columns, in the units that its variance is reported in."""
    curve = next(c for smooth in design.smooths for c in smooth.curves if c.name == name)
    unit = next(block.unit for block in design.layout.blocks if block.name == name)
    columns = dict(
        zip(design.smooths[0].variables, np.atleast_2d(np.transpose(values)), strict=True)
    )
    return encoded(design, **columns)[:, curve.columns] * unit


def quadrature(breaks):
    nodes, weights = np.polynomial.legendre.leggauss(2)
    half = np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def test_osullivan_columns_are_wand_and_ormerods():
    data, k = sample().assign(x=lambda d: (300 * d.x**2).round() - 40), 12
    low, high = data.x.min(), data.x.max()
    inner = np.quantile(np.unique(data.x), np.linspace(0, 1, k)[1:-1])
    breaks = np.r_[low - 0.05 * (high - low), inner, high + 0.05 * (high - low)]
    splines = BSpline(np.pad(breaks, 3, mode="edge"), np.eye(k + 2), 3)
    nodes, weights = quadrature(breaks)
    values, vectors = np.linalg.eigh(splines(nodes, 2).T * weights @ splines(nodes, 2))
    expected = splines(data.x) @ vectors[:, 2:] / np.sqrt(values[2:])
    found = reported(learn(f"y ~ s(x, k={k})", data).design, "s(x)", data.x)
    np.testing.assert_allclose(found * np.sign((found * expected).sum(0)), expected, atol=1e-6)


def test_crowded_knots_keep_the_smoothest_columns_right():
    x = np.unique(np.exp(4 * np.random.default_rng(0).normal(size=500)))
    basis = osullivan(x, x[0], x[-1], 20, covering=False)
    splines = BSpline(np.pad(basis.breaks, 3, mode="edge"), basis.transform, 3)
    nodes, weights = quadrature(basis.breaks)
    wide = weights > 1e-4  # narrower intervals add little, and rounding swamps their derivatives
    curvature = splines(nodes[wide], 2)[:, :2]
    np.testing.assert_allclose(curvature.T * weights[wide] @ curvature, np.eye(2), atol=1e-3)


def test_a_smooth_goes_on_along_its_tangent():
    design = learn("y ~ s(x)", sample()).design
    basis = design.smooths[0].basis
    for end, step in ((basis.origin, -1), (basis.origin + basis.length, 1)):
        inside, edge, far = encoded(design, x=end + step * np.array([-1e-7, 0, 3]))
        np.testing.assert_allclose(far, edge + 3 * (edge - inside) / 1e-7, atol=1e-3)


@pytest.mark.parametrize("k", [2, 9])
def test_a_cyclic_smooth_repeats_and_has_the_identity_penalty(k):
    design = learn(f"y ~ s(z, period=2.5, k={k})", sample()).design
    assert design.coef_names == ("Intercept",)
    z = np.linspace(0, 2.5, 4001)[:-1]
    columns = reported(design, "s(z)", z)
    np.testing.assert_allclose(reported(design, "s(z)", z - 7.5), columns, atol=1e-10)
    curvature = (np.roll(columns, 1, 0) - 2 * columns + np.roll(columns, -1, 0)) / z[1] ** 2
    np.testing.assert_allclose(curvature.T @ curvature * z[1], np.eye(k), atol=1e-3)


def test_a_surface_with_a_knot_at_every_point_is_the_thin_plate_smoother():
    data = sample(30).assign(x=lambda d: 5 * d.x + 100)
    points, y, penalty = data[["x", "z"]].to_numpy(), data.y.to_numpy(float), 0.05
    design = learn("y ~ s(x, z, k=27)", data).design
    columns = np.column_stack([np.ones(30), points, reported(design, "s(x,z)", points)])
    ridge = np.diag([0] * 3 + [penalty] * 27)
    fitted = columns @ np.linalg.solve(columns.T @ columns + ridge, columns.T @ y)
    expected = RBFInterpolator(points, y, smoothing=8 * np.pi * penalty)(points)
    np.testing.assert_allclose(fitted, expected, atol=1e-5)


@pytest.mark.parametrize("term", ["s(x, by=f)", "s(x, z, k=9, by=f)", "s(x, period=1, by=f)"])
def test_curves_are_the_rows_of_their_level(term):
    data = sample()
    training = learn(f"y ~ C(f, Helmert) + {term}", data)
    design = training.design
    (smooth,) = design.smooths
    for curve in smooth.curves:
        own = data[data.f == curve.level]
        rows = dense(design, training.rows.part)[own.index]
        others = [other.columns for other in smooth.curves if other != curve]
        assert not any(rows[:, columns].any() for columns in others)
        assert (rows[:, curve.columns] ** 2).sum(axis=1).mean() == pytest.approx(1)
        assert curve.ranges[0] == (own.x.min(), own.x.max())


def test_a_varying_coefficient_is_its_curve_times_the_multiplier():
    data = sample()
    training = learn("y ~ 0 + s(x, by=z)", data)
    curve = encoded(training.design, x=data.x, z=1.0)
    rows = dense(training.design, training.rows.part)
    np.testing.assert_allclose(curve * data.z.to_numpy()[:, None], rows, atol=1e-10)


def test_a_curve_keeps_its_slope_when_another_term_repeats_it():
    data = sample()
    with pytest.warns(UserWarning, match=r"aliased: scale\(x\)"):
        design = learn("y ~ scale(x) + s(x)", data).design
    assert design.coef_names == ("Intercept", "x")


def test_declared_ranges_spread_the_knots_past_the_warm_up():
    basis = learn("y ~ s(x)", sample(), ranges={"x": (0, 100)}).design.smooths[0].basis
    assert (basis.origin, basis.length) == pytest.approx((-5, 110))
    assert np.diff(basis.breaks).max() < 0.15


def test_a_sketch_does_not_depend_on_the_partitions():
    x = np.random.default_rng(0).normal(size=SKETCH_SIZE * 3)
    whole, merged = Sketch.of([x]), Sketch.of([x[:1000]]) + Sketch.of([x[1000:]])
    np.testing.assert_array_equal(whole.distinct, merged.distinct)
    assert len(whole.distinct) == SKETCH_SIZE
    assert abs(np.median(whole.distinct)) < 0.02
