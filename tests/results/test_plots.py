import matplotlib
import numpy as np
import pytest
from matplotlib import dates, pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import countvi
from tests.results.models import AWKWARD, awkward, fitted, frame, streamed

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda *_: pytest.fail("show() was called"))
    yield
    pyplot.close("all")


@pytest.mark.parametrize("which", ["linear", "mean"])
def test_a_curve_and_its_band_are_those_of_smooth(which):
    fit = fitted("spline")
    (ax,) = fit.plot_smooths(which=which, alpha=0.2, residuals=True).axes
    x, y = ax.lines[0].get_data()
    expected = fit.smooth("s(x)", x, which=which, alpha=0.2)
    assert_allclose(y, expected["mean"])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [expected.lower.min(), expected.upper.max()])
    assert_allclose(ax.lines[1].get_xdata(), frame().x)
    places, partial = ax.collections[1].get_offsets().T
    slope = np.polyfit(np.interp(places, x, y), partial, 1)[0]
    assert slope == pytest.approx(1, abs=0.2)


def test_levels_go_together_or_in_panels():
    fit = fitted("by factor")
    (ax,) = fit.plot_smooths().axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b", "c"]
    axes = fit.plot_smooths(together=False).axes
    assert [ax.get_title() for ax in axes] == ["f = a", "f = b", "f = c"]
    assert len({ax.get_ylim() for ax in axes}) == 1


def test_dates_are_on_the_axis_and_a_cycle_is_drawn_once():
    (ax,) = fitted("dates").plot_smooths(residuals=True).axes
    assert [dates.num2date(end).year for end in ax.get_xlim()] == [2020, 2023]
    (ax,) = fitted("cyclic").plot_smooths(residuals=True).axes
    assert ax.get_xlim()[1] < 26


def test_a_surface_is_a_map_with_its_variables_the_right_way_round():
    fit = fitted("surface")
    (ax,) = fit.plot_smooths().axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "w")
    lines = ax.collections[1]
    level, path = max(zip(lines.levels, lines.get_paths(), strict=True), key=lambda p: len(p[1]))
    on_contour = dict(zip("xw", path.vertices.T, strict=True))
    assert_allclose(fit.smooth("s(x,w)", on_contour)["mean"], level, atol=0.01)


def test_the_caterpillar_is_in_order():
    fit = fitted("slopes")
    intercepts, _ = fit.plot_random_effects().axes
    ordered = fit.random_effects["site"]["Intercept", "mean"].sort_values()
    assert [label.get_text() for label in intercepts.get_yticklabels()] == list(ordered.index)
    assert_allclose(intercepts.lines[1].get_xdata(), ordered)


def test_kappa_is_drawn_with_its_probabilities():
    fit = fitted("groups")
    atoms, masses = fit.plot_kappa().axes[0].lines[0].get_data()
    assert_allclose(masses, fit.kappa_pmf[atoms])
    assert masses.sum() > 0.999


def test_the_rootogram_counts_every_observation_by_its_weight():
    data = frame().assign(times=np.resize([1, 4], 360))
    ax = countvi.glmm("y ~ x + f", data, weights="times").plot_diagnostics().axes[2]
    observed = np.array([bar.get_height() for bar in ax.patches]) ** 2
    assert_allclose(observed[:2], [data.times[data.y == count].sum() for count in (0, 1)])
    assert_allclose([observed.sum(), (ax.lines[0].get_ydata() ** 2).sum()], data.times.sum())


def test_plots_draw_on_given_axes_and_without_rows():
    fit, figure = streamed(), Figure()
    axes = figure.subfigures(1, 2)[0].subplots(2, 3).ravel()
    assert fit.plot_smooths(ax=axes[0]) is figure
    assert fit.plot_kappa(ax=axes[1]) is figure
    assert fit.plot_random_effects("site", ax=axes[2]) is figure
    assert fit.plot_diagnostics(frame(), ax=axes[3:]) is figure
    assert all(ax.has_data() for ax in axes)
    assert not pyplot.get_fignums()


def test_names_are_not_read_as_mathematics():
    fit, shown = awkward(), set()
    for figure in (
        fit.plot_smooths(which="mean"),
        fit.plot_random_effects(),
        fit.plot_diagnostics(),
    ):
        texts = [text.get_text() for text in figure.findobj(Text)]
        assert not any(map(matplotlib.cbook.is_math_text, texts))
        shown |= {text.replace(r"\$", "$").strip() for text in texts}
    assert {*AWKWARD, "_u", "$y$", "mean $y$"} <= shown


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitted("fixed").plot_smooths(), "no smooths"),
        (lambda: fitted("fixed").plot_random_effects(), "no random effects"),
        (lambda: fitted("groups").plot_random_effects("Site"), "no grouping factor 'Site'"),
        (lambda: fitted("groups", family="poisson").plot_kappa(), "no κ"),
        (lambda: fitted("fixed").plot_diagnostics(ax=Figure().subplots()), "3 panel"),
        (lambda: streamed().plot_smooths(residuals=True), "needs the training rows"),
    ],
)
def test_what_cannot_be_drawn_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("term", ["s(x, k=4)", "s(log(x), k=4)", "s(x, w, k=4)"])
def test_a_thinned_rug_keeps_every_straggler_in_the_datas_units(term):
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(1, 2, 8000), [0.5, 4, 7, 10])
    data = {"x": x, "w": rng.random(len(x)), "y": rng.poisson(3, len(x))}
    ax = countvi.glmm(f"y ~ {term}", data, family="poisson").plot_smooths().axes[0]
    marks = ax.collections[-1].get_offsets()[:, 0] if "w" in term else ax.lines[1].get_xdata()
    assert ax.get_xlabel() == "x"
    assert len(marks) <= 1010
    assert {0.5, 4, 7, 10} <= set(np.round(marks, 9).tolist())


def test_a_difference_is_drawn_as_smooth_difference_gives_it():
    fit = fitted("by factor")
    (ax,) = fit.plot_smooth_difference("s(x):f", "c", "a", which="mean").axes
    x, y = ax.lines[0].get_data()
    assert_allclose(np.log(y), fit.smooth_difference("s(x):f", "c", "a", x)["mean"])
    assert (ax.get_title(), ax.get_ylabel()) == ("f = c against a", "rate ratio")


def test_labels_do_not_run_into_one_another():
    data = frame(600).assign(x=lambda d: 512_000 + 900 * d.x, unit=lambda d: d.index % 55)
    data["y"] = np.random.default_rng(0).poisson(1e6, 600)
    data["site"] = "the upper reaches of the river at " + data.site
    formula = "y ~ s(x, by=site, k=3) + s(day, k=3) + (1 + z + w + hour || unit)"
    fit = countvi.glmm(formula, data, family="poisson")
    for figure in (fit.plot_smooths(), fit.plot_random_effects(), fit.plot_diagnostics()):
        figure.draw_without_rendering()
        rows = [[ax.title for ax in figure.axes]]
        for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
            low, high = axis.get_view_interval()
            rows.append([t.label1 for t in axis.get_major_ticks() if low <= t.get_loc() <= high])
            assert len({text.get_text() for text in rows[-1]}) == len(rows[-1]) > 0
        for texts in rows:
            boxes = [text.get_window_extent() for text in texts if text.get_text()]
            assert all(box.count_overlaps(boxes) == 1 for box in boxes), texts
