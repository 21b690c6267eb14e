import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import countvi
from benchmarks import simulate
from countvi.design import learn
from countvi.inference.online.past_rows import PastRows
from tests import paper
from tests.data import distance, frame, linear, log_kappa

CURVE, UNIT = "y ~ s(x, k=12)", {"x": (0, 1)}
RANGES = {"t": (0, 1)}


def fed(stream, data, size):
    for start in range(0, len(data), size):
        rows = data.iloc[start : start + size]
        stream.update(rows.to_dict("records")[0] if size == 1 else rows)
    return stream


def saved(stream, path):
    stream.save(path)
    return path.read_bytes()


@pytest.mark.parametrize("n_atoms", [16, 50])
def test_convex_matches_the_transcription_of_algorithm_2(n_atoms):
    data, atoms = simulate.stream(400, 5, 1), np.geomspace(0.5, 50, n_atoms)
    priors = countvi.Priors(300, 50, 100, atoms)
    stream = countvi.online(CURVE, data[:100], ranges=UNIT, method="convex", priors=priors)
    fit = fed(fed(stream, data[100:130], 1), data[130:], 90).result()

    y, C = paper.matrices(learn(CURVE, data[:100], ranges=UNIT).design, data)
    fits = paper.algorithm_2(y, C, 100, paper.Model(2, [12], 300, 50), atoms, 100)
    pmf, mean, sd = paper.mixture(fits, 100)
    assert len(fits) < n_atoms
    assert_allclose(fit.kappa_pmf.index, [f.kappa for f in fits])
    assert_allclose(fit.kappa_pmf, pmf, rtol=1e-3)
    assert_allclose(fit.predict(data, "linear"), C @ mean, atol=1e-4)
    assert_allclose(fit.bse, sd[:2], rtol=1e-4)


@pytest.mark.parametrize("kappa", [5, 40])
def test_the_default_keeps_up_with_the_batch_fit_whatever_the_size_of_updates(kappa):
    formula, data = "y ~ s(x, k=37)", simulate.stream(700, kappa, 2)
    batch = countvi.glmm(formula, data)
    for size in (1, 600):
        fit = fed(countvi.online(formula, data[:100], ranges=UNIT), data[100:], size).result()
        assert fit.nobs == 700
        assert distance(fit, batch, data).mean() < 0.15
        assert abs(log_kappa(fit)[0] - log_kappa(batch)[0]) < 0.3 * log_kappa(batch)[1]


def test_kappa_follows_the_data_far_from_its_warmup_value():
    data = pd.concat([simulate.stream(200, 1000, 3), simulate.stream(20_000, 0.5, 4)])
    stream = countvi.online(CURVE, data[:200], ranges=UNIT)
    assert log_kappa(stream.result())[0] > 2
    fit, batch = fed(stream, data[200:], 2000).result(), countvi.glmm(CURVE, data)
    assert_allclose(log_kappa(fit), log_kappa(batch), atol=0.3 * log_kappa(batch)[1])
    assert np.diff(np.log(fit.kappa_pmf.index)).max() < log_kappa(fit)[1] / 4


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("s(t, by=f, k=6) + (1 | g) + offset(log(e))", {"family": "poisson"}),
        ("s(t, period=1) + (1 + x | g) + (1 | h)", {"exposure": "e"}),
        ("s(t, by=z, k=6) + s(t, z, k=15) + (1 | h/g)", {"weights": "w"}),
        ("s(t) + (x || g)", {"priors": countvi.Priors(kappa_atoms=[3.0])}),
        ("s(t) + (1 + x | g) + (1 | h)", {"method": "convex"}),
    ],
)
@pytest.mark.filterwarnings("ignore::countvi.DataWarning")
def test_every_term_streams_and_new_groups_join(terms, options):
    data = frame(1200, kappa=1e6 if "family" in options else 3, groups=16).assign(
        w=lambda d: d.h % 2 + 1
    )
    early = (data.g < 3) | (data.index < 40) & (data.g < 4)
    formula, rest = f"y ~ x + {terms}", data[~early]
    stream = fed(countvi.online(formula, data[early], ranges=RANGES, **options), rest, 200)
    fit, batch = stream.result(), countvi.glmm(formula, data, **options)
    assert {name: len(table) for name, table in fit.random_effects.items()} == {
        name: len(table) for name, table in batch.random_effects.items()
    }
    assert distance(fit, batch, data).mean() < (1 if "method" in options else 0.3)
    assert np.mean(linear(fit, data)[1] / linear(batch, data)[1]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", ["refined", "convex"])
def test_a_loaded_stream_goes_on_bit_for_bit(method, tmp_path):
    data = frame(260, groups=60)
    stream = countvi.online("y ~ x + s(t, k=6) + (1 | g)", data[:100], ranges=RANGES, method=method)
    fed(stream, data[100:120], 1).save(tmp_path / "stream")
    twins = [stream, countvi.load(tmp_path / "stream"), pickle.loads(pickle.dumps(stream))]
    files = [saved(fed(fed(s, data[120:130], 1), data[130:], 50), tmp_path / "end") for s in twins]
    assert files[0] == files[1] == files[2]
    assert_array_equal(twins[0].result().params, twins[1].result().params)


def test_it_keeps_no_rows_and_results_stay_as_they_were(tmp_path):
    data = simulate.stream(5000, 5, 5)
    stream = countvi.online(CURVE, data[:200], ranges=UNIT)
    early, size = stream.result(), len(saved(stream, tmp_path / "stream"))
    twin = stream.result().predict(data)
    stream.update(data[200:])
    assert len(saved(stream, tmp_path / "stream")) < size + 100
    assert_array_equal(early.predict(data), twin)
    assert (early.nobs, stream.nobs) == (200, 5000)
    assert "Observations: 5,000" in " ".join(str(stream.result().summary()).split())
    with pytest.raises(countvi.DataError, match="rows"):
        stream.result().fittedvalues  # noqa: B018


def test_an_update_is_all_or_nothing(tmp_path, monkeypatch):
    data = frame(groups=200)
    stream = countvi.online("y ~ f + (1 | g)", data[:200])
    before, rest = saved(stream, tmp_path / "stream"), data[200:]
    for column, value, says in [("y", -1, "negative"), ("f", "new", "'f'.*'new'")]:
        with pytest.raises(countvi.DataError, match=says):
            stream.update(rest.assign(**{column: [*rest[column][:-1], value]}))

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(PastRows, "absorb", interrupt)
    with pytest.raises(KeyboardInterrupt):
        stream.update(rest)
    stream.update(rest[:0])
    assert saved(stream, tmp_path / "stream") == before


def test_past_its_range_a_smooth_goes_on_linearly_with_a_warning():
    stream = countvi.online(CURVE, simulate.stream(200, 5, 6))
    with pytest.warns(countvi.DataWarning, match="ranges="):
        stream.update({"x": 1.5, "y": 1})
    beyond = stream.result().predict({"x": [2.0, 3.0, 4.0]}, "linear")
    assert np.diff(beyond, 2) == pytest.approx(0, abs=1e-9)


def test_incomplete_rows_are_counted_over_the_whole_stream():
    stream = countvi.online("y ~ x", frame())
    for _ in range(2):
        with pytest.warns(countvi.DataWarning, match="x"):
            stream.update({"y": [1, 2], "x": [np.nan, 0.3]})
    assert stream.nobs == 302
    assert stream.result()._training.dropped == {"x": 2}


def test_the_warmup_check_tells_a_good_start_from_a_bad_one():
    data = simulate.stream(500, 10, 1)
    good = countvi.check_warmup(CURVE, data[:200], data[200:], ranges=UNIT)
    assert list(good.index) == [260, 320, 380, 440, 500]
    assert good["ok"].all()
    bad = countvi.check_warmup(CURVE, data[:15], data[15:], ranges=UNIT, method="convex")
    assert not bad["ok"].iloc[-1]
