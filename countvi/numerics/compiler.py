"""How kernels are compiled: once, for the host's vector instructions, and without the GIL."""

import sys
from collections.abc import Callable
from time import monotonic
from typing import Any

import numba
import numpy as np
from numba import njit
from numba.core import event

from countvi._version import __version__
from countvi.arrays import Array

# No flag here assumes that numbers are finite, or reorders a sum.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "nsz"},
    "no_cfunc_wrapper": True,
}
_QUIET_SECONDS = 4.0  # a small model's kernels take less


class _Notice(event.Listener):
    """Says, once, why a call is slow."""

    def __init__(self) -> None:
        self.depth, self.since, self.spent = 0, 0.0, 0.0

    def on_start(self, started: Any) -> None:
        if not started.data["dispatcher"].py_func.__module__.startswith("countvi."):
            return
        self.depth, self.since = self.depth + 1, self.since if self.depth else monotonic()
        if self.spent > _QUIET_SECONDS:
            self.spent = -np.inf
            message = "countvi is compiling its kernels for this machine. Later runs reuse them."
            print(message, file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"].py_func.__module__.startswith("countvi."):
            self.depth -= 1
            self.spent += 0 if self.depth else monotonic() - self.since


event.register("numba:compile", _Notice())


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls. It is compiled at its first call, and cached if it can be."""
    # The cache's files take this name. Numba renews an index before its data, so after an upgrade
    # a second process could otherwise load the old code.
    function.__qualname__ += f"_{__version__}_{numba.__version__}".replace(".", "_")
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written to
        return njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A function of scalars that only kernels call. Without loops, it vectorises with them."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}
    return njit(**_OPTIONS, **options)(function)


def for_kernels(array: Array, dtype: type = float) -> Array:
    """In the one form that kernels are compiled for; any other would be compiled afresh."""
    usable = array.dtype == dtype and array.flags.c_contiguous and array.flags.writeable
    return array if usable else np.array(array, dtype, order="C")
