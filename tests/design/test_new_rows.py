import json
import pickle

import numpy as np
import pandas as pd
import pytest

from countvi.design import learn
from countvi.errors import DataError, DataWarning, FormulaError
from countvi.io.design import design_from_state, design_to_state
from tests.design.frames import EVERY_TERM, sample, written_out


def through_json(state):
    def write(array):
        assert array.dtype.kind in "iufb"
        return {"array": array.ravel().tolist(), "dtype": str(array.dtype), "shape": array.shape}

    def read(item):
        if "array" not in item:
            return item
        return np.array(item["array"], item["dtype"]).reshape(item["shape"])

    return json.loads(json.dumps(state, default=write, allow_nan=False), object_hook=read)


@pytest.mark.parametrize("formula", EVERY_TERM)
def test_a_row_is_the_same_alone_saved_and_pickled(formula):
    data = sample()
    training = learn(formula, data)
    design, new = training.design, data.drop(columns="y")
    expected = written_out(design, training.rows.part)
    loaded = design_from_state(through_json(design_to_state(design)))
    for other in (design, loaded, pickle.loads(pickle.dumps(design))):
        np.testing.assert_array_equal(written_out(other, other.encode(new).rows), expected)
        assert other.coef_names == design.coef_names
        assert other.layout.blocks == design.layout.blocks
        assert all(
            a.levels.equals(b.levels)
            for a, b in zip(other.groupings, design.groupings, strict=True)
        )
    alone = design.encode(new.iloc[7].to_dict()).rows
    np.testing.assert_allclose(written_out(design, alone), expected[7:8], atol=1e-10)
    assert written_out(design, design.encode(new.iloc[:0]).rows).shape == (0, expected.shape[1])


def test_group_effects_are_standardised_and_named():
    data = sample()
    training = learn("y ~ (1 + x | g) + (0 + z + e || g)", data)
    (factor,), values = training.design.layout.groups, training.rows.part.groups[0].values
    assert [c.names for c in factor.covariances] == [("1|g", "x|g"), ("z|g",), ("e|g",)]
    assert factor.covariances[0].pairs == ("1,x|g",)
    np.testing.assert_allclose(values[:2] @ values[:2].T / len(data), np.eye(2), atol=1e-12)
    np.testing.assert_allclose(values[:2].T, np.c_[data.x**0, data.x] @ factor.covariances[0].basis)
    np.testing.assert_allclose(values[3], data.e / np.sqrt((data.e**2).mean()))


def test_nesting_is_judged_from_the_data_except_in_a_stream():
    data = sample().assign(school=lambda d: d.g // 4)
    formula = "y ~ (1 | school) + (1 | g) + (1 | g:f)"
    batch, stream = (learn(formula, data, streaming=s).design.layout.groups for s in (False, True))
    assert [set(factor.within) for factor in batch] == [set(), {0}, {0, 1}]
    assert [set(factor.within) for factor in stream] == [set(), set(), {1}]
    np.testing.assert_array_equal(batch[1].within[0], np.arange(12) // 4)


def test_unseen_groups_get_a_code_each():
    design = learn("y ~ (1 | g)", sample()).design
    assert design.encode({"g": [50, 3.0, 60, 50]}).rows.groups[0].codes.tolist() == [12, 3, 13, 12]
    assert design.encode({"x": [1, 2]}, random_effects=False).rows.groups == ()
    with pytest.raises(DataError, match="type that it had"):
        design.encode({"g": "3"})


def test_a_respelt_group_is_remarked_on():
    with pytest.warns(DataWarning, match="'A '.*'a'"):
        learn("y ~ (1 | f)", sample()).design.encode({"f": "A "})


@pytest.mark.parametrize("right", ["f", "s(x, by=f)"])
def test_an_unseen_fixed_level_is_refused(right):
    with pytest.raises(DataError, match="'f' has the level 'new'"):
        learn(f"y ~ {right}", sample()).design.encode({"f": "new", "x": 0.5})


@pytest.mark.parametrize("day", [19800, "2024-03-20", pd.Timestamp("2024-03-20")])
def test_dates_must_stay_dates_with_a_zone(day):
    with pytest.raises(DataError, match="time zone"):
        learn("y ~ s(day)", sample()).design.encode({"day": day})


def test_incomplete_rows_are_masked():
    design = learn("y ~ x + f", sample()).design
    new = pd.DataFrame({"x": [1, None, 2], "f": ["a", "b", None]}, index=[5, 5, 1])
    encoded = design.encode(new)
    assert (encoded.complete.tolist(), encoded.index.tolist()) == ([True, False, False], [5, 5, 1])
    assert encoded.dropped == {"x": 1, "f": 1}


def test_exposure_is_remembered_by_name_only():
    data = sample()
    by_name = learn("y ~ 1", data, exposure="e", weights="w").design
    np.testing.assert_allclose(by_name.encode(data[["e"]]).rows.offset, np.log(data.e))
    assert not by_name.encode(data, exposure=1).rows.offset.any()
    with pytest.raises(DataError, match="no column 'e'"):
        by_name.encode(data[["x"]])
    with pytest.raises(DataError, match="without offset="):
        by_name.encode(data, offset=1.0)
    with pytest.raises(DataError, match="give exposure="):
        learn("y ~ 1", data, exposure=data.e).design.encode(data)
    with pytest.raises(DataError, match="index"):
        learn("y ~ 1", data, exposure=data.e[::-1])


def test_weights_that_came_as_an_array_are_needed_to_learn_from_new_rows():
    data = sample()
    design = learn("y ~ 1", data, weights=data.w).design
    assert design.extended(data, weights=2)[1].rows.total == 480
    with pytest.raises(DataError, match="give weights="):
        design.extended(data)


@pytest.mark.parametrize(
    ("known", "new"),
    [("007", 7), ("7", "7.0"), ("McKay ", "mckay"), ("\xe9", "e\u0301")],
)
@pytest.mark.parametrize("group", ["g", "g:h"])
@pytest.mark.filterwarnings("ignore:The groups", "ignore:.*counts as a new level")
def test_a_known_group_in_another_spelling_gets_a_warning(known, new, group):
    data = {"y": [1, 2, 3, 4], "g": [known, known * 2] * 2, "h": 1}
    design = learn(f"y ~ (1 | {group})", data).design
    grown = learn(f"y ~ (1 | {group})", data | {"g": known * 2}, streaming=True).design
    for each in (design, grown.extended(data)[0]):
        with pytest.warns(DataWarning, match="counts as a new group"):
            each.encode({"g": new, "h": 1})


@pytest.mark.filterwarnings("ignore:The groups")
def test_a_group_in_another_precision_is_the_same_group():
    labels = np.tile(np.arange(1, 41) / 10, 2).astype(np.float32)
    design = learn("y ~ (1 | g)", {"y": np.arange(80), "g": labels}).design
    assert design.encode({"g": [0.3, 3.9]}).rows.groups[0].codes.tolist() == [2, 38]


def test_a_stream_grows_a_new_design_and_leaves_the_old():
    design = learn("y ~ s(x) + (1 | f/g)", sample(600), streaming=True).design
    grown, encoded = design.extended({"y": [0, 0], "x": 0.5, "f": ["new", "b"], "g": 99})
    assert [group.codes.tolist() for group in encoded.rows.groups] == [[3, 1], [36, 37]]
    assert grown.groupings[1].levels[-2:].tolist() == ["new:99", "b:99"]
    assert grown.layout.groups[1].within[0][-2:].tolist() == [3, 1]
    assert [factor.n_levels for factor in design.layout.groups] == [3, 36]
    row = {"y": 1, "x": 0.5, "f": "new", "g": 99}
    assert grown.extended(row)[0] is grown
    with pytest.warns(DataWarning, match="ranges="):
        assert grown.extended(row | {"x": 2.0})[0].smooths[0].ranges[0][1] == 2
    with pytest.raises(DataError, match="fractional"):
        grown.extended(row | {"y": 0.5})


def test_context_functions_are_needed_again_and_constants_are_kept():
    data, context = sample(), {"half": lambda x: x / 2, "shift": 3, "size": 5, "unused": object()}
    design = learn("y ~ half(z + shift) + s(x, k=size)", data, context=context).design
    state = through_json(design_to_state(design))
    with pytest.raises(FormulaError, match="context="):
        design_from_state(state)
    loaded = design_from_state(state, {"half": context["half"]})
    np.testing.assert_array_equal(loaded.encode(data).rows.raw(), design.encode(data).rows.raw())


@pytest.mark.parametrize(
    "term",
    ["I(x - x.mean())", "I(x / np.max(x))", "lag(x)", "demean(x)", "ranked(x)", "I(x * big)"],
)
def test_rows_may_not_depend_on_each_other(term):
    context = {"demean": lambda x: x - x.mean(), "ranked": pd.Series.rank, "big": np.ones(240)}
    with pytest.raises(FormulaError):
        learn(f"y ~ {term}", sample(), context=context)


@pytest.mark.parametrize(
    "code",
    [
        "open('{path}', 'w')",
        "np.save('{path}', x)",
        "x.tofile('{path}')",
        "__import__('pathlib').Path('{path}').touch()",
        "np.add(x, 1, x)",
        "np.add(x, 1, out=x)",
    ],
)
def test_a_stored_formula_runs_only_built_in_transforms(code, tmp_path):
    data = sample()
    state = design_to_state(learn("y ~ log(x)", data).design)
    (variable,) = state["parts"][0]["variables"]
    variable["expression"]["code"] = code.format(path=(tmp_path / "out").as_posix())
    with pytest.raises(FormulaError):
        design_from_state(state).encode(data)
    assert not list(tmp_path.iterdir())
    assert data.equals(sample())
