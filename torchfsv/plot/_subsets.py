"""Which names, days and draws a figure shows."""

from typing import Any

import numpy as np
import pandas as pd

from torchfsv._utils import first_few
from torchfsv.data import label

MOST_CLOUD_DRAWS = 200
"""The most draws behind a figure that shows every asset's at once."""
MOST_TRACE_DRAWS = 2000
"""The most points on a trace."""


def positions_of(names: pd.Index, wanted: Any) -> list[int]:
    """Return the positions of one name, of a list of names, or for `None` of all."""
    if wanted is None:
        return list(range(len(names)))
    is_one_name = not pd.api.types.is_list_like(wanted) or is_tuple_name(wanted, names)
    chosen = [wanted] if is_one_name else list(wanted)
    if not chosen:
        raise ValueError("the list of names is empty. For all of them, pass None")
    unknown = [name for name in chosen if name not in names]
    if unknown:
        raise KeyError(
            f"{first_few(map(label, unknown))} is not among {first_few(map(label, names))}"
        )
    return [names.get_loc(name) for name in chosen]


def is_tuple_name(value: object, names: pd.Index) -> bool:
    """Return whether the value is a tuple that is one name, as under a `MultiIndex`."""
    return isinstance(value, tuple) and value in names


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """Return at most `most` of the positions below `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
