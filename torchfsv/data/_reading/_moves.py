"""Statistics of how the columns of a table move, over the cells that are not missing.

Every table here is (rows, columns), with the oldest row first, and every result is (columns,).
"""

import numpy as np

FEWEST_ROWS = 3
# Over fewer rows than this, a few assets often look like fields by chance.
CONVINCING_ROWS = 50
# An asset's fields lie within this many columns of each other.
REACH = 8
# A series wanders if its changes spread less than this share of what its values do.
WANDERING = 0.85


def mean_of(values: np.ndarray) -> np.ndarray:
    """Return the mean, or NaN for a column without any value."""
    seen = ~np.isnan(values)
    if len(values) and seen.all():
        return values.sum(0) / len(values)
    counts = seen.sum(0)
    return np.where(seen, values, 0).sum(0) / np.where(counts > 0, counts, np.nan)


def move_of(logs: np.ndarray) -> np.ndarray:
    """Return the mean absolute change from one row to the next."""
    return mean_of(np.abs(np.diff(logs, axis=0)))


def spread_of(values: np.ndarray) -> np.ndarray:
    """Return the mean absolute deviation from the mean."""
    return mean_of(np.abs(values - mean_of(values)))


def wanders(series: np.ndarray, share: float = WANDERING) -> np.ndarray:
    """Tell whether the changes spread less than that share of what the values do."""
    return spread_of(np.diff(series, axis=0)) < share * spread_of(series)
