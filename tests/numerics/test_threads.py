import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numba.core import caching
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import countvi
from countvi.numerics.compiler import kernel
from countvi.numerics.threads import in_threads, n_threads
from tests.oracle import table


def answers(formula="y ~ x + (1 | g)", n=400):
    fit = countvi.glmm(formula, table(n))
    return np.concatenate([fit.params, fit.bse, fit.variance_components["mean"], [fit.elbo]])


@pytest.mark.parametrize("formula", ["y ~ x + s(t) + (1 + x | g)", "y ~ x + (1 | g) + (1 | h)"])
def test_the_number_of_threads_changes_no_digit(formula, monkeypatch):
    monkeypatch.setenv("COUNTVI_THREADS", "1")
    alone = answers(formula, 41_000)
    monkeypatch.setenv("COUNTVI_THREADS", "3")
    together = threading.Barrier(3, timeout=30)
    assert sorted(in_threads(lambda _: together.wait(), range(3))) == [0, 1, 2]
    assert_array_equal(answers(formula, 41_000), alone)


def test_the_design_of_many_rows_is_the_same_in_threads(monkeypatch):
    found = []
    for count in "13":
        monkeypatch.setenv("COUNTVI_THREADS", count)
        found.append(answers("y ~ s(x) + s(t)", 140_000))
    assert_array_equal(*found)


@pytest.mark.parametrize("given", ["0", "-1", "two", "1.5"])
def test_a_bad_number_of_threads_is_refused(given, monkeypatch):
    monkeypatch.setenv("COUNTVI_THREADS", given)
    with pytest.raises(ValueError, match="COUNTVI_THREADS"):
        n_threads()


def test_concurrent_fits_agree_and_leave_blas_as_it_was():
    expected = answers()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        before = threadpool_info()
        for found in pool.map(lambda _: answers(), range(6)):
            assert_array_equal(found, expected)
        assert threadpool_info() == before


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_after_a_threaded_fit_can_fit(monkeypatch):
    monkeypatch.setenv("COUNTVI_THREADS", "2")
    expected = answers(n=21_000)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(answers, (), {"n": 21_000}).get(120), expected)


def test_joblib_workers_return_whole_results():
    joblib, data = pytest.importorskip("joblib"), table()
    with joblib.parallel_config("loky", idle_worker_timeout=1):
        (fit,) = joblib.Parallel(2)([joblib.delayed(countvi.glmm)("y ~ x + (1 | g)", data)])
    assert_array_equal(fit.predict(data), countvi.glmm("y ~ x + (1 | g)", data).predict(data))


def test_a_kernel_compiles_where_no_cache_can_be_written(monkeypatch):
    def refuse(_):
        raise PermissionError

    locator = getattr(caching, "_CacheLocator", None) or caching.CacheLocator
    monkeypatch.setattr(locator, "ensure_cache_path", refuse)
    doubled = kernel(lambda x: 2 * x)
    assert doubled(3) == 6
    assert doubled.stats.cache_path is None


def test_versions_of_numba_do_not_share_cached_code(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    for version in ("1.0", "2.0"):
        monkeypatch.setattr(numba, "__version__", version)
        assert kernel(lambda x: 2 * x)(3) == 6
    assert len(list(tmp_path.rglob("*.nbi"))) == 2
