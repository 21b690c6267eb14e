"""Refuses what cannot fit in memory, before any is taken."""

import os
from contextlib import suppress
from pathlib import Path

from countvi.errors import DataError

_ALWAYS_FITS = 1 << 27
_USABLE_SHARE = 0.75  # the rest is for the data, the libraries and temporaries
_ASSUMED = 1 << 36  # where the system does not say


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    if n_bytes > _ALWAYS_FITS and n_bytes > (limit := _USABLE_SHARE * memory_limit()):
        raise DataError(
            f"{what} is too large: it needs about {n_bytes / 1e9:,.1f} GB of memory, and "
            f"{limit / 1e9:,.1f} GB can be used. {remedy}"
        )


def memory_limit() -> int:
    """The least of the machine's memory, its container's and the limits on this process."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((limit for limit in limits if limit > 0), default=_ASSUMED)
