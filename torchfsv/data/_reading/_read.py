"""Runs the reader's stages on each file, joins the files, and takes returns."""

import csv
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import DataError, DataWarning, TooLargeError, as_list, first_few, warn
from torchfsv.data._labels import label
from torchfsv.data._reading._binary import excel_sheet, parquet_sheet
from torchfsv.data._reading._columns import find_roles
from torchfsv.data._reading._encoding import as_utf8
from torchfsv.data._reading._options import ReadOptions, checked_options
from torchfsv.data._reading._sheet import Sheet, require_cells
from torchfsv.data._reading._sources import Source, find_sources
from torchfsv.data._reading._text import text_sheet
from torchfsv.data._reading._values import read_values
from torchfsv.data._reading._words import CLOSES, RETURNS, keyword
from torchfsv.data._returns import log_changes
from torchfsv.data._screens import warn_of_prices
from torchfsv.data._table import first_cell, require_finite

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
# Kenneth French's library marks a missing return so.
_MISSING_RETURNS = (-99.99, -999)
# Values of which more than this share is negative can only be returns.
_NEGATIVE_SHARE = 0.2


class Reading(NamedTuple):
    """The returns in some files, and what the reader found out about the files."""

    returns: pd.DataFrame
    values: str
    """What the files hold: "prices" or "returns"."""
    first: pd.Timestamp
    """The files' first date, which for prices has no return."""
    fields: list[str]
    """The columns that were chosen, where an asset has several."""


class _FileTable(NamedTuple):
    """The values in one file."""

    table: pd.DataFrame
    field: str | None
    """The column that was chosen, where an asset has several."""


def read_returns(
    path: Paths,
    values: str | None = None,
    *,
    column: str | None = None,
    assets: Sequence[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read returns from a file as it was downloaded or saved.

    It reads delimited text, Parquet and xlsx, also inside gzip or zip. docs/input.md has the rules.

    Args:
        path: a file, a directory of files, or a list of either. Their assets are joined by date.
        values: `"prices"`, which become log returns as decimals; or `"returns"`, which are kept as
            they are, except that 1% is 0.01. It is needed unless the columns' names or the signs
            tell.
        column: which column to read where an asset has several. By default it is the adjusted
            close, or else the close.
        assets: the names to keep, in this order.
        dayfirst: whether 01/02/2024 is in February.
        decimal: the decimal mark, `"."` or `","`.
        encoding: the text's encoding, such as `"cp1251"`.
        sheet: the name of a workbook's sheet.

    Returns:
        A table of dates × assets, oldest first, with NaN where a return is missing.

    Raises:
        DataError: if a file is damaged, or leaves something ambiguous. The message names the line
            at fault, or the option to pass.
        TooLargeError: if a file or the table is beyond the reader's limits.
        OSError: if a file cannot be opened.
        ImportError: if a Parquet file or a workbook needs an extra that is not installed.
        ValueError: if an option has none of its allowed values, or a list is empty.
        TypeError: if `dayfirst` is not a bool.
    """
    options = ReadOptions(
        values=values,
        column=column,
        assets=assets,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    return read_tables(path, options).returns


def read_tables(path: Paths, options: ReadOptions) -> Reading:
    """Read files as `read_returns` does, and also report what they held."""
    options = checked_options(options)
    files = [
        _read_source(source, options)
        for entry in as_list("path", path)
        for source in find_sources(Path(entry))
    ]
    fields = [file.field for file in files if file.field is not None]

    table = _join([file.table for file in files])
    if options.assets is not None:
        table = _select_assets(table, options.assets)
    table = _drop_empty_columns(table)
    if "" in table:
        raise DataError("a column has values but no name")

    values = options.values or _values_by_field(fields) or _values_by_sign(table)
    table = table.rename_axis(index="date", columns=None)
    require_finite(table, values)
    returns = log_changes(table) if values == "prices" else _screen_returns(table)
    return Reading(returns, values, first=table.index[0], fields=list(dict.fromkeys(fields)))


def _read_source(source: Source, options: ReadOptions) -> _FileTable:
    """Read one file's values. Any error about its contents starts with the file's name."""
    try:
        sheet = _open_sheet(source, options)
        roles = find_roles(sheet, source.stem, options)
        if options.assets is not None and roles.symbol_column is None:
            roles = roles.restricted_to(options.assets)
        repeated = _first_repeat(pd.Index(roles.names))
        if repeated is not None:
            raise DataError(f"two columns are named {repeated!r}")
        values = options.values or _values_by_field([roles.field or ""])
        table = read_values(sheet, roles, options, prices=values == "prices")
        return _FileTable(table, roles.field)
    except (csv.Error, pd.errors.ParserError) as error:
        raise DataError(f"{source.name}: it is not a table: {error}") from None
    except (DataError, TooLargeError) as error:
        raise type(error)(f"{source.name}: {error}") from None


def _open_sheet(source: Source, options: ReadOptions) -> Sheet:
    if source.kind == "text":
        return text_sheet(as_utf8(source, options.encoding))
    if source.kind == "xlsx":
        return excel_sheet(source.content, options.sheet)
    return parquet_sheet(source.content)


def _first_repeat(names: pd.Index) -> str | None:
    """Return the first name that occurs twice. Blank names may repeat."""
    return next((name for name in names[names.duplicated()] if name), None)


def _join(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Put the files' assets side by side, on the union of their dates."""
    if len(tables) == 1:
        return tables[0]
    names = pd.Index([name for table in tables for name in table.columns])
    repeated = _first_repeat(names)
    if repeated is not None:
        raise DataError(f"two files hold {repeated!r}. Pass one of them, or rename it")
    first, *others = (table.index for table in tables)
    dates = first.append(others).unique().sort_values()
    require_cells(len(dates) * len(names), "the table of all files")
    return pd.concat([table.reindex(dates) for table in tables], axis=1)


def _select_assets(table: pd.DataFrame, assets: Sequence[str]) -> pd.DataFrame:
    absent = [asset for asset in assets if asset not in table]
    if absent:
        raise DataError(f"there is no asset {first_few(map(repr, absent))}")
    return table[list(assets)]


def _drop_empty_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out the columns without a number, and warn of those that have a name."""
    empty = np.isnan(table.to_numpy()).all(0)
    if empty.all():
        raise DataError("no column holds a number")
    if not empty.any():
        return table
    names = [repr(name) for name in table.columns[empty] if name]
    if names:
        warn(
            f"these columns hold no number, and are left out: {first_few(names, most=20)}",
            DataWarning,
        )
    return table.loc[:, ~empty]


def _values_by_field(fields: list[str]) -> str | None:
    """Return "prices" or "returns", if the names of all the chosen columns say the same."""
    if not fields:
        return None
    if all(keyword(field) in CLOSES for field in fields):
        return "prices"
    if all(keyword(field) in RETURNS for field in fields):
        return "returns"
    return None


def _values_by_sign(table: pd.DataFrame) -> str:
    """Return "returns", or raise: positive values may be prices, gross returns or rates."""
    values = table.to_numpy()
    if (values < 0).sum() > _NEGATIVE_SHARE * (~np.isnan(values)).sum():
        return "returns"
    raise DataError(
        "nothing says whether these are prices or returns, and most are positive. Pass "
        "values='prices' or values='returns'"
    )


def _screen_returns(table: pd.DataFrame) -> pd.DataFrame:
    """Return a copy with NaN for the codes of missing returns. Warn if it looks like prices."""
    coded = np.isin(table.to_numpy(), _MISSING_RETURNS)
    if coded.any():
        row, column = first_cell(coded)
        warn(
            f"{coded.sum():,} returns of -99.99 or -999 are read as missing, the first for "
            f"{label(table.columns[column])} on {label(table.index[row])}",
            DataWarning,
        )
        table = table.mask(coded)
    if not (table.to_numpy() <= 0).any():
        warn_of_prices(table)
    return table.copy()
