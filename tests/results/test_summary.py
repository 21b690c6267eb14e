import csv
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary

import countvi
from tests.results.models import AWKWARD, FORMULAS, awkward, fitted, frame, streamed, text_of


def numbers(summary, name):
    (row,) = (row for table in summary.tables for row in table.data if row[0] == name)
    return [float(cell.lstrip(">")) for cell in row[1:]]


@pytest.mark.parametrize("kind", FORMULAS)
def test_it_is_a_statsmodels_summary_within_80_columns(kind):
    fit = fitted(kind)
    summary = fit.summary()
    assert isinstance(summary, Summary)
    assert max(map(len, str(summary).splitlines())) == 80
    names = [*fit.params.index, *fit.variance_components.index, *fit.correlations.index]
    assert all(f"\n{name} " in str(summary) for name in names)


def test_its_numbers_are_the_members():
    fit = fitted("slopes")
    summary, ends = fit.summary(), fit.conf_int().loc["x"]
    assert_allclose(numbers(summary, "x")[:4], [fit.params.x, fit.bse.x, *ends], rtol=5e-3)
    ratios = numbers(fit.summary(0.2, rate_ratios=True), "x")[:3]
    assert_allclose(np.log(ratios), [fit.params.x, *fit.conf_int(0.2).loc["x"]], atol=2e-3)
    assert_allclose(numbers(summary, "1|site"), fit.variance_components.loc["1|site"], rtol=5e-3)
    assert_allclose(numbers(summary, "1,z|site"), fit.correlations.iloc[0], rtol=5e-3)


def test_the_lines_of_smooths_are_not_shown_as_effects():
    fit = countvi.glmm("y ~ f + z + s(x, by=f, k=5)", frame())
    summary = fit.summary(rate_ratios=True)
    names = {table.data[0][0]: [row[0] for row in table.data[1:]] for table in summary.tables}
    assert names["Fixed effects"] == ["Intercept (centred)", "z"]
    assert {*names["Lines of smooths"], "z"} == set(fit.params.index)
    assert numbers(summary, "x")[0] == pytest.approx(fit.params.x, rel=5e-3)
    assert "not effects" in text_of(fit)
    assert "ines of smooths" not in text_of(fitted("cyclic"))


def test_what_can_be_interpreted_comes_first():
    summary = countvi.glmm("y ~ f + s(x, k=6) + (1 | site)", frame()).summary()
    names = {table.data[0][0]: [row[0] for row in table.data[1:]] for table in summary.tables[1:]}
    assert list(names)[-2:] == ["Lines of smooths", "Penalties of smooths (sd)"]
    assert names["Standard deviations"] == ["1|site"]
    assert names["Penalties of smooths (sd)"] == ["s(x)"]


def test_the_centred_intercept_has_the_smooths_at_their_average():
    data = frame().assign(x=lambda data: 1000 + data.x)
    fit = countvi.glmm("y ~ f + s(x, k=6)", data)
    average = fit.predict_draws(data.assign(f="a"), "linear", draws=4000, seed=0).mean(1)
    shown = numbers(fit.summary(), "Intercept (centred)")
    assert_allclose(shown[:2], [average.mean(), average.std()], atol=0.004)
    assert numbers(fit.summary(), "Intercept")[0] == pytest.approx(fit.params.Intercept, rel=5e-3)


def test_the_evidence_is_for_each_curve_whatever_its_coding():
    data, rng = frame(900), np.random.default_rng(1)
    eta = (data.f == "a") * data.x + (data.f == "c") * (0.5 + 0.5 * np.cos(2 * np.pi * data.x))
    data["y"] = rng.poisson(5 * np.exp(eta))
    found = []
    for order in ("abc", "bca"):
        coded = data.assign(f=pd.Categorical(data.f, list(order)))
        rows = countvi.glmm("y ~ s(x, by=f, k=6) + s(w, k=6)", coded).summary().tables[2].data[1:]
        found.append({row[0]: float(row[-1].lstrip("<")) for row in rows})
    assert found[0] == pytest.approx(found[1], abs=0.01)
    assert found[0]["s(x):f[a]"] == found[0]["s(x):f[c]"] == 0.001
    assert min(found[0]["s(x):f[b]"], found[0]["s(w)"]) > 0.05


def test_kappa_and_alpha_are_summaries_of_the_pmf():
    fit = fitted("groups")
    pmf = fit.kappa_pmf
    drawn = np.random.default_rng(0).choice(pmf.index, 200_000, p=pmf)
    for name, values in (("kappa", drawn), ("alpha = 1/kappa", 1 / drawn)):
        expected = [values.mean(), *np.quantile(values, [0.5, 0.025, 0.975])]
        assert_allclose(numbers(fit.summary(), name), expected, rtol=0.03)


def test_notes_follow_the_fit():
    assert "run narrow" in text_of(fitted("groups", method="convex"))
    assert "narrow" not in text_of(fitted("groups"))
    assert "kappa" not in text_of(fitted("groups", family="poisson"))
    assert "skipped" in text_of(streamed())
    assert "by multiplier" in text_of(fitted("varying"))
    assert "by factor" in text_of(fitted("by factor"))
    fixed = countvi.glmm("y ~ x", frame(), priors=countvi.Priors(kappa_atoms=1e6))
    assert "kappa (fixed)" in text_of(fixed)
    assert "Priors: as given" in text_of(fixed)
    assert "Priors: default" in text_of(fitted("groups"))
    assert "compatible" not in text_of(fixed)


def test_warnings_aliases_and_dropped_rows_are_shown():
    data = frame().assign(twice=lambda data: 2 * data.x)
    data.loc[[100, 101], "z"] = np.nan
    with pytest.warns((countvi.DataWarning, countvi.ConvergenceWarning)):
        fit = countvi.glmm("y ~ x + twice + z + (1 | site)", data, max_iter=1)
    for words in ("twice aliased", "Rows dropped: 2", "z: 2", "Converged: NO", "did not converge"):
        assert words in text_of(fit)


def test_names_stay_text_in_html():
    summary = awkward().summary()
    page = ElementTree.fromstring(f"<div>{summary._repr_html_()}</div>")
    assert not {"b", "i"} & {element.tag for element in page.iter()}
    assert set(awkward().edf.index) <= {cell.text for cell in page.iter("td")}
    assert all("<b>" not in table._repr_html_() for table in summary.tables)


def test_names_stay_text_in_latex():
    latex = awkward().summary().as_latex()
    for escaped in (r"\textless{}b\textgreater{}", r"50\%\_a", r"\$5 \& \$10"):
        assert escaped in latex
    assert not re.search(r"(?<!\\)[$%_#]|[<>|~^]", latex)
    for columns, body in re.findall(r"\\begin{tabular}{(\w+)}(.*?)\\end{tabular}", latex, re.S):
        rows = body.split(r"\\")[:-1]
        assert {len(re.findall(r"(?<!\\)&", row)) for row in rows} == {len(columns) - 1}


def test_csv_keeps_each_name_in_one_cell():
    firsts = {row[0] for row in csv.reader(fitted("slopes").summary().as_csv().splitlines()) if row}
    assert "1,z|site" in firsts
    assert all(name in awkward().summary().as_csv() for name in AWKWARD)


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-A1", "@A1", " =A1", "-2+3"])
def test_csv_has_no_cell_that_a_spreadsheet_would_run(name):
    data = frame().assign(**{name: lambda data: -data.x})
    summary = countvi.glmm(f"y ~ `{name}`", data).summary()
    summary.add_extra_txt([name])
    rows = [row for row in csv.reader(summary.as_csv().splitlines()) if row]
    effect, extra = (row for row in rows if row[0] == "'" + name)
    assert len(extra) == 1
    assert effect[1] == f"{float(effect[1]):.3f}"


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex", "as_csv"])
def test_added_text_joins_the_notes_in_every_form(form):
    summary = fitted("fixed").summary()
    summary.add_extra_txt(["From the survey"])
    summary.add_extra_txt(["Second line"])
    assert re.search(r"P\(sign\) is.*From the survey.*Second line", getattr(summary, form)(), re.S)


@pytest.mark.parametrize("rate_ratios", [False, True])
@pytest.mark.parametrize(("unit", "mean"), [(1e3, 50), (1e9, 50), (1, 1e9)])
def test_there_are_digits_enough_to_show_each_interval(unit, mean, rate_ratios):
    x = frame().z
    data = {"x": unit * x, "y": np.random.default_rng(0).poisson(mean * np.exp(0.1 * x))}
    fit = countvi.glmm("y ~ x", data, family="poisson")
    for name, ends in fit.conf_int().iterrows():
        shown = numbers(fit.summary(rate_ratios=rate_ratios), name)[-3:-1]
        assert_allclose(np.log(shown) if rate_ratios else shown, ends, 0, np.ptp(ends) / 50)
