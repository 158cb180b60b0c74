"""Rows that arrive after a fit, matched to its columns and dates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchfsv._utils import DataError, first_few
from torchfsv.data._labels import as_dates, label
from torchfsv.data._table import as_regressors, as_table, from_polars


def _as_one_row(data: Any, columns: pd.Index) -> Any:
    """Read a vector as one row, unless there is only one column that it could be."""
    if isinstance(data, Mapping):
        data = pd.Series(data)
    if isinstance(data, pd.Series):
        names_assets = data.index.equals(columns) or any(
            isinstance(name, str) and name in data.index for name in columns[:1]
        )
        if len(columns) > 1 or (names_assets and data.name not in columns):
            return data.to_frame().T
        return data.to_frame(columns[0] if data.name is None else data.name)
    dimensions = getattr(data, "ndim", None)
    if isinstance(data, float | int) or dimensions == 0:
        return [[float(data)]]
    if len(columns) <= 1:
        return data
    if isinstance(data, list | tuple) and not any(map(pd.api.types.is_list_like, data)):
        return [data]
    return data[None] if dimensions == 1 else data


def as_rows(
    data: Any, assets: pd.Index, what: str, remedy: str = "Drop them, or fit again"
) -> pd.DataFrame:
    """Return a table whose columns are `assets`. Any that a labelled table lacks are missing.

    `remedy` ends the error about columns that are not among `assets`.
    """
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
    unknown = table.columns[~table.columns.isin(assets)]
    if len(unknown):
        raise DataError(
            f"the {what} have columns that were not fitted: {first_few(map(label, unknown))}. "
            f"{remedy}"
        )
    return table.reindex(columns=assets).copy()  # torch cannot take a reversed view


def column_names(data: Any, assets: pd.Index) -> pd.Index:
    """Return the names that `as_rows` would match to `assets`. Unlabelled rows have theirs."""
    data = _as_one_row(from_polars(data), assets)
    return data.columns if isinstance(data, pd.DataFrame) else assets


def later_dates(data: Any, table: pd.DataFrame, last: pd.Index) -> pd.Index:
    """Return the labels of new rows, which must follow the fit's. Unlabelled rows count on.

    Args:
        data: the new rows as the user passed them.
        table: the same rows, from `as_rows`.
        last: the fit's last label, as an index of length 1.
    """
    labels = table.index
    last_date = as_dates(last)
    numbered = last.inferred_type == "integer" and last_date is None
    labelled = _has_row_labels(data, labels)
    if numbered and not labelled:
        return pd.RangeIndex(last[0] + 1, last[0] + 1 + len(table))

    dates = as_dates(labels)
    if not labelled or (last_date is None) != (dates is None):
        raise DataError(
            f"the new returns need row labels like those of the fit, whose last is {label(last[0])}"
        )
    if isinstance(last, pd.DatetimeIndex) and labels.inferred_type in ("string", "date", "integer"):
        assert dates is not None
        dates = dates.tz_localize(None).tz_localize(last.tz)
        labels = dates

    try:
        if last_date is not None and dates is not None:
            seen = dates[0] <= last_date[0]
        else:
            seen = _repeats_or_descends(last.append(labels))
    except (TypeError, ValueError) as error:
        raise DataError(f"the new dates cannot be compared with the fit's: {error}") from None
    if seen:
        alternative = ", or an array to count on from there" if numbered else ""
        raise DataError(
            f"the new returns start at row {label(labels[0])}, but the days up to "
            f"{label(last[0])} have been seen. Pass only later rows, in order{alternative}"
        )
    return labels


def _has_row_labels(data: Any, labels: pd.Index) -> bool:
    """Tell whether the user chose `labels`. A series is a named row, or else a column."""
    if isinstance(data, pd.Series):
        return data.name is not None or data.index.equals(labels)
    return isinstance(data, pd.DataFrame)


def _repeats_or_descends(labels: pd.Index) -> bool:
    """Tell whether labels that are not dates are out of order. Only numbers have an order."""
    numeric = np.issubdtype(np.asarray(labels).dtype, np.number)
    return labels.has_duplicates or (numeric and not labels.is_monotonic_increasing)


def named_regressors(data: Any, names: pd.Index, what: str, rows: pd.Index | int) -> pd.DataFrame:
    """Return a complete table of regressors, with the columns `names` that the fit had.

    `what` is the name of the user's argument, and `rows` is the dates to match or their number.
    """
    count = rows if isinstance(rows, int) else len(rows)
    if data is None and len(names):
        raise ValueError(f"this needs {what}=..., {count} rows of {first_few(names)}")
    if data is not None and not len(names):
        raise ValueError(f"the fit had no {what}, so it takes no {what} now")
    data = from_polars(data)
    if count == 1 and len(names) > 1:
        data = _as_one_row(data, names)
    table = as_regressors(data, what.replace("_", " "), rows)
    fitted_by_name = not names.equals(pd.RangeIndex(len(names)))
    if fitted_by_name and isinstance(data, pd.DataFrame | pd.Series):
        if set(table.columns) != set(names):
            raise ValueError(
                f"the {what} must be {first_few(names)}, not {first_few(table.columns)}"
            )
        table = table[names].copy()
    if table.shape[1] != len(names):
        raise ValueError(f"the {what} need {len(names)} columns, not {table.shape[1]}")
    return table
