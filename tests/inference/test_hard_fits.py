"""Data that break other fitters. Each case must converge with no numerical warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import countvi
from benchmarks.problems import problem
from benchmarks.simulate import counts
from tests.data import distance, frame, log_kappa

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FULL = "y ~ x + s(t, k=8) + (1 | g)"


def streamed(formula, data, **options):
    stream = countvi.online(formula, data, **options)
    stream.update(data[:3])
    return stream.result()


def convex(formula, data, **options):
    return countvi.glmm(formula, data, method="convex", **options)


def poisson(formula, data, **options):
    return countvi.glmm(formula, data, family="poisson", **options)


@pytest.fixture(params=[countvi.glmm, convex, poisson, streamed], ids=lambda f: f.__name__)
def fitter(request):
    return lambda *arguments, **options: sound(request.param(*arguments, **options), arguments[1])


def sound(fit, data):
    assert fit.converged
    prediction = fit.get_prediction(data[:20]).summary_frame()
    for table in (
        fit.params,
        fit.bse,
        fit.conf_int(),
        fit.variance_components,
        prediction,
        fit.elbo,
    ):
        assert np.isfinite(np.asarray(table)).all()
    assert "nan" not in str(fit.summary()).split()
    return fit


@pytest.mark.parametrize(
    ("formula", "zeros", "named"),
    [
        ("y ~ x + f", "f == 'b'", "'b'"),
        ("y ~ x + f + (1 | g)", "f == 'a'", "'a'"),
        ("y ~ f * C(h)", "f == 'b' and h == 2", "'b'.*2"),
        ("y ~ s(t, by=f, k=6)", "f == 'c'", "'c'"),
    ],
)
def test_a_level_or_cell_with_only_zeros(fitter, formula, zeros, named):
    data = frame()
    data.loc[data.eval(zeros), "y"] = 0
    with pytest.warns(countvi.DataWarning, match=named):
        fit = fitter(formula, data)
    assert fit.predict(data.query(zeros)).median() < 0.05


@pytest.mark.parametrize("fit", [countvi.glmm, convex, poisson])
def test_an_all_zero_level_under_flat_priors_ends_with_a_warning(fit):
    data = frame().assign(y=lambda d: d.y * (d.f != "b"))
    with pytest.warns() as caught:
        result = fit("y ~ x + f", data, priors=countvi.Priors(1e5, 1e5, 100))
    assert countvi.DataWarning in {warning.category for warning in caught}
    assert RuntimeWarning not in {warning.category for warning in caught}
    assert result.params["x"] == pytest.approx(0.4, abs=0.2)


@pytest.mark.parametrize("kind", ["poisson", "binomial"])
def test_counts_with_no_overdispersion(kind):
    rng = np.random.default_rng(0)
    data = frame().assign(
        y=rng.poisson(5, 300) if kind == "poisson" else rng.binomial(10, 0.5, 300)
    )
    fit = sound(countvi.glmm(FULL, data), data)
    text = " ".join(str(fit.summary()).split())
    assert ("compatible with Poisson" in text) == (kind == "poisson")
    assert ("underdispersed" in text) == (kind == "binomial")
    assert distance(fit, poisson(FULL, data), data).max() < 0.2


@pytest.mark.parametrize("mean", [1e-3, 1e3, 1e6, 1e10])
@pytest.mark.parametrize("kappa", [3, 1e13])
def test_extreme_means(fitter, mean, kappa):
    data = frame(8000 if mean < 1 else 300, mean=mean, kappa=kappa)
    with warnings.catch_warnings(action="ignore", category=countvi.DataWarning):
        fit = fitter(FULL, data)
    if mean < 1:  # with some 15 events the truth is a sd away, so compare with maximum likelihood
        other = smf.poisson("y ~ x", data).fit(disp=False)
        assert fit.params["x"] == pytest.approx(other.params["x"], abs=0.2 * other.bse["x"])
    else:
        assert fit.params["x"] == pytest.approx(0.4, abs=0.05 if kappa == 3 else 0.005)


def test_huge_poisson_counts_are_not_forced_to_look_overdispersed():
    rng = np.random.default_rng(1)
    x = rng.normal(size=300)
    data = pd.DataFrame({"x": x, "y": rng.poisson(1e10 * np.exp(0.5 * x))})
    fit = sound(countvi.glmm("y ~ x", data), data)
    assert fit.params["x"] == pytest.approx(0.5, abs=3 * fit.bse["x"])
    assert fit.bse["x"] < 1.2 * poisson("y ~ x", data).bse["x"]


def test_a_tiny_kappa(fitter):
    fit = fitter(FULL, frame(1500, kappa=0.05))
    if fit.family == "negbin":
        assert log_kappa(fit)[0] == pytest.approx(np.log(0.05), abs=0.3)


def test_one_wild_outlier(fitter):
    data = frame()
    data.loc[7, "y"] = 10**9
    fit = fitter(FULL, data)
    assert fit.predict(data).idxmax() in data.index[data.g == data.g[7]]
    if fit.family == "poisson":
        assert fit.predict(data)[7] == pytest.approx(10**9, rel=1e-4)
    else:
        assert log_kappa(fit)[0] < np.log(0.5)  # from 3, without it


@pytest.mark.parametrize("change", [lambda x: x * 1e6, lambda x: x * 1e-6, lambda x: x + 2000])
@pytest.mark.parametrize("formula", ["y ~ x * f", "y ~ s(x, by=f, k=6)", "y ~ x + (1 + x | g)"])
def test_units_and_origin_change_no_prediction(formula, change):
    data = frame()
    moved = data.assign(x=change(data.x))
    first, second = countvi.glmm(formula, data), sound(countvi.glmm(formula, moved), moved)
    tables = [
        fit.get_prediction(rows[:40]).summary_frame()
        for fit, rows in [(first, data), (second, moved)]
    ]
    assert_allclose(tables[0].iloc[:, :3], tables[1].iloc[:, :3], rtol=1e-6)


def test_a_quadratic_in_raw_years(fitter):
    data = frame().assign(year=lambda d: 2000 + (20 * d.t).round())
    raw, centred = (
        fitter("y ~ year + I(year**2)", data),
        fitter("y ~ I(year - 2010) + I((year - 2010)**2)", data),
    )
    assert_allclose(raw.predict(data), centred.predict(data), rtol=1e-6)


@pytest.mark.parametrize(("n", "groups"), [(300, 5), (300, 2), (150, 150), (8, 3)])
@pytest.mark.filterwarnings("ignore::countvi.DataWarning")
def test_awkward_groups(fitter, n, groups):
    data = frame(n, groups=groups)
    data["y"] = counts(np.random.default_rng(2), 1.5 + 0.4 * data.x, 30)
    fit = fitter("y ~ x + (1 | g)", data)
    ungrouped = smf.poisson("y ~ x", data).fit(disp=False)
    assert fit.params["x"] == pytest.approx(ungrouped.params["x"], abs=fit.bse["x"])
    if fit.method == "refined":  # a mean-field variance never reaches down to zero
        assert fit.variance_components["lower"].iloc[0] < 0.15


def test_only_an_intercept(fitter):
    data = frame()
    assert fitter("y ~ 1", data).params["Intercept"] == pytest.approx(
        np.log(data.y.mean()), abs=0.02
    )
    rate = fitter("y ~ offset(log(e))", data.assign(e=2.0)).params["Intercept"]
    assert rate == pytest.approx(np.log(data.y.mean() / 2), abs=0.02)


def test_a_constant_added_to_the_offset_moves_only_the_intercept(fitter):
    data = frame()
    first, second = (fitter(f"{FULL} + offset(log(e))", data.assign(e=data.e * c)) for c in (1, 10))
    assert_allclose(first.params - second.params, [np.log(10), 0, 0], atol=1e-7)
    for name in ("bse", "variance_components", "kappa_pmf", "elbo"):
        assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-6)


def test_awkward_smooths(fitter):
    data = frame()
    few = fitter("y ~ s(h, k=17)", data)
    assert "k is reduced from 17 to 5" in " ".join(str(few.summary()).split())
    assert 1 <= few.edf.iloc[0] <= 4  # five values leave four degrees of freedom
    for formula, rows in [
        ("y ~ s(t)", data.assign(t=np.where(data.t < 0.9, 0, data.t))),
        ("y ~ s(t, by=f)", data.assign(f=np.where(data.index < 3, "rare", data.f), y=data.y + 1)),
        ("y ~ s(t, by=f)", data.assign(f=np.where(data.t < 0.3, "early", data.f))),
    ]:
        cells = [rows.f if "by" in formula else rows.t > 0]
        totals = rows.assign(mean=fitter(formula, rows).predict(rows)).groupby(cells)[["mean", "y"]]
        assert_allclose(*totals.sum().T.to_numpy(), rtol=0.2)


def test_levels_far_apart_need_no_main_effect(fitter):
    data = frame().assign(f=lambda d: np.where(d.index % 2, "high", "low"))
    data["y"] = counts(np.random.default_rng(3), np.log(np.where(data.f == "high", 200, 2)), 20)
    means = fitter("y ~ s(t, by=f)", data).predict(data).groupby(data.f).mean()
    assert_allclose(means, [200, 2], rtol=0.2)


@pytest.mark.filterwarnings("ignore::countvi.DataWarning")
def test_poisson_groups_of_zeros_beside_huge_counts():
    data = frame(400, mean=5000, kappa=1e6, groups=40).assign(y=lambda d: d.y * (d.g % 2))
    fit = sound(poisson("y ~ x + (1 | g)", data), data)
    assert fit.predict(data[data.y == 0]).max() < 0.1


@pytest.mark.filterwarnings("ignore::countvi.DataWarning")
@pytest.mark.parametrize("seed", [5, 92, 163, 253, 405, 409, 641, 667])
def test_problems_where_simpler_steps_stall(seed):
    hard = problem(seed)
    fit = sound(countvi.glmm(hard.formula, hard.data, family=hard.family), hard.data)
    assert fit.convergence.reason in ("tolerance", "rounding")
    assert fit.convergence.distance < 0.1


def test_a_poor_step_in_the_variances_does_not_stall_the_convex_method():
    hard = problem(310)
    assert countvi.glmm(hard.formula, hard.data, method="convex").converged
