"""Turns whatever the user passed into a table of floats, or says what is wrong with it."""

import os
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchfsv._errors import DataError


def label(value: object) -> str:
    """A row or column label, as a message shows it."""
    if isinstance(value, pd.Timestamp):
        return str(value.date() if value == value.normalize() else value)
    return repr(value.item() if isinstance(value, np.generic) else value)


def cell(table: pd.DataFrame, row: int, column: int) -> str:
    return f"column {label(table.columns[column])}, row {label(table.index[row])}"


def as_table(data: Any, what: str) -> pd.DataFrame:
    """A float64 copy with unique labels, the oldest row first, and NaN where a cell is missing."""
    table = _as_frame(data, what)
    if table.empty:
        raise DataError(f"the {what} are empty: {len(table)} rows and {table.shape[1]} columns")
    _check_labels(table, what)
    if all(dtype.kind in "fiu" for dtype in table.dtypes):
        values = table.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        values = np.column_stack([_numbers(table, i, what) for i in range(table.shape[1])])
    for row, column in np.argwhere(np.isinf(values))[:1]:
        raise DataError(
            f"the {what} hold {values[row, column]} at {cell(table, row, column)}. "
            "Use NaN for a missing value"
        )
    return pd.DataFrame(values, index=table.index, columns=table.columns)


def _as_frame(data: Any, what: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"the {what} must be a table, not a path: read the file first")
    if hasattr(data, "detach"):
        data = data.detach().cpu()
        data = (data.double() if data.is_floating_point() else data).numpy()
    if not isinstance(data, np.ndarray | list | tuple):
        raise TypeError(
            f"the {what} must be a pandas table, an array or a tensor, not {type(data).__name__}"
        )
    if isinstance(data, np.ndarray) and data.ndim not in (1, 2):
        raise DataError(f"the {what} must have shape (days, assets) or (days,), not {data.shape}")
    return pd.DataFrame(data)


def _check_labels(table: pd.DataFrame, what: str) -> None:
    for axis, name in ((table.columns, "column"), (table.index, "row")):
        for position in np.flatnonzero(axis.duplicated())[:1]:
            raise DataError(
                f"the {what} repeat the {name} {label(axis[position])}, at position {position}"
            )
    dates = _as_dates(table.index)
    if dates is None:
        return
    for position in np.flatnonzero(dates.isna())[:1]:
        raise DataError(f"the {what} have no date in the row at position {position}")
    for position in np.flatnonzero(dates[1:] <= dates[:-1])[:1]:
        raise DataError(
            f"the {what} must run from oldest to newest, but row {label(table.index[position + 1])}"
            f" follows {label(table.index[position])}. Call .sort_index() first"
        )


def _as_dates(index: pd.Index) -> pd.Index | None:
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if index.inferred_type not in ("string", "date", "datetime"):
        return None
    try:
        return pd.to_datetime(index, format="ISO8601", utc=True)
    except ValueError:
        return None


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
            dated = _as_dates(pd.Index([value])) is not None
            raise DataError(
                f"the {what} hold {label(value)}, which is not a number, at "
                f"{cell(table, row, column)}" + (". Dates belong in the index" if dated else "")
            ) from None
    return values
