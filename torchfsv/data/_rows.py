"""Rows that arrive after a fit, matched to its columns and dates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchfsv._utils import DataError, first_few
from torchfsv.data._table import as_dates, as_regressors, as_table, from_polars, label


def _as_one_row(data: Any, columns: pd.Index) -> Any:
    """A vector is one row, unless there is only one column that it could be."""
    data = pd.Series(data) if isinstance(data, Mapping) else data
    if isinstance(data, pd.Series):
        if len(columns) > 1 or (data.index.equals(columns) and data.name not in columns):
            return data.to_frame().T
        return data.to_frame(columns[0] if data.name is None else data.name)
    if isinstance(data, float | int) or getattr(data, "ndim", None) == 0:
        return [[float(data)]]
    flat = isinstance(data, list | tuple) and not any(map(pd.api.types.is_list_like, data))
    if len(columns) > 1 and (flat or getattr(data, "ndim", None) == 1):
        return [data] if flat else data[None]
    return data


def as_rows(data: Any, assets: pd.Index, what: str) -> pd.DataFrame:
    """A table with these columns. Those that a labelled table lacks are missing."""
    data = _as_one_row(from_polars(data), assets)
    table = as_table(data, what)
    if not isinstance(data, pd.DataFrame):
        if table.shape[1] != len(assets):
            raise DataError(
                f"the {what} have {table.shape[1]} columns, but there are {len(assets)} assets. "
                "For a subset, pass a DataFrame"
            )
        return table.set_axis(assets, axis=1)
    if table.columns.equals(assets):
        return table
    if len(unknown := table.columns[~table.columns.isin(assets)]):
        raise DataError(
            f"the {what} have columns that were not fitted: {first_few(map(label, unknown))}. Drop "
            "them, or fit again"
        )
    return table.reindex(columns=assets).copy()  # torch cannot take a reversed view


def later_dates(data: Any, table: pd.DataFrame, last: pd.Index) -> pd.Index:
    """The labels of rows that follow the one row of `last`. Unlabelled rows count on from it."""
    dates, counted = table.index, last.inferred_type == "integer" and as_dates(last) is None
    named = isinstance(data, pd.DataFrame) or (
        isinstance(data, pd.Series) and (data.name is not None or data.index.equals(dates))
    )
    if not named and counted:
        return pd.RangeIndex(last[0] + 1, last[0] + 1 + len(table))
    before, after = as_dates(last), as_dates(dates)
    if not named or (before is None) != (after is None):
        raise DataError(
            f"the new returns need row labels like those of the fit, whose last is {label(last[0])}"
        )
    if isinstance(last, pd.DatetimeIndex) and dates.inferred_type in ("string", "date", "integer"):
        assert after is not None
        dates = after = after.tz_localize(None).tz_localize(last.tz)
    try:
        if before is not None and after is not None:
            old = after[0] <= before[0]
        else:
            ordered = last.append(dates)
            numbers = np.issubdtype(np.asarray(ordered).dtype, np.number)
            old = ordered.has_duplicates or (numbers and not ordered.is_monotonic_increasing)
    except (TypeError, ValueError) as error:
        raise DataError(f"the new dates cannot be compared with the fit's: {error}") from None
    if old:
        raise DataError(
            f"the new returns start at row {label(dates[0])}, but the days up to "
            f"{label(last[0])} have been seen. Pass only later rows, in order"
            + (", or an array to count on from there" if counted else "")
        )
    return dates


def named_regressors(data: Any, names: pd.Index, what: str, rows: pd.Index | int) -> pd.DataFrame:
    """A complete table with the columns that the fit had."""
    count = rows if isinstance(rows, int) else len(rows)
    if data is None and len(names):
        raise ValueError(f"this needs {what}=..., {count} rows of {first_few(names)}")
    if data is not None and not len(names):
        raise ValueError(f"the fit had no {what}, so it takes no {what} now")
    data = from_polars(data)
    if count == 1 and len(names) > 1:
        data = _as_one_row(data, names)
    table = as_regressors(data, what.replace("_", " "), rows)
    if isinstance(data, pd.DataFrame | pd.Series) and not names.equals(pd.RangeIndex(len(names))):
        if set(table.columns) != set(names):
            raise ValueError(
                f"the {what} must be {first_few(names)}, not {first_few(table.columns)}"
            )
        table = table[names].copy()
    if table.shape[1] != len(names):
        raise ValueError(f"the {what} need {len(names)} columns, not {table.shape[1]}")
    return table
