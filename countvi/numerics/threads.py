"""How many threads the solver's arithmetic uses."""

import _thread
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MANY_ROWS, _NARROW = 100_000, 32


class _Blas:
    """Holds BLAS to one thread while any thread is inside, and then puts it back as it was.

    NumPy and SciPy each bring a BLAS, and their threads spin against each other between calls.
    On two cores that made fits slower at every size tried, by up to four times.
    """

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), list[int]()
        self.before: list[int] = []

    def enter(self) -> None:
        with self.lock:
            if not self.users:
                self.before = [library.get_num_threads() for library in _libraries()]
                self.limit([1] * len(self.before))
            self.users.append(threading.get_ident())

    def leave(self) -> None:
        with self.lock:
            self.users.remove(threading.get_ident())
            if not self.users:
                self.limit(self.before)

    def limit(self, counts: list[int]) -> None:
        for library, count in zip(_libraries(), counts, strict=False):
            library.set_num_threads(count)

    def forked(self) -> None:
        self.lock = threading.Lock()
        self.users = [user for user in self.users if user == threading.get_ident()]


_BLAS = _Blas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_BLAS.forked)


@contextmanager
def numerics() -> Iterator[None]:
    """One BLAS thread, and no floating-point warnings: the solver checks that it stays finite."""
    _BLAS.enter()
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _BLAS.leave()


@contextmanager
def threaded_blas() -> Iterator[None]:
    """Around one large dense factorisation, unless another fit is running beside this one."""
    alone = set(_BLAS.users) == {threading.get_ident()}
    if alone:
        _BLAS.limit([n_threads()] * len(_BLAS.before))
    try:
        yield
    finally:
        if alone:
            _BLAS.limit([1] * len(_BLAS.before))


def n_threads() -> int:
    """COUNTVI_THREADS; or else the limit on BLAS, which joblib, Dask and threadpoolctl set."""
    if given := os.environ.get("COUNTVI_THREADS"):
        if not given.isdecimal() or int(given) < 1:
            raise ValueError(f"COUNTVI_THREADS must be a positive whole number, not {given!r}.")
        return int(given)
    limits = _BLAS.before if _BLAS.users else [each.get_num_threads() for each in _libraries()]
    return min(limits, default=os.cpu_count() or 1)


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The results, in order. No work outlives the call, so a later fork is safe.

    The caller works too, and does not wait for the others to start, as a pool would make it do.
    Waking a core can take as long as a whole pass.
    """
    if len(items) < 2 or (count := min(n_threads(), len(items))) < 2:
        return list(map(function, items))
    futures: list[Future[Result]] = [Future() for _ in items]
    pending = iter(list(zip(futures, items, strict=True)))

    def work() -> None:
        with np.errstate(all="ignore"):
            for future, item in pending:
                try:
                    future.set_result(function(item))
                except BaseException as error:
                    future.set_exception(error)
                    for skipped, _ in pending:
                        skipped.set_exception(error)

    for _ in range(count - 1):
        _thread.start_new_thread(work, ())
    work()
    wait(futures)
    return [future.result() for future in futures]


def over_rows(
    function: Callable[[Item], Result], items: Iterable[Item], n_rows: int, width: int = 1
) -> Iterable[Result]:
    """The results of work on rows, in order: in threads if the rows are many and narrow. Wide ones
    have BLAS's threads, and results too large to keep all at once."""
    if n_rows < _MANY_ROWS or width > _NARROW:
        return map(function, items)
    with numerics():
        return in_threads(function, list(items))


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)

    return ThreadpoolController().select(user_api="blas").lib_controllers
