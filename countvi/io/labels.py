"""The labels of levels as plain data, and back."""

from typing import Any

import numpy as np
import pandas as pd

from countvi.arrays import State
from countvi.data.column import dates, zone_name


def labels_to_state(labels: list[Any] | None) -> State | None:
    if not labels:
        return None
    if isinstance(labels[0], tuple):
        return {
            "type": "tuples",
            "parts": [labels_to_state(list(p)) for p in zip(*labels, strict=True)],
        }
    if isinstance(labels[0], pd.Timestamp):
        instants = np.array([label.asm8 for label in labels], "M8[us]").view(np.int64)
        return {"type": "dates", "microseconds": instants, "zone": zone_name(labels[0].tz)}
    return {"type": "plain", "labels": list(labels)}


def labels_from_state(state: State | None) -> list[Any] | None:
    if state is None:
        return None
    if state["type"] == "tuples":
        return list(zip(*(labels_from_state(part) or [] for part in state["parts"]), strict=True))
    if state["type"] == "dates":
        return list(dates(state["microseconds"], state["zone"]))
    return list(state["labels"])
