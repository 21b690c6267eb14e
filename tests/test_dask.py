import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import countvi
from countvi.passes.sources import Partitions
from tests.data import distance, frame, log_kappa

FORMULA = "y ~ scale(x) + f + s(t, k=8) + (1 | g) + (1 | h) + offset(log(e))"


@pytest.fixture(scope="module")
def data():
    return frame(3000, groups=60).sort_values(["f", "g"], ignore_index=True)


def partitioned(data):
    """No partition has every level, and one is empty."""
    parts = [data[:700], data[:0], data[700:1900], data[1900:]]
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=data[:0])


def assert_same(fit, reference, data):
    assert np.abs((fit.params - reference.params) / reference.bse).max() < 0.02
    assert distance(fit, reference, data).max() < 0.02
    assert_allclose(log_kappa(fit), log_kappa(reference), atol=0.02 * log_kappa(reference)[1])
    assert_allclose(fit.variance_components, reference.variance_components, rtol=1e-3)


@pytest.mark.parametrize(
    ("scheduler", "formula", "method"),
    [("threads", FORMULA, "refined"), ("synchronous", "y ~ x + (1 + x | g)", "convex")],
)
def test_a_dask_fit_is_the_in_memory_fit(data, scheduler, formula, method):
    with dask.config.set(scheduler=scheduler):
        fit = countvi.glmm(formula, partitioned(data), method=method)
        reference = countvi.glmm(formula, data, method=method)
        assert_same(fit, reference, data)
        lazy = fit.predict(partitioned(data))
        assert isinstance(lazy, dd.Series)
        pd.testing.assert_series_equal(lazy.compute(), reference.predict(data), rtol=1e-4)
        assert_allclose(fit.predict().compute(), lazy.compute())
        assert "Observations: 3,000" in " ".join(str(fit.summary()).split())


def test_a_fit_on_a_cluster_survives_the_loss_of_a_worker(data, monkeypatch):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with LocalCluster(**options, dashboard_address=None) as cluster, Client(cluster) as client:
        sums, calls = Partitions.sums, []

        def with_a_loss(source, request):
            calls.append(set(client.nthreads()))
            if len(calls) == 4:
                # The worker dies once this pass is under way.
                client.run(_die_soon, workers=[min(calls[-1])])
            return sums(source, request)

        monkeypatch.setattr(Partitions, "sums", with_a_loss)
        fit = countvi.glmm(FORMULA, partitioned(data))
    monkeypatch.undo()
    assert not calls[0] <= calls[-1]
    assert_same(fit, countvi.glmm(FORMULA, data), data)


def _die_soon():
    import os
    import threading

    threading.Timer(0.02, os._exit, [1]).start()


def test_a_stream_says_what_to_do_with_a_dask_frame(data):
    with pytest.raises(countvi.DataError, match="partition"):
        countvi.online("y ~ x", partitioned(data))
