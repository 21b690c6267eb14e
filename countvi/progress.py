"""A progress bar for long fits."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any, Literal, TypeAlias

Progress: TypeAlias = bool | Literal["auto"]

_PATIENCE = 2.0  # seconds


@contextmanager
def progress_bar(progress: Progress) -> Iterator[Callable[[], None]]:
    """Yields a function to call at each pass. A quick fit never imports tqdm."""
    if progress not in (True, False, "auto"):
        raise ValueError(f"progress must be True, False or 'auto', not {progress!r}.")
    wanted = _has_audience() if progress == "auto" else progress
    due = monotonic() + (_PATIENCE if progress == "auto" else 0)
    bar: Any = None
    passes = 0

    def on_pass() -> None:
        nonlocal bar, passes
        if bar is None and wanted and monotonic() >= due:
            from tqdm.auto import tqdm

            bar = tqdm(desc="countvi", unit=" passes", initial=passes, leave=False)
        passes += 1
        if bar is not None:
            bar.update()

    try:
        yield on_pass
    finally:
        if bar is not None:
            bar.close()


def _has_audience() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())
