"""`read_returns`"""

import csv
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import (
    DataError,
    DataWarning,
    TooLargeError,
    as_list,
    first_few,
    flag,
    one_of,
    warn,
)
from torchfsv.data._reading._binary import excel_sheet, parquet_sheet
from torchfsv.data._reading._layout import find_layout
from torchfsv.data._reading._sheet import text_sheet
from torchfsv.data._reading._sources import Source, as_utf8, require_cells, sources
from torchfsv.data._reading._values import ReadOptions, table_of
from torchfsv.data._reading._words import CLOSES, RETURNS, word
from torchfsv.data._returns import log_changes
from torchfsv.data._screens import warn_of_prices
from torchfsv.data._table import label, require_finite

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
# Kenneth French's library marks a missing return so.
_MISSING_RETURNS = (-99.99, -999)


class Reading(NamedTuple):
    returns: pd.DataFrame
    values: str
    """What the files hold: "prices" or "returns"."""
    first: pd.Timestamp
    """Their first date, which for prices has no return."""
    fields: list[str]
    """The columns that were chosen, where an asset has several."""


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
    """Returns from a file as it was downloaded or saved: dates × assets, oldest first.

    It reads delimited text, Parquet and xlsx, also inside gzip or zip. Whatever a file leaves
    ambiguous is a `DataError` that names the option to pass. docs/input.md has the rules.

    Args:
        path: a file, a directory of files, or a list of either. Their assets are joined by date.
        values: `"prices"`, which become log returns as decimals; or `"returns"`, which are kept as
            they are, but that 1% is 0.01. It is needed unless the columns' names or the signs tell.
        column: which to read where an asset has several. By default the adjusted close, or else
            the close.
        assets: the names to keep, in this order.
        dayfirst: whether 01/02/2024 is in February.
        decimal: `"."` or `","`.
        encoding: of the text, such as `"cp1251"`.
        sheet: of a workbook.
    """
    return read_tables(
        path, ReadOptions(values, column, assets, dayfirst, decimal, encoding, sheet)
    ).returns


def read_tables(path: Paths, options: ReadOptions) -> Reading:
    options = _checked(options)
    parts = [_part(source, options) for x in as_list("path", path) for source in sources(Path(x))]
    table, fields = _joined([x for x, _ in parts]), [x for _, x in parts if x is not None]
    if options.assets is not None:
        if absent := [x for x in options.assets if x not in table]:
            raise DataError(f"there is no asset {first_few(map(repr, absent))}")
        table = table[list(options.assets)]
    empty = np.isnan(table.to_numpy()).all(0)
    if empty.all():
        raise DataError("no column holds a number")
    if empty.any():
        if named := [repr(x) for x in table.columns[empty] if x]:
            warn(
                f"these columns hold no number, and are left out: {first_few(named, 20)}",
                DataWarning,
            )
        table = table.loc[:, ~empty]
    if "" in table:
        raise DataError("a column has values but no name")
    values = options.values or _by_name(fields) or _by_sign(table)
    table = table.rename_axis(index="date", columns=None)
    require_finite(table, values)
    returns = log_changes(table) if values == "prices" else _as_returns(table)
    return Reading(returns, values, table.index[0], list(dict.fromkeys(fields)))


def _checked(options: ReadOptions) -> ReadOptions:
    for name, choices in {"values": ("prices", "returns"), "decimal": (".", ",")}.items():
        if getattr(options, name) is not None:
            one_of(name, getattr(options, name), choices)
    if options.dayfirst is not None:
        flag("dayfirst", options.dayfirst)
    if options.assets is None:
        return options
    return options._replace(assets=list(dict.fromkeys(as_list("assets", options.assets))))


def _part(source: Source, options: ReadOptions) -> tuple[pd.DataFrame, str | None]:
    try:
        if source.kind == "text":
            sheet = text_sheet(as_utf8(source, options.encoding))
        elif source.kind == "xlsx":
            sheet = excel_sheet(source.content, options.sheet)
        else:
            sheet = parquet_sheet(source.content)
        layout = find_layout(sheet, source.stem, options.values, options.column)
        if options.assets is not None and layout.symbol is None:
            kept = [(j, x) for j, x in zip(*layout[:2], strict=True) if x in options.assets]
            layout = layout._replace(columns=[j for j, _ in kept], names=[x for _, x in kept])
        for name in (x for x in pd.Index(layout.names)[pd.Index(layout.names).duplicated()] if x):
            raise DataError(f"two columns are named {name!r}")
        prices = (options.values or _by_name([layout.field or ""])) == "prices"
        return table_of(sheet, layout, options, prices), layout.field
    except (csv.Error, pd.errors.ParserError) as error:
        raise DataError(f"{source.name}: it is not a table: {error}") from None
    except (DataError, TooLargeError) as error:
        raise type(error)(f"{source.name}: {error}") from None


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    if len(tables) == 1:
        return tables[0]
    names = pd.Index([x for table in tables for x in table.columns])
    for name in (x for x in names[names.duplicated()] if x):
        raise DataError(f"two files hold {name!r}. Pass one of them, or rename it")
    dates = tables[0].index.append([x.index for x in tables[1:]]).unique().sort_values()
    require_cells(len(dates) * len(names), "the table of all files")
    return pd.concat([x.reindex(dates) for x in tables], axis=1)


def _by_name(fields: list[str]) -> str | None:
    for values, words in {"prices": CLOSES, "returns": RETURNS}.items():
        if fields and all(word(x) in words for x in fields):
            return values
    return None


def _by_sign(table: pd.DataFrame) -> str:
    """Positive values may be prices, gross returns or rates, so only returns can be told."""
    x = table.to_numpy()
    if (x < 0).sum() > 0.2 * (~np.isnan(x)).sum():
        return "returns"
    raise DataError(
        "nothing says whether these are prices or returns, and most are positive. Pass "
        "values='prices' or values='returns'"
    )


def _as_returns(table: pd.DataFrame) -> pd.DataFrame:
    coded = np.isin(table.to_numpy(), _MISSING_RETURNS)
    if coded.any():
        row, column = np.argwhere(coded)[0]
        warn(
            f"{coded.sum():,} returns of -99.99 or -999 are read as missing, the first for "
            f"{label(table.columns[column])} on {label(table.index[row])}",
            DataWarning,
        )
        table = table.mask(coded)
    if not (table.to_numpy() <= 0).any():
        warn_of_prices(table)
    return table.copy()
