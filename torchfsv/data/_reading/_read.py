"""Reads each file, joins the files, and takes returns."""

import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import DataError, DataWarning, as_list, first_few, warn
from torchfsv.data._reading._file import Part, read_source
from torchfsv.data._reading._join import join
from torchfsv.data._reading._options import ReadOptions, checked_options
from torchfsv.data._reading._sources import find_sources
from torchfsv.data._reading._strays import positive_prices, without_codes
from torchfsv.data._returns import returns_of
from torchfsv.data._screens import warn_of_prices
from torchfsv.data._table import require_finite

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
# Values of which more than this share is negative can only be returns.
_NEGATIVE_SHARE = 0.2


class Reading(NamedTuple):
    """The returns in some files, and what the reader found out about the files."""

    returns: pd.DataFrame
    values: str
    """What the files hold: "prices", "returns" or "levels"."""
    starts: pd.Series
    """The date of each asset's first value, which for prices and levels has no return."""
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
    calendar: str = "auto",
    date_column: str | int | None = None,
    asset_column: str | int | Sequence[str | int] | None = None,
    header: bool | int | Sequence[str] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
) -> pd.DataFrame:
    """Read returns from a file as it was downloaded or saved.

    It reads delimited text, Parquet and xlsx, also inside gzip or zip. docs/files.md has the rules.

    Args:
        path: a file, a directory of files, or a list of either. They are joined by date and asset.
        values: `"prices"`, which become log returns as decimals; `"levels"`, such as yields, which
            become differences; or `"returns"`, which are kept as they are, except that 1% is 0.01.
            It is needed unless the columns or the signs tell.
        column: which column to read where an asset has several. By default it is the adjusted
            close, or else the close. Any column is given by its name, or its position from 0.
        assets: the names to keep, in this order.
        dayfirst: whether 01/02/2024 is in February.
        decimal: the decimal mark, `"."` or `","`.
        encoding: the text's encoding, such as `"cp1251"`.
        sheet: the name of a workbook's sheet.
        calendar: which rows to keep where assets trade on different days, as in `log_returns`.
        date_column: the column of dates.
        asset_column: the column that names the assets of a long table, or several that do so
            together.
        header: the line of the columns' names, counted from 0; or a list of names for all the
            columns; or `False` to name them by their positions.
        missing: a further word or number that marks a missing value, or a list of those.

    Returns:
        A table of dates × assets, oldest first, with NaN where a return is missing. The return
        after a missing price spans the gap.

    Raises:
        DataError: if a file is damaged, or leaves something ambiguous. The message names the line
            at fault, or the option to pass.
        TooLargeError: if a file or the table is beyond the reader's limits.
        OSError: if a file cannot be opened.
        ImportError: if a Parquet file or a workbook needs an extra that is not installed.
        ValueError: if an option has none of its allowed values, or a list is empty.
        TypeError: if an option is of the wrong type.
    """
    options = checked_options(
        values=values,
        column=column,
        assets=assets,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        calendar=calendar,
        date_column=date_column,
        asset_column=asset_column,
        header=header,
        missing=missing,
    )
    return read_tables(path, options).returns


def read_tables(path: Paths, options: ReadOptions, boundary: pd.Timestamp | None = None) -> Reading:
    """Read files as `read_returns` does, and also report what they held.

    No row up to the date `boundary` is merged with a later one.
    """
    parts = _read_parts(path, options)
    table = join(parts)
    if options.assets is not None:
        table = _select_assets(table, options.assets)
    table = table.rename_axis(index="date", columns=None)
    require_finite(table, options.values or "values")

    values = options.values or _values_by_field(parts) or _values_by_sign(table)
    table = positive_prices(table) if values == "prices" else without_codes(table, values)
    missing = np.isnan(table.to_numpy())
    starts = pd.Series(table.index[missing.argmin(0)], table.columns)
    table = _drop_empty_columns(table, missing.all(0))
    if values == "returns" and not (table.to_numpy() <= 0).any():
        warn_of_prices(table)
    returns = returns_of(table, values, options.calendar or "auto", boundary)
    fields = dict.fromkeys(part.field for part in parts if part.field is not None)
    return Reading(returns, values, starts[table.columns], list(fields))


def _read_parts(path: Paths, options: ReadOptions) -> list[Part]:
    """Read every file. A warning that many of them give is given once."""
    parts = []
    sources_by_warning = defaultdict(list)
    for entry in as_list("path", path):
        for source in find_sources(Path(entry)):
            own_parts, messages = read_source(source, options)
            parts += own_parts
            for message in messages:
                sources_by_warning[message].append(source.name)
    for message, sources in sources_by_warning.items():
        warn(f"{first_few(sources, most=2)}: {message}", DataWarning)
    return parts


def _select_assets(table: pd.DataFrame, assets: Sequence[str]) -> pd.DataFrame:
    absent = [asset for asset in assets if asset not in table]
    if absent:
        raise DataError(
            f"there is no asset {first_few(map(repr, absent))}. Leave out assets=... to see all"
        )
    return table[list(assets)]


def _drop_empty_columns(table: pd.DataFrame, empty: np.ndarray) -> pd.DataFrame:
    """Leave out the columns of the mask `empty`, which have no number, with a warning."""
    if empty.all():
        raise DataError("no column holds a number")
    if not empty.any():
        return table
    names = first_few(map(repr, table.columns[empty]), most=20)
    warn(f"these columns hold no number, and are left out: {names}", DataWarning)
    return table.loc[:, ~empty]


def _values_by_field(parts: list[Part]) -> str | None:
    """Return "prices" or "returns", if all the chosen columns say the same."""
    kinds = {part.values for part in parts if part.field is not None}
    return kinds.pop() if len(kinds) == 1 else None


def _values_by_sign(table: pd.DataFrame) -> str:
    """Return "returns", or raise: positive values may be prices, gross returns or rates."""
    values = table.to_numpy()
    if (values < 0).sum() > _NEGATIVE_SHARE * (~np.isnan(values)).sum():
        return "returns"
    raise DataError(
        "nothing says whether these are prices or returns, and most are positive. Pass "
        "values='prices' or values='returns', or for yields values='levels'"
    )
