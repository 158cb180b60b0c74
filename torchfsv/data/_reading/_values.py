"""From a sheet and its layout to numbers by moment and asset."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfsv._errors import DataError
from torchfsv.data._reading._dates import parse_dates
from torchfsv.data._reading._layout import Layout, unguarded
from torchfsv.data._reading._numbers import decimal_marks, is_number, number
from torchfsv.data._reading._sheet import Sheet
from torchfsv.data._reading._sources import require_cells
from torchfsv.data._table import label


class Options(NamedTuple):
    """Those of `read_returns`."""

    values: str | None
    column: str | None
    assets: Sequence[str] | None
    dayfirst: bool | None
    decimal: str | None
    encoding: str | None
    sheet: str | None


def table_of(sheet: Sheet, layout: Layout, options: Options, prices: bool) -> pd.DataFrame:
    """Oldest first. Times are dropped, unless an asset has several rows on a day."""
    texts = [sheet.date, *([] if layout.symbol is None else [layout.symbol])]
    marks, doubt = decimal_marks(row[j] for row in sheet.sample for j in layout.columns)
    settled = options.decimal or (marks if len(marks) == 1 else None)
    cells = sheet.read(texts, layout.columns, settled)
    if settled is None:
        written = (
            cells[j].dropna().unique() for j in layout.columns if cells[j].dtype.kind not in "fiu"
        )
        marks, doubt = decimal_marks(str(x) for column in written for x in column)
        marks = "." if not doubt and len(marks) > 1 else marks
        marks = sheet.marks if doubt and "," not in doubt else marks
    days, moments = parse_dates(cells[sheet.date], options.dayfirst, sheet.place)
    symbols = None if layout.symbol is None else cells[layout.symbol]
    first, *other = (
        _arranged(_numbers(cells, layout, mark, sheet), days, moments, symbols, layout, sheet)
        for mark in settled or marks
    )
    # Prices that are all a thousand times larger have the same returns.
    if other and not (prices and _proportional(first, other[0])):
        raise DataError(
            f"no cell tells the decimal mark from the thousands': {doubt.strip()!r} is "
            f"{number(doubt, '.'):g} with decimal='.', and {number(doubt, ','):g} with "
            "decimal=','. Pass one"
        )
    return first


def _proportional(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    ratio = first / second
    return not (ratio.max() > 1.001 * ratio.min()).any()


def _numbers(cells: pd.DataFrame, layout: Layout, mark: str, sheet: Sheet) -> np.ndarray:
    result = np.empty((len(layout.columns), len(cells)))
    for row, j, name in zip(result, layout.columns, layout.names, strict=True):
        if (column := cells[j]).dtype.kind in "fiu":
            row[:] = column.to_numpy(float, na_value=np.nan)
            continue
        codes, unique = pd.factorize(column.astype("string").fillna(""))
        values = [number(text, mark) for text in unique]
        if None in values and layout.field is None and not any(map(is_number, unique)):
            values = [math.nan] * len(unique)  # a column of remarks
        if None in values:
            wrong = values.index(None)
            other = number(unique[wrong], ".,".replace(mark, "")) is not None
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


def _arranged(
    values: np.ndarray,
    days: np.ndarray,
    moments: np.ndarray,
    symbols: pd.Series | None,
    layout: Layout,
    sheet: Sheet,
) -> pd.DataFrame:
    codes, names = np.zeros(len(values), int), layout.names
    if symbols is not None:
        raw, unique = pd.factorize(symbols.fillna(""))
        tidy, index = pd.factorize(pd.Index([unguarded(x) for x in unique]))
        codes, names = tidy[raw], list(index)
        if "" in names:
            raise DataError(
                f"{sheet.place(int((codes == names.index('')).argmax()))} names no asset"
            )
    keys = pd.DataFrame({"asset": codes, "moment": moments, "day": days})
    repeats = keys.duplicated(["asset", "moment"]).to_numpy()
    if repeats.any():
        firsts = (
            keys.reset_index().groupby(["asset", "moment"])["index"].transform("first").to_numpy()
        )
        same = (values == values[firsts]) | (np.isnan(values) & np.isnan(values[firsts]))
        for row in np.flatnonzero(~same.all(1))[:1]:
            raise DataError(
                f"{sheet.place(firsts[row])} and {sheet.place(row)} give different values for "
                f"{label(pd.Timestamp(days[row]))}"
                + ". If a column names the assets, call it symbol"
                * (symbols is None)
            )
        keys, values = keys[~repeats], values[~repeats]
    when = keys["moment" if keys.duplicated(["asset", "day"]).any() else "day"]
    if symbols is None:
        return pd.DataFrame(values, pd.DatetimeIndex(when), names, copy=False).sort_index()
    rows, dates = pd.factorize(when, sort=True)
    require_cells(len(dates) * len(names), "the table of dates × assets")
    wide = np.full((len(dates), len(names)), np.nan)
    wide[rows, keys["asset"]] = values[:, 0]
    return pd.DataFrame(wide, dates, names)
