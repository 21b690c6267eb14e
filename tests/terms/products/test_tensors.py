import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import countvi
from countvi import DataWarning, FormulaError
from countvi.design import learn
from countvi.io.design import design_from_state, design_to_state


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((600, 3)) * [24, 1000, 1], columns=list("xzw"))
    frame["g"] = rng.choice(list("abc"), len(frame))
    frame["eta"] = 2 + np.sin(frame.x * np.pi / 12) * np.cos(frame.z / 300)
    return frame.assign(y=rng.poisson(np.exp(frame.eta)))


def dense(design, frame):
    return design.layout.from_raw(design.encode(frame).rows.raw().T)


def span(columns):
    left, sizes, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0), full_matrices=False)
    return left[:, sizes > 1e-9]


@pytest.mark.parametrize(
    ("term", "margins"),
    [
        ("te(x, z, k=c(3, 4))", ["s(x, k=3)", "s(z, k=4)"]),
        ("s(x, k=3) + s(z, k=3) + ti(x, z, k=3)", ["s(x, k=3)", "s(z, k=3)"]),
        ("te(x, z, k=3, period=[24, None])", ["s(x, k=3, period=24)", "s(z, k=3)"]),
        ("te(x, z, w, k=2)", ["s(x, k=2)", "s(z, k=2)", "s(w, k=2)"]),
        ("te(x, z, k=2, by=g)", ["s(x, k=2)", "s(z, k=2)", "g"]),
    ],
)
def test_the_columns_span_the_products_of_the_margins_once(data, term, margins):
    design = design_from_state(design_to_state(learn(f"y ~ {term}", data).design))
    columns, products = dense(design, data), np.ones((len(data), 1))
    for margin in margins:
        own = span(dense(learn(f"y ~ {margin}", data).design, data))
        products = (products[:, :, None] * own[:, None]).reshape(len(data), -1)
    assert columns.shape == products.shape == span(np.hstack([columns, products])).shape
    np.testing.assert_allclose(design.dense_mean, columns.mean(0), atol=1e-9)


def test_blocks_are_named_for_what_they_multiply(data):
    blocks = learn("y ~ te(x, z, k=[3, 4])", data).design.layout.blocks
    expected = {"s(x)": 3, "s(z)": 4, "s(x):z": 3, "x:s(z)": 4, "s(x):s(z)": 12}
    assert {b.name: b.size for b in blocks} == {f"te(x,z)[{n}]": k for n, k in expected.items()}


def test_a_surface_is_recovered_whatever_the_units(data):
    fit = countvi.glmm("y ~ te(x, z)", data, family="poisson")
    moved = countvi.glmm("y ~ te(x, z)", data.assign(z=data.z / 50 - 7), family="poisson")
    linear = fit.predict(which="linear")
    assert np.sqrt(np.mean((linear - data.eta) ** 2)) < 0.1
    np.testing.assert_allclose(moved.predict(which="linear"), linear, atol=5e-3)
    assert 8 < fit.edf["te(x,z)"] < 40


def test_a_stream_warns_past_a_margin(data):
    stream = countvi.online("y ~ te(x, z, k=3)", data, ranges={"x": (0, 48)}, family="poisson")
    stream.update({"y": 3, "x": 27, "z": 500})
    with pytest.warns(DataWarning, match="'z' has values past the range of te"):
        stream.update({"y": 3, "x": 4, "z": 1200})


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("te(x, z, k=[3, 4, 5])", "each of the 2 variables"),
        ("te(x, z, k=[3, 1])", "for z, k must be"),
        ("te(x, z, k=100000)", "the limit is"),
        ("te(x, z, by=C(z // 10))", "variances for its 99 levels"),
        ("te(x, z, period='a')", "period= takes one number"),
    ],
)
def test_bad_options(data, term, message):
    with pytest.raises(FormulaError, match=message):
        learn(f"y ~ {term}", data)


def test_surfaces_are_average_predictions_and_ti_has_no_main_effects(data):
    fit = countvi.glmm("y ~ s(x, k=4) + s(z, k=4) + ti(x, z, k=3)", data[:150], family="poisson")

    def average(**values):
        return fit.predict(data[:150].assign(**values), "linear").mean()

    shown = fit.smooth("ti(x,z)", {"x": [5.0], "z": [700.0]})["mean"].item()
    assert shown == pytest.approx(average(x=5, z=700) - average(x=5) - average(z=700) + average())
    whole = fit.smooth("ti(x,z)", {"x": [5.0], "z": [700.0]}, which="mean")["mean"].item()
    assert np.log(whole) == pytest.approx(average(x=5, z=700))


def test_three_variables_are_shown_in_slices(data):
    fit = countvi.glmm("y ~ te(x, z, w, k=2, period=[24, None, None])", data, family="poisson")
    figure = fit.plot_smooths()
    assert [ax.get_title()[:4] for ax in figure.axes] == ["w = "] * 3
    assert np.ptp(figure.axes[0].get_xlim()) == pytest.approx(24)
    plt.close(figure)


@pytest.mark.parametrize(("term", "advice"), [("te(x, w, k=3)", "[5, 5]"), ("s(u, w, k=6)", "12")])
def test_too_small_a_k_is_noted(data, term, advice):
    mean = np.exp(2 + np.sin(data.x * 0.7) * np.cos(data.w * 6))
    rough = data.assign(u=data.x / 24, y=np.random.default_rng(1).poisson(mean))
    summary = " ".join(str(countvi.glmm(f"y ~ {term}", rough).summary()).split())
    assert f"Fit again with k={advice}." in summary


def test_many_levels_keep_their_variances_joint(data):
    fit = countvi.glmm("y ~ te(x, z, k=2, by=C(w // (1 / 12)))", data, family="poisson")
    assert fit.convergence.effective_nodes > 100 and not fit.convergence.warnings
