"""Keeps BLAS to one thread on small matrices, where waking its threads costs more than the work."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

_WORTH_THREADS = 600


def one_thread() -> AbstractContextManager[object]:
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def numerics(width: int) -> Iterator[None]:
    """The setting for all of the solver's arithmetic, on dense matrices of this width.

    Floating-point warnings are off, because the solver tests its results for being finite.
    """
    with nullcontext() if width >= _WORTH_THREADS else one_thread(), np.errstate(all="ignore"):
        yield


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
