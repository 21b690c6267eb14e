"""Partitions are computed once while they are kept, and again where there is no room."""

import time
from operator import add

import numpy as np
import pytest

from countvi.model import partitions
from countvi.model.partitions import Lazy

dask = pytest.importorskip("dask")


def numbered(count):
    return Lazy([dask.delayed(at) for at in range(count)])


def megabyte(at):
    whole = np.full(125_000, float(at))
    return {"whole": whole, "view": whole[1:]}


def first(part):
    return [part["whole"][0]]


@pytest.mark.parametrize(("room", "n_kept"), [(0, 0), (1.5e6, 1), (7.5e6, 7), (1e9, 20)])
def test_as_many_are_kept_as_fit(room, n_kept, monkeypatch):
    monkeypatch.setattr(partitions, "memory_limit", lambda: room / partitions.LOCAL_SHARE)
    made = []
    parts = numbered(20).map(lambda at: made.append(at) or megabyte(at))
    with parts.persisted() as kept:
        made.clear()
        assert kept.map(first).fold(list, add) == list(range(20))
        assert sorted(made) == list(range(n_kept, 20))
    made.clear()
    assert kept.fold(first, add) == sorted(made) == list(range(20))


def test_a_cluster_keeps_them_on_its_workers_and_then_frees_them():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    with distributed.Client(**options, dashboard_address="127.0.0.1:0") as client:
        with numbered(6).map(megabyte).persisted() as kept:
            assert kept.fold(first, add) == list(range(6))
            assert 6e6 < sum(client.nbytes(summary=False).values()) < 7e6
        deadline = time.monotonic() + 20
        while any(client.has_what().values()):
            assert time.monotonic() < deadline
