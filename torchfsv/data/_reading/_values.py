"""From a sheet and its layout to numbers by moment and asset."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import DataError
from torchfsv.data._reading._dates import parse_dates
from torchfsv.data._reading._layout import Layout, unguarded
from torchfsv.data._reading._numbers import decimal_marks, is_number, parse_number
from torchfsv.data._reading._sheet import Sheet
from torchfsv.data._reading._sources import require_cells
from torchfsv.data._table import label


class ReadOptions(NamedTuple):
    """Those of `read_returns`."""

    values: str | None
    column: str | None
    assets: Sequence[str] | None
    dayfirst: bool | None
    decimal: str | None
    encoding: str | None
    sheet: str | None


class Rows(NamedTuple):
    dates: pd.DatetimeIndex
    names: list[str]
    places: np.ndarray
    """Of each of the sheet's rows: its date's place times `per_date`, plus its asset's."""
    per_date: int
    """How many rows make up a date: in a long table the assets, and otherwise 1."""


def table_of(sheet: Sheet, layout: Layout, options: ReadOptions, prices: bool) -> pd.DataFrame:
    """Oldest first. Times are dropped, unless an asset has several rows on a day."""
    texts = [sheet.date, *([] if layout.symbol is None else [layout.symbol])]
    marks, doubt = decimal_marks(row[j] for row in sheet.sample for j in layout.columns)
    settled = options.decimal or (marks if len(marks) == 1 else None)
    labels, cells = sheet.read(texts, layout.columns, settled)
    if settled is None:
        written = (
            cells[j].dropna().unique() for j in layout.columns if cells[j].dtype.kind not in "fiu"
        )
        marks, doubt = decimal_marks(str(x) for column in written for x in column)
        marks = "." if not doubt and len(marks) > 1 else marks
        marks = sheet.marks if doubt and "," not in doubt else marks
    rows = _rows(labels, sheet, layout, options.dayfirst)
    first, *other = (
        _arranged(_numbers(cells, layout, mark, sheet), rows, sheet) for mark in settled or marks
    )
    # Prices that are all a thousand times larger have the same returns.
    if other and not (prices and _proportional(first, other[0])):
        raise DataError(
            f"no cell tells the decimal mark from the thousands': {doubt.strip()!r} is "
            f"{parse_number(doubt, '.'):g} with decimal='.', and {parse_number(doubt, ','):g} with "
            "decimal=','. Pass one"
        )
    return first


def _proportional(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    ratio = first / second
    return not (ratio.max() > 1.001 * ratio.min()).any()


def _numbers(cells: pd.DataFrame, layout: Layout, mark: str, sheet: Sheet) -> np.ndarray:
    if cells.dtypes.eq(float).all():
        return cells.to_numpy()
    result = np.empty((len(layout.columns), len(cells)))
    for row, j, name in zip(result, layout.columns, layout.names, strict=True):
        if (column := cells[j]).dtype.kind in "fiu":
            row[:] = column.to_numpy(float, na_value=np.nan)
            continue
        codes, unique = _coded(column)
        values = [parse_number(text, mark) for text in unique]
        if None in values and layout.field is None and not any(map(is_number, unique)):
            values = [math.nan] * len(unique)  # a column of remarks
        if None in values:
            wrong = values.index(None)
            other = parse_number(unique[wrong], ".,".replace(mark, "")) is not None
            raise DataError(
                f"{sheet.place(int((codes == wrong).argmax()))}, column {name!r}: "
                f"{unique[wrong]!r} is not a number"
                + (
                    f" with the decimal mark {mark!r}"
                    if other
                    else ". Correct it, or choose assets=..."
                )
            )
        row[:] = np.array(values, float)[codes]
    return result.T


def _coded(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """The distinct texts in the order that they come, and each row's place among them."""
    codes, unique = pd.factorize(column, use_na_sentinel=False)
    return codes, ["" if pd.isna(x) else str(x) for x in unique]


def _rows(cells: pd.DataFrame, sheet: Sheet, layout: Layout, dayfirst: bool | None) -> Rows:
    codes, texts = _coded(cells[sheet.date])
    days, moments = parse_dates(texts, dayfirst, lambda j: sheet.place(int((codes == j).argmax())))
    assets, names = np.zeros(len(codes), int), layout.names
    if layout.symbol is not None:
        raw, texts = _coded(cells[layout.symbol])
        tidy, index = pd.factorize(pd.Index([unguarded(x) for x in texts]))
        assets, names = tidy[raw], list(index)
        if "" in names:
            row = int((assets == names.index("")).argmax())
            raise DataError(f"{sheet.place(row)} names no asset")
    count = 1 if layout.symbol is None else len(names)
    (dates, by_day), (times, by_time) = (np.unique(x, return_inverse=True) for x in (days, moments))
    places = by_day[codes] * count + assets
    if len(times) > len(dates) and len(np.unique(exact := by_time[codes] * count + assets)) > len(
        np.unique(places)
    ):
        dates, places = times, exact
    require_cells(len(dates) * len(names), "the table of dates × assets")
    return Rows(pd.DatetimeIndex(dates), names, places, count)


def _arranged(values: np.ndarray, rows: Rows, sheet: Sheet) -> pd.DataFrame:
    dates, names, places, count = rows
    if count == 1 and np.array_equal(places, np.arange(len(dates))):
        return pd.DataFrame(values, dates, names, copy=False)
    source = np.full(len(dates) * count, -1)
    source[places] = np.arange(len(places))
    repeats = np.flatnonzero(source[places] != np.arange(len(places)))
    ours, theirs = values[repeats], values[source[places[repeats]]]
    for row in repeats[((ours != theirs) & ~(np.isnan(ours) & np.isnan(theirs))).any(1)][:1]:
        first, second = sorted([row, source[places[row]]])
        raise DataError(
            f"{sheet.place(first)} and {sheet.place(second)} give different values for "
            f"{label(dates[places[row] // count])}"
            + ". If a column names the assets, call it symbol"
            * (count == 1)
        )
    table = values.T.take(source, 1)
    table[:, source < 0] = np.nan
    return pd.DataFrame(table.T.reshape(len(dates), len(names)), dates, names, copy=False)
