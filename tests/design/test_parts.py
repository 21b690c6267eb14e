"""Several parts make one layout and one set of rows, which are each part's own side by side."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import countvi
from countvi.design import from_matrices, learn
from countvi.errors import DataError, DataWarning, FormulaError
from countvi.families import Family
from countvi.fitting import likelihood_of
from countvi.io.design import design_from_state, design_to_state
from tests.design.frames import EVERY_TERM, dense, sample, written_out


class Proportion(Family):
    name, link, has_trials, is_log_concave = "proportion", "logit", True, True


def learned(formula, data, family="negbin", truncated=False, trials=None, **options):
    parts = {key: options.pop(key, None) for key in ("zi", "hurdle", "dispersion")}
    likelihood = likelihood_of(family, "refined", truncated, **parts)
    return learn(formula, data, likelihood=likelihood, parts=parts, trials=trials, **options)


def columns_of_part(design, part):
    blocks = design.layout.blocks
    fixed = np.repeat(range(len(design.predictors)), [p.n_fixed for p in design.layout.parts])
    return np.append(fixed, np.repeat([b.part for b in blocks], [b.size for b in blocks])) == part


@pytest.mark.parametrize("at", range(len(EVERY_TERM)))
def test_each_part_is_the_design_of_its_own_formula(at):
    data, formulas = sample(), [EVERY_TERM[at - step] for step in (0, 2, 5)]
    training = learned(formulas[0], data, zi=formulas[1][1:], dispersion=formulas[2][1:])
    design, rows = training.design, training.rows.part
    names, groups, blocks = [], [], []
    for part, prefix in enumerate(["", "zi~", "dispersion~"]):
        alone = learn(formulas[part], data)
        expected, own = alone.rows.part, columns_of_part(design, part)
        assert_allclose(dense(design, rows)[:, own], dense(alone.design, expected), atol=1e-9)
        assert_allclose(design.dense_mean[own], alone.design.dense_mean, atol=1e-12)
        assert_allclose([rows.offset, *rows.part_offsets][part], expected.offset)
        names += [prefix + name for name in alone.design.coef_names]
        blocks += [(prefix + block.name, part) for block in alone.design.layout.blocks]
        groups += [(prefix + g.name, part) for g in alone.design.groupings]
    assert list(design.coef_names) == names
    assert [(b.name, b.part) for b in design.layout.blocks] == blocks
    assert [(b.name, s.part) for s in design.smooths for b in s.blocks] == blocks
    assert all(columns_of_part(design, s.part)[s.curves[0].columns].all() for s in design.smooths)
    for found in (design.layout.groups, design.groupings):
        assert [(g.name, g.part) for g in found] == groups
    loaded = design_from_state(design_to_state(design))
    assert (loaded.layout.parts, loaded.coef_names) == (design.layout.parts, design.coef_names)
    again = loaded.encode(data).rows
    assert_allclose(written_out(loaded, again), written_out(design, rows), atol=1e-9)
    assert_allclose(again.part_offsets, rows.part_offsets)


def test_a_dot_is_the_main_formula_without_its_offsets():
    main = "y ~ x + z + (1 + x | g) + offset(log(e))"
    training = learned(main, sample(), hurdle="~ .", dispersion="~ . - z + offset(x)", offset="w")
    design, rows = training.design, training.rows.part
    assert design.coef_names[3:] == (
        *("hurdle~Intercept", "hurdle~x", "hurdle~z"),
        *("dispersion~Intercept", "dispersion~x"),
    )
    (covariance,) = design.layout.groups[1].covariances
    assert covariance.names + covariance.pairs == ("hurdle~1|g", "hurdle~x|g", "hurdle~1,x|g")
    assert_allclose(rows.part_offsets, [np.zeros(240), sample().x])
    again = learned(main, sample(), zi="~ . + offset( log(e) )").rows.part
    assert_allclose(again.part_offsets, [np.log(sample().e)])
    assert not any("group the rows in the same way" in note for note in training.notes)
    assert design.encode(sample().drop(columns="g"), random_effects=False).rows.groups == ()


def test_a_series_in_a_part_is_named_for_it():
    design = learned("y ~ ar1(year)", sample(), zi="~ .").design
    for each in (design, design_from_state(design_to_state(design))):
        names = [(g.name, g.dependence.name, g.part) for g in each.layout.groups]
        assert names == [("ar1(year)", "ar1(year)", 0), ("zi~ar1(year)", "zi~ar1(year)", 1)]


def test_one_mask_serves_all_parts_in_memory_and_on_dask():
    dd = pytest.importorskip("dask.dataframe")
    data = sample().assign(n=lambda d: d.y + 2.0)
    data.loc[:4, "z"], data.loc[3:6, "n"] = np.nan, np.nan
    options = {"family": Proportion(), "trials": "n", "zi": "~ s(z, k=4) + (1 | g) + offset(e)"}
    with pytest.warns(DataWarning, match="Dropped 7 rows"):
        eager, lazy = (learned("y ~ s(x)", d, **options) for d in (data, dd.from_pandas(data, 3)))
    expected = learned("y ~ s(x)", data[7:], **options)
    for found in (eager, lazy):
        rows = found.rows.fold(lambda rows: rows, countvi.model.rows.joined)
        assert_allclose(rows.trials, data.n[7:])
        assert_allclose(rows.part_offsets, [data.e[7:]])
        assert_allclose(
            written_out(found.design, rows),
            written_out(expected.design, expected.rows.part),
            atol=1e-9,
        )
        assert_allclose(found.design.layout.centre, expected.design.layout.centre, atol=1e-9)


def test_each_part_has_priors_that_suit_its_link():
    data = sample().assign(n=lambda d: d.y + 3)
    zeros, mean = (data.y == 0).mean(), data.y.mean()

    def priors(**options):
        layout = learned("y ~ 1", data, **options).design.layout
        scales = [(part.fixed_sd, part.sd_scale) for part in layout.parts]
        return scales, pytest.approx(layout.to_beta @ layout.centre, abs=0.03)

    centres = [np.log(mean), logit(zeros / 2) - data.e.mean(), np.log(2 * mean**0.5)]
    assert priors(zi="~ offset(e)", dispersion="~ 1") == ([(10, 2.5), (2.5, 1), (4, 1)], centres)
    assert priors(hurdle="~ 1")[1] == [np.log(data.y[data.y > 0].mean()), logit(zeros)]
    assert priors(family=Proportion(), trials="n") == ([(2.5, 1)], [logit(mean / (mean + 3))])


def test_trials_for_new_rows():
    data = sample().assign(n=lambda d: d.y + 3)
    design = learned("y ~ x", data, Proportion(), trials="n").design
    assert_allclose(design.extended(data)[1].rows.trials, data.n)
    assert design.encode({"x": [0, 1]}, trials=7).rows.trials.tolist() == [7, 7]
    assert len(design.encode({"x": 0}, means_only=True).rows) == 1
    with pytest.raises(DataError, match="no column 'n'"):
        design.encode({"x": 0})
    with pytest.raises(DataError, match="more successes than trials, such as 9 of 8"):
        design.extended({"x": 0, "y": 9, "n": 8})
    with pytest.raises(DataError, match="no column 'n'"):
        learned("y ~ x", data, Proportion(), trials="n", hurdle="~ 1").design.encode(
            {"x": 0}, means_only=True
        )
    likelihood = likelihood_of(Proportion(), "refined")
    matrices = from_matrices(data.y, data.x, trials=data.n, likelihood=likelihood)
    assert_allclose(matrices.rows.part.trials, data.n)
    with pytest.raises(DataError, match="give trials= for these rows"):
        matrices.design.encode(data.x)
    with pytest.raises(DataError, match="no trials"):
        learn("y ~ x", data).design.encode(data, trials=2)
    assert (learned("flag ~ x", data, Proportion()).rows.part.trials == 1).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"truncated": True}, DataError, "has zeros, but truncated=True"),
        ({"truncated": "no"}, TypeError, "True or False"),
        ({"truncated": True, "hurdle": "~ 1"}, ValueError, "Keep one"),
        ({"zi": "~ 1", "hurdle": "~ 1"}, ValueError, "only one"),
        ({"family": "poisson", "dispersion": "~ 1"}, ValueError, "has none.*'negbin'"),
        ({"trials": "g"}, ValueError, "has no trials"),
        ({"family": Proportion(), "exposure": "e"}, ValueError, "total as trials="),
        ({"family": Proportion()}, DataError, "Give the number of trials"),
        ({"family": Proportion(), "trials": 2}, DataError, "more successes than trials"),
        ({"family": Proportion(), "trials": "e"}, DataError, "'e' must be whole numbers"),
        ({"family": Proportion(), "trials": "g"}, DataError, "from 1 up, but have the value 0"),
        ({"zi": True}, FormulaError, "zi= must be a formula that starts with ~"),
        ({"zi": "y ~ x"}, FormulaError, "starts with ~"),
        ({"zi": "~ z + ."}, FormulaError, "zi=: The dot.*goes first"),
        ({"zi": "~ "}, FormulaError, "such as '~ 1'"),
        ({"zi": "~ 0"}, FormulaError, "zi=: .*no fixed column"),
        ({"zi": "~ y"}, FormulaError, "zi=: The response 'y' is also a predictor"),
        ({"dispersion": "~ zz"}, FormulaError, "no column 'zz'"),
        ({"zi": "~ 1", "method": "convex"}, ValueError, "only for the Negative Binomial"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, error, message):
    call = countvi.glmm if "method" in options else learned
    with pytest.raises(error, match=message):
        call("y ~ x", sample(), **options)


def test_streams_and_cbind_are_refused_with_a_remedy():
    for options in ({"zi": "~ 1"}, {"dispersion": "~ 1"}, {"truncated": True}):
        with pytest.raises(ValueError, match="Fit this model with glmm"):
            countvi.online("y ~ x", sample(), **options)
    with pytest.raises(FormulaError, match="family='binomial' and the totals as trials="):
        countvi.glmm("cbind(y, g - y) ~ x", sample())
    with pytest.raises(DataError, match="Every trial in 'y' is a success"):
        learned("y ~ x", sample().assign(y=3), Proportion(), trials=3)
    with pytest.raises(DataError, match="one trial, so zi="):
        learned("flag ~ x", sample(), Proportion(), zi="~ 1")


@pytest.mark.parametrize(
    ("in_a", "others", "options", "expected"),
    [
        ([3], [0, 1, 3], {"family": Proportion(), "trials": 3}, ["Every trial is a success where"]),
        ([0], [0, 1, 3], {"hurdle": "~ f"}, ["count part has no data", "hurdle=: All counts are"]),
        ([0, 1], [0, 1, 3], {"hurdle": "~ f"}, ["No count is above 1 where f is 'a'"]),
        ([1], [1, 3], {"truncated": True}, ["No count is above 1 where f is 'a'"]),
        ([1, 2], [0, 1, 3], {"zi": "~ f"}, ["zi=: No count is zero where f is 'a'"]),
        ([1, 2], [1, 3], {"hurdle": "~ f"}, ["No count in 'y' is zero"]),
        ([0, 1], [0, 1], {"hurdle": "~ 1"}, ["No count in 'y' is above 1"]),
        ([0, 2], [0, 1, 3], {"zi": "~ f", "dispersion": "~ f"}, []),
    ],
)
def test_levels_that_rest_on_the_prior_are_named(in_a, others, options, expected, recwarn):
    data = sample()
    data["y"] = np.where(data.f == "a", np.resize(in_a, 240), np.resize(others, 240))
    notes = learned("y ~ f", data, **options).notes
    assert len(notes) == len(expected) == len(recwarn)
    assert all(text in note for text, note in zip(expected, notes, strict=True))


@pytest.mark.parametrize(("overlap", "n_notes"), [(0, 1), (0.05, 0)])
def test_a_number_that_separates_the_zeros_is_named(overlap, n_notes, recwarn):
    data = sample().assign(y=lambda d: np.where(d.x + overlap * (d.index % 2) < 0.5, d.y + 1, 0))
    notes = learned("y ~ z", data, hurdle="~ x + z").notes
    assert len(notes) == len(recwarn) == n_notes
    assert all(note.startswith("hurdle=: x alone separates the zeros") for note in notes)


def test_a_proportion_as_the_response_points_to_trials():
    with pytest.raises(DataError, match="totals as trials="):
        countvi.glmm("y ~ 1", {"y": [0.5, 0.25], "n": [2, 4]}, family="binomial", weights="n")


@pytest.mark.parametrize("role", ["trials", "exposure", "offset"])
def test_new_rows_without_the_column_of_an_option_name_the_option(role):
    data, new = {"y": [1, 0, 2, 3], "x": [1, 2, 3, 4], "n": [3, 4, 3, 4]}, {"x": [2]}
    family = "binomial" if role == "trials" else "poisson"
    fit = countvi.glmm("y ~ x", data, family=family, **{role: "n"})
    with pytest.raises(DataError, match=f"no column 'n'.*column of {role}="):
        fit.get_prediction(new)
    given = fit.get_prediction(new, **{role: 3}).summary_frame()
    assert_allclose(given, fit.get_prediction(new | {"n": [3]}).summary_frame())
