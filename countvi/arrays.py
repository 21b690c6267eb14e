"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Codes: TypeAlias = NDArray[np.integer[Any]]

# What a saved object is made of: nested dicts and lists of JSON scalars and numeric arrays.
State: TypeAlias = dict[str, Any]
