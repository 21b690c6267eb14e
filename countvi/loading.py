"""Opens saved fits and streams."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from countvi.errors import DataError
from countvi.io import archive
from countvi.io.fits import fit_from_state
from countvi.results import Results
from countvi.streaming import Stream, stream_from_state


def load(
    path: str | PathLike[str], *, context: Mapping[str, Any] | None = None
) -> Results | Stream:
    """Open a file that `Results.save` or `Stream.save` wrote. No code from the file is run.

    Parameters
    ----------
    path
        The file.
    context
        The functions and constants that the formula took from `context=` when it was fitted.

    Raises
    ------
    DataError
        If the file is truncated, not countvi's, or from a newer countvi.
    FormulaError
        If its formula uses a name that is neither built in nor in `context`.
    """
    kind, state = archive.read(path)
    if kind not in ("fit", "stream"):
        raise DataError(f"'{path}' holds a {kind!r}, not a fit or a stream. Upgrade countvi.")
    with archive.well_formed():
        if kind == "fit":
            return Results(*fit_from_state(state, context))
        return stream_from_state(state, context)
