"""The setting for the solver's arithmetic."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController


def one_thread() -> AbstractContextManager[object]:
    """NumPy and SciPy each bring a BLAS, and their threads spin against each other between calls.

    On two cores that made fits slower at every size tried, by up to four times.
    """
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def numerics() -> Iterator[None]:
    """One thread, and no floating-point warnings: the solver tests its results for being finite."""
    with one_thread(), np.errstate(all="ignore"):
        yield


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
