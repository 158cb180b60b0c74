"""Turns whatever the user passed into a table of floats, or says what is wrong with it.

Throughout, `what` is the plural noun by which messages call the data, such as "returns".
"""

import os
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchfsv._utils import DataError
from torchfsv.data._labels import as_dates, cell_label, label

NUMERIC_KINDS = "fiu"
"""The `dtype.kind` of floats, signed integers and unsigned integers."""
# The `dtype.kind` of datetimes, and of objects such as text.
_DATE_KINDS = "MO"


def as_table(data: Any, what: str) -> pd.DataFrame:
    """Return a float64 copy with unique labels, the oldest row first, and NaN where missing."""
    frame = _as_frame(data, what)
    if frame.empty:
        raise DataError(f"the {what} are empty: {len(frame)} rows and {frame.shape[1]} columns")
    _require_unique(frame.columns, "column", what)
    _require_unique(frame.index, "row", what)
    _require_oldest_first(frame.index, what)
    if all(dtype.kind in NUMERIC_KINDS for dtype in set(frame.dtypes.to_numpy())):
        values = frame.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        values = np.column_stack([_as_floats(frame, i, what) for i in range(frame.shape[1])])
    table = pd.DataFrame(values, frame.index, frame.columns, copy=False)
    require_finite(table, what)
    return table


def as_regressors(data: Any, what: str, rows: pd.Index | int) -> pd.DataFrame:
    """Return a complete table for the dates `rows`, matched by label, or for that many rows."""
    count = rows if isinstance(rows, int) else len(rows)
    if data is None:
        return pd.DataFrame(np.empty((count, 0)))
    data = from_polars(data)
    table = as_table(data, what)
    if not isinstance(rows, int) and isinstance(data, pd.DataFrame | pd.Series):
        absent = rows[table.index.get_indexer(rows) < 0]
        if len(absent):
            raise DataError(
                f"the {what} have no row {label(absent.tolist()[0])}. To match rows by position, "
                "pass an array"
            )
        table = table.loc[rows]
    if len(table) != count:
        raise DataError(f"the {what} have {len(table)} rows, but {count} are needed")
    missing = np.isnan(table.to_numpy())
    if missing.any():
        row, column = first_cell(missing)
        raise DataError(
            f"the {what} cannot be missing, but are at {cell_label(table, row, column)}"
        )
    return table.copy()


def from_polars(data: Any) -> Any:
    """Convert Polars data to pandas, indexed by the first column of dates. Leave all else alone."""
    if type(data).__module__.partition(".")[0] != "polars":
        return data
    if hasattr(data, "collect"):  # a lazy frame
        data = data.collect()
    if hasattr(data, "to_frame"):  # a series
        data = data.to_frame()
    columns = {column.name: column.to_numpy() for column in data.get_columns()}
    for name, values in columns.items():
        if values.dtype.kind in _DATE_KINDS and as_dates(pd.Index(values)) is not None:
            return pd.DataFrame(columns).set_index(name)
    return pd.DataFrame(columns)


def first_cell(mask: np.ndarray) -> tuple[int, int]:
    """Return the row and the column of the first true cell, row by row. There must be one."""
    row, column = np.argwhere(mask)[0]
    return row, column


def require_finite(table: pd.DataFrame, what: str) -> None:
    """Refuse an infinite value. NaN is allowed, and marks a missing one."""
    infinite = np.isinf(table.to_numpy())
    if infinite.any():
        row, column = first_cell(infinite)
        raise DataError(
            f"the {what} hold {table.iat[row, column]} at {cell_label(table, row, column)}. "
            "Use NaN for a missing value"
        )


def _as_frame(data: Any, what: str) -> pd.DataFrame:
    """Convert any accepted container to a frame, without a look at its cells or labels."""
    data = from_polars(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"the {what} must be a table, not a path: read_returns reads a file")
    if hasattr(data, "detach"):  # a tensor, told without importing torch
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


def _require_unique(labels: pd.Index, axis_name: str, what: str) -> None:
    if not labels.is_unique:
        position = labels.duplicated().argmax()
        raise DataError(
            f"the {what} repeat the {axis_name} {label(labels[position])}, at position {position}"
        )


def _require_oldest_first(labels: pd.Index, what: str) -> None:
    """Refuse dates that are missing or out of order. Other labels may come in any order."""
    dates = as_dates(labels)
    if dates is None:
        return
    missing = dates.isna()
    if missing.any():
        raise DataError(f"the {what} have no date in the row at position {missing.argmax()}")
    if len(dates) < 2:
        return
    steps_back = dates[1:] <= dates[:-1]
    if steps_back.any():
        position = steps_back.argmax()
        raise DataError(
            f"the {what} must run from oldest to newest, but row {label(labels[position + 1])}"
            f" follows {label(labels[position])}. Call .sort_index() first"
        )


def _as_floats(table: pd.DataFrame, column: int, what: str) -> np.ndarray:
    """Convert one column of any type, or name its first cell that is no number."""
    series = table.iloc[:, column]
    if series.dtype.kind in NUMERIC_KINDS:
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
            is_date = as_dates(pd.Index([value])) is not None
            hint = ". Dates belong in the index" if is_date else ""
            raise DataError(
                f"the {what} hold {label(value)}, which is not a number, at "
                f"{cell_label(table, row, column)}{hint}"
            ) from None
    return values
