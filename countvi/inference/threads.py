"""Keeps BLAS to one thread on small matrices, where waking its threads costs more than the work."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

_WORTH_THREADS = 600


@contextmanager
def numerics(width: int) -> Iterator[None]:
    """The setting for all of the solver's arithmetic, on dense matrices of this width.

    Floating-point warnings are off, because the solver tests its results for being finite.
    """
    limit = None if width >= _WORTH_THREADS else 1
    with _controller().limit(limits=limit, user_api="blas"), np.errstate(all="ignore"):
        yield


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
