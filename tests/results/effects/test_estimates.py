import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.results.models import AWKWARD, awkward, fitted


def test_tables_and_probabilities_are_those_of_the_draws():
    found = fitted("groups").means("f")
    draws, table = found.draws, found.summary_frame(0.2)
    assert draws.shape == (4000, 3)
    assert list(table) == ["estimate", "lower", "upper"]
    assert_allclose(table.T, np.quantile(draws, [0.5, 0.1, 0.9], axis=0))
    _, low, high = table.loc["b"]
    assert found.prob(above=low, below=high)["b"] == pytest.approx(0.8)
    assert_allclose(found.prob(above=low), (draws > low).mean(0))
    assert_allclose(found.prob(below=low), (draws < low).mean(0))
    draws[:] = 0
    assert_array_equal(pickle.loads(pickle.dumps(found)).draws, fitted("groups").means("f").draws)
    for bounds in ({}, {"above": 2, "below": 1}, {"above": "1"}):
        with pytest.raises(ValueError, match="above"):
            found.prob(**bounds)


def test_means_are_paired_within_by_and_effects_between():
    fit = fitted("by factor")
    found = fit.means("f", at={"x": [0.25, 0.75]}, draws=50)
    a, b, c = found.draws.reshape(50, 3, 2)[..., 1].T
    pairs = found.pairs("ratio")
    assert list(pairs.summary_frame().index[3:]) == [
        ("a / b", 0.75),
        ("a / c", 0.75),
        ("b / c", 0.75),
    ]
    assert_allclose(pairs.draws[:, 3:].T, [a / b, a / c, b / c])
    assert_allclose(found.pairs().draws[:, 3], a - b)
    effects = fit.effects("f", at={"x": [0.25, 0.75]}, draws=50)
    assert list(effects.pairs().summary_frame().index) == [("0.25 - 0.75", f) for f in "bc"]
    assert_allclose(effects.pairs().draws, effects.draws[:, ::2] - effects.draws[:, 1::2])
    with pytest.raises(ValueError, match="no two estimates"):
        fit.means().pairs()
    with pytest.raises(ValueError, match="negative"):
        found.pairs().pairs("ratio")


def test_plots_show_the_table():
    found = fitted("by factor").means("f")
    (ax,) = found.plot().axes
    assert_allclose(ax.lines[0].get_xdata(), found.summary_frame().estimate)
    assert [label.get_text() for label in ax.get_yticklabels()] == list("abc")
    curves = fitted("by factor").means(["f", "x"], draws=100)
    (ax,) = curves.plot().axes
    assert_allclose(ax.lines[2].get_ydata(), curves.summary_frame().estimate["c"])
    figure, ax = plt.subplots()
    assert fitted("dates").means("day", draws=100).plot(ax=ax) is figure
    figure.canvas.draw()
    plt.close("all")


def test_names_stay_text():
    found = awkward().effects("<i>", by=["f", "g/h"], scale="ratio", draws=50)
    assert all(name in repr(found) for name in AWKWARD)
    found.plot().canvas.draw()
    awkward().means("f", draws=50).pairs().plot().canvas.draw()
    plt.close("all")
