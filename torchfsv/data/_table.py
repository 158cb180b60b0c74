"""Turns whatever the user passed into a table of floats, or says what is wrong with it."""

import os
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchfsv._utils import DataError

_LAYOUTS = (
    "ISO8601",
    "%m/%d/%Y",
    "%d/%m/%Y",
    "%d.%m.%Y",
    "%m/%d/%y",
    "%d/%m/%y",
    "%d-%b-%Y",
    "%b %d, %Y",
)


def label(value: object) -> str:
    """A row or column label, as a message shows it."""
    if isinstance(value, pd.Timestamp):
        return str(value.date() if value == value.normalize() else value)
    return repr(value.item() if isinstance(value, np.generic) else value)


def cell_label(table: pd.DataFrame, row: int, column: int) -> str:
    return f"column {label(table.columns[column])}, row {label(table.index[row])}"


def first_place(mask: np.ndarray) -> np.ndarray:
    """The first true cell, if there is one, to loop over."""
    return np.argwhere(mask)[:1] if mask.any() else np.empty((0, 2), int)


def as_table(data: Any, what: str) -> pd.DataFrame:
    """A float64 copy with unique labels, the oldest row first, and NaN where a cell is missing."""
    table = _as_frame(data, what)
    if table.empty:
        raise DataError(f"the {what} are empty: {len(table)} rows and {table.shape[1]} columns")
    _check_labels(table, what)
    if all(dtype.kind in "fiu" for dtype in set(table.dtypes.to_numpy())):
        values = table.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        values = np.column_stack([_numbers(table, i, what) for i in range(table.shape[1])])
    require_finite(table := pd.DataFrame(values, table.index, table.columns, copy=False), what)
    return table


def require_finite(table: pd.DataFrame, what: str) -> None:
    for row, column in first_place(np.isinf(table.to_numpy())):
        raise DataError(
            f"the {what} hold {table.iat[row, column]} at {cell_label(table, row, column)}. "
            "Use NaN for a missing value"
        )


def as_regressors(data: Any, what: str, rows: pd.Index | int) -> pd.DataFrame:
    """A complete table for the given dates, matched by label, or for that many rows."""
    count = rows if isinstance(rows, int) else len(rows)
    if data is None:
        return pd.DataFrame(np.empty((count, 0)))
    table = as_table(data := from_polars(data), what)
    if not isinstance(rows, int) and isinstance(data, pd.DataFrame | pd.Series):
        for date in rows[table.index.get_indexer(rows) < 0][:1]:
            raise DataError(
                f"the {what} have no row {label(date)}. To match rows by position, pass an array"
            )
        table = table.loc[rows]
    if len(table) != count:
        raise DataError(f"the {what} have {len(table)} rows, but {count} are needed")
    for row, column in np.argwhere(np.isnan(table.to_numpy()))[:1]:
        raise DataError(
            f"the {what} cannot be missing, but are at {cell_label(table, row, column)}"
        )
    return table.copy()


def from_polars(data: Any) -> Any:
    """A Polars frame as pandas', indexed by its first column of dates. Anything else as it is."""
    if type(data).__module__.partition(".")[0] != "polars":
        return data
    frame = data.collect() if hasattr(data, "collect") else data
    frame = frame.to_frame() if hasattr(frame, "to_frame") else frame
    columns = {x.name: x.to_numpy() for x in frame.get_columns()}
    dated = (x for x, values in columns.items() if values.dtype.kind in "MO")
    name = next((x for x in dated if as_dates(pd.Index(columns[x])) is not None), None)
    return pd.DataFrame(columns) if name is None else pd.DataFrame(columns).set_index(name)


def _as_frame(data: Any, what: str) -> pd.DataFrame:
    data = from_polars(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"the {what} must be a table, not a path: read_returns reads a file")
    if hasattr(data, "detach"):
        data = data.detach().cpu()
        data = (data.double() if data.is_floating_point() else data).numpy()
    if not isinstance(data, np.ndarray | list | tuple):
        raise TypeError(
            f"the {what} must be a pandas or Polars table, an array or a tensor, not "
            f"{type(data).__name__}"
        )
    if isinstance(data, np.ndarray) and data.ndim not in (1, 2):
        raise DataError(f"the {what} must have shape (days, assets) or (days,), not {data.shape}")
    return pd.DataFrame(data)


def _check_labels(table: pd.DataFrame, what: str) -> None:
    for axis, name in ((table.columns, "column"), (table.index, "row")):
        for place in np.flatnonzero(axis.duplicated())[:1]:
            raise DataError(
                f"the {what} repeat the {name} {label(axis[place])}, at position {place}"
            )
    dates = as_dates(table.index)
    if dates is None:
        return
    for place in np.flatnonzero(dates.isna())[:1]:
        raise DataError(f"the {what} have no date in the row at position {place}")
    for place in np.flatnonzero(dates[1:] <= dates[:-1])[:1] if len(dates) > 1 else ():
        raise DataError(
            f"the {what} must run from oldest to newest, but row {label(table.index[place + 1])}"
            f" follows {label(table.index[place])}. Call .sort_index() first"
        )


def as_dates(index: pd.Index) -> pd.Index | None:
    """The labels as dates, if they can be read so. A reading that puts them in order wins."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if index.inferred_type == "integer" and index.min() > 10**7:
        index = index.astype(str)
    if index.inferred_type not in ("string", "date", "datetime"):
        return None
    readings = []
    for layout in _LAYOUTS:
        with suppress(ValueError):
            readings.append(pd.to_datetime(index, format=layout, utc=True))
    return max(readings, key=lambda dates: dates.is_monotonic_increasing, default=None)


def date_position(dates: pd.Index, date: Any) -> int:
    """Of one day. Either side may hold it as text or as any kind of date."""
    attempts = [(dates, date)]
    if (parsed := as_dates(dates)) is not None and not isinstance(date, Real):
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


def _numbers(table: pd.DataFrame, column: int, what: str) -> np.ndarray:
    series = table.iloc[:, column]
    if series.dtype.kind in "fiu":
        return series.to_numpy(dtype=float, na_value=np.nan)
    values = np.full(len(series), np.nan)
    for row, (value, missing) in enumerate(zip(series, series.isna(), strict=True)):
        if missing:
            continue
        try:
            if isinstance(value, bool) or not isinstance(value, Real | str | Decimal):
                raise ValueError
            values[row] = float(value)
        except ValueError:
            dated = as_dates(pd.Index([value])) is not None
            raise DataError(
                f"the {what} hold {label(value)}, which is not a number, at "
                f"{cell_label(table, row, column)}"
                + (". Dates belong in the index" if dated else "")
            ) from None
    return values
