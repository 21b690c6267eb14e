"""Type aliases and row chunks, shared by every layer."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Codes: TypeAlias = NDArray[np.integer[Any]]

# What a saved object is made of: nested dicts and lists of JSON scalars and numeric arrays.
State: TypeAlias = dict[str, Any]

CHUNK_CELLS = 1 << 16  # keeps the temporaries of one chunk of rows in the cache
_MOST_CELLS = 1 << 24


def chunks(n_rows: int, cells_per_row: int) -> Iterator[slice]:
    """Slices that cover the rows. Wide rows still come many at a time, for the sake of BLAS."""
    width = max(cells_per_row, 4)
    step = max(CHUNK_CELLS // width, min(2 * width, _MOST_CELLS // width), 1)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))
