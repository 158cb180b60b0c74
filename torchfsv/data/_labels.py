"""Row and column labels: how a message shows them, and when they are dates."""

from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_DATE_FORMATS = (
    "ISO8601",
    "%m/%d/%Y",
    "%d/%m/%Y",
    "%d.%m.%Y",
    "%m/%d/%y",
    "%d/%m/%y",
    "%d-%b-%Y",
    "%b %d, %Y",
)
# An integer above this has enough digits to be a date such as 20240131.
_LARGEST_ROW_NUMBER = 10**7


def label(value: object) -> str:
    """Return a row or column label as a message shows it."""
    if isinstance(value, pd.Timestamp):
        return str(value.date() if value == value.normalize() else value)
    return repr(value.item() if isinstance(value, np.generic) else value)


def cell_label(table: pd.DataFrame, row: int, column: int) -> str:
    """Name the cell at these positions, for a message."""
    return f"column {label(table.columns[column])}, row {label(table.index[row])}"


def as_dates(index: pd.Index) -> pd.Index | None:
    """Return the labels as dates, or `None` if they are not. A format that sorts them wins."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if index.inferred_type == "integer" and index.min() > _LARGEST_ROW_NUMBER:
        index = index.astype(str)
    if index.inferred_type not in ("string", "date", "datetime"):
        return None
    readings = []
    for date_format in _DATE_FORMATS:
        with suppress(ValueError):
            readings.append(pd.to_datetime(index, format=date_format, utc=True))
    return max(readings, key=lambda dates: dates.is_monotonic_increasing, default=None)


def date_position(dates: pd.Index, date: Any) -> int:
    """Return the position of one day. Either argument may hold text or any kind of date."""
    attempts = [(dates, date)]
    parsed = as_dates(dates)
    if parsed is not None and not isinstance(date, Real):
        naive = parsed if parsed is dates else parsed.tz_localize(None)
        attempts.append((naive, date if isinstance(date, str) else str(date)))
    for index, key in attempts:
        with suppress(KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            found = np.arange(len(dates))[index.get_loc(key)]
            if found.size == 1:
                return int(found.item())
    raise KeyError(
        f"{label(date)} is not one of the fitted days, which run from {label(dates[0])} to "
        f"{label(dates[-1])}"
    )
