"""Stage 4: whether a table is long, and which column then names its assets.

A table is long if a column is called a symbol, or if one tells apart the rows that share a date.
"""

import re
from itertools import groupby

import numpy as np
import pandas as pd

from torchfsv._utils import DataError, DataWarning, first_few, warn
from torchfsv.data._reading._columns import are_fields, at_the_ends, choose_field, text_columns
from torchfsv.data._reading._keys import (
    Symbols,
    distinct_pairs,
    has_codes,
    joined,
    key_of,
    other_keys,
    ranks,
)
from torchfsv.data._reading._options import ReadOptions, find_column
from torchfsv.data._reading._sheet import Sheet, first_row
from torchfsv.data._reading._stamps import Stamps
from torchfsv.data._reading._words import (
    ATTRIBUTES,
    CLOSES_AND_RETURNS,
    FIELDS,
    LABELS,
    PERMANENT_IDS,
    SYMBOLS,
    are_known_fields,
    keyword,
)

_IDENTIFIER = re.compile(r"(?=.*\d)[A-Z\d]{4,}", re.ASCII)
# A column without a telling name must make this many times as many rows distinct as dates alone do.
_SMALLEST_GAIN = 1.2
# Of an asset's several listings, one is the main one if it has this share of the rows.
_MAIN_SHARE = 2 / 3


def symbol_candidates(sheet: Sheet, columns: list[int], options: ReadOptions) -> list[int]:
    """Return the columns that may name the assets, by the user's word or by their own names.

    The likeliest comes first. Any columns of permanent identifiers follow.
    """
    if options.asset_column is not None:
        return [_given_column(sheet, wanted) for wanted in options.asset_column]
    words = {j: keyword(sheet.names[j]) for j in at_the_ends(columns)}
    named = [j for j in columns if keyword(sheet.names[j]) in SYMBOLS]
    if not named:
        texts = text_columns(sheet, columns)
        labels = LABELS - _attributes(sheet, columns)
        named = [j for j in texts if words[j] in labels]
    if not named:
        return []
    likeliest = max(named, key=lambda j: len({row[j] for row in sheet.sample}))
    others = [j for j in words if j != likeliest and _may_be_permanent(sheet, j, likeliest)]
    return [likeliest, *others]


def find_symbols(
    sheet: Sheet, columns: list[int], candidates: pd.DataFrame, stamps: Stamps, options: ReadOptions
) -> Symbols | None:
    """Return each row's asset, or `None` if the table is not long.

    `candidates` has the cells of the `symbol_candidates`, in their order.
    """
    keys = [key_of(candidates[j]) for j in candidates]
    moments = ranks(stamps.moments)[stamps.codes]
    if not keys:
        days = ranks(stamps.written.astype("M8[D]"))[stamps.codes]
        keys = _keys_by_structure(sheet, columns, moments, days)
    if not keys:
        return None
    symbols = joined(keys) if options.asset_column else _most_permanent(sheet, keys, moments)
    symbols = symbols._replace(columns=[key.columns[0] for key in keys])
    if "" in symbols.names:
        row = sheet.row_name(first_row(symbols.codes, symbols.names.index("")))
        raise DataError(f"{row} names no asset. Correct it, or choose asset_column=...")
    if distinct_pairs(moments, symbols.codes) < len(moments):
        symbols = _without_further_rows(sheet, columns, symbols, moments, options)
    return symbols


def fields_as_one_asset(symbols: Symbols, asset: str, options: ReadOptions) -> Symbols:
    """Read a long table whose "assets" are Open, Close and so on as the fields of one `asset`."""
    if len(set(map(keyword, symbols.names))) < 2 or not are_known_fields(symbols.names):
        return symbols
    if options.assets is not None and set(options.assets) <= set(symbols.names):
        return symbols
    field = choose_field(symbols.names, options)
    used_rows = np.flatnonzero(symbols.codes == symbols.names.index(field))
    return Symbols(symbols.columns, np.zeros_like(symbols.codes), [asset], used_rows, field)


def warn_of_unused_names(sheet: Sheet, columns: list[int]) -> None:
    """Warn of text that changes once or twice down a table, as would assets that share no date."""
    for column in text_columns(sheet, columns):
        runs = [name for name, _ in groupby(row[column] for row in sheet.sample)]
        if 1 < len(runs) == len(set(runs)) <= len(sheet.sample) / 3 and "" not in runs:
            warn(
                f"the rows are read as one series, though {sheet.names[column]!r} changes from "
                f"{runs[0]!r} to {runs[1]!r}. If it names assets, pass "
                f"asset_column={sheet.names[column]!r}",
                DataWarning,
            )


# Candidates, from the names and the sample.


def _given_column(sheet: Sheet, wanted: str) -> int:
    column = find_column(sheet.names, wanted)
    if column is None or column == sheet.date_column:
        others = (name for j, name in enumerate(sheet.names) if j != sheet.date_column)
        raise DataError(f"asset_column={wanted!r} is none of {first_few(others, most=9)}")
    return column


def _attributes(sheet: Sheet, columns: list[int]) -> set[str]:
    """Return the labels that do not name assets in this table, since it has one asset's fields."""
    if not are_fields(sheet, columns):
        return set()
    has_one_field = sum(keyword(sheet.names[j]) in FIELDS for j in columns) == 1
    return ATTRIBUTES - {"series"} if has_one_field else ATTRIBUTES


def _may_be_permanent(sheet: Sheet, column: int, symbol_column: int) -> bool:
    """Tell whether a column is called an identifier, or has codes of one length, as an ISIN is."""
    word = keyword(sheet.names[column])
    if word in PERMANENT_IDS | SYMBOLS:
        return True
    cells = {row[column] for row in sheet.sample}
    if word in FIELDS or len(cells) > len({row[symbol_column] for row in sheet.sample}):
        return False
    return len(set(map(len, cells))) == 1 and all(map(_IDENTIFIER.fullmatch, cells))


# Choices among the keys, from all the rows.


def _keys_by_structure(
    sheet: Sheet, columns: list[int], moments: np.ndarray, days: np.ndarray
) -> list[Symbols]:
    """Return the columns that best tell apart the rows of a date, with the likeliest first."""
    if days.max() + 1 == len(days):
        return []
    keys = other_keys(sheet, columns)
    counts = [distinct_pairs(moments, key.codes) for key in keys]
    if keys and max(counts) >= _SMALLEST_GAIN * (moments.max() + 1):
        best = [key for key, count in zip(keys, counts, strict=True) if count == max(counts)]
        return sorted(best, key=lambda key: not has_codes(key))
    # Each market may stamp its rows with a time of its own.
    daily = (key for key in keys if has_codes(key) and 2 * len(key.names) <= len(days))
    is_long = len(days) >= _SMALLEST_GAIN * (days.max() + 1)
    return [key for key in daily if is_long and distinct_pairs(days, key.codes) == len(days)]


def _most_permanent(sheet: Sheet, keys: list[Symbols], moments: np.ndarray) -> Symbols:
    """Return the first key, unless its names change or are reused where another's are not."""
    ticker, *others = keys
    for key in others:
        pairs = distinct_pairs(key.codes, ticker.codes)
        if "" in key.names or pairs == len(key.names) == len(ticker.names):
            continue
        if distinct_pairs(moments, key.codes) < distinct_pairs(moments, ticker.codes):
            continue
        name = sheet.names[key.columns[0]]
        ticker_name = sheet.names[ticker.columns[0]]
        if keyword(ticker_name) in PERMANENT_IDS:
            break
        # Each ticker belongs to one identifier, and some identifier has had two.
        joins_tickers = pairs == len(ticker.names) and len(key.names) > 1
        if keyword(name) in PERMANENT_IDS or joins_tickers or "" in ticker.names:
            warn(
                f"the assets are named by {name!r}, since {ticker_name!r} does not stay with an "
                f"asset. To use that all the same, pass asset_column={ticker_name!r}",
                DataWarning,
            )
            return key
    return ticker


def _without_further_rows(
    sheet: Sheet, columns: list[int], symbols: Symbols, moments: np.ndarray, options: ReadOptions
) -> Symbols:
    """Choose among an asset's rows of one date, if a column tells them apart.

    That column names either fields, or listings of which one is much the commonest.
    """
    slots = ranks(moments * len(symbols.names) + symbols.codes)
    keys = other_keys(sheet, [j for j in columns if j not in symbols.columns])
    key = max(keys, key=lambda key: distinct_pairs(slots, key.codes), default=None)
    if key is None or not has_codes(key) or distinct_pairs(slots, key.codes) == slots.max() + 1:
        return symbols  # the rows must then agree
    all_columns = symbols.columns + key.columns

    if options.column in key.names or any(keyword(x) in CLOSES_AND_RETURNS for x in key.names):
        field = choose_field(key.names, options)
        used_rows = np.flatnonzero(key.codes == key.names.index(field))
        return symbols._replace(columns=all_columns, used_rows=used_rows, field=field)

    titles = [sheet.names[j] for j in all_columns]
    remedy = f"To read each as an asset, pass asset_column={titles}"
    is_shared = np.bincount(slots)[slots] > 1
    listings = joined([symbols, key]).codes
    is_main = (
        np.bincount(listings)[listings] > _MAIN_SHARE * np.bincount(symbols.codes)[symbols.codes]
    )
    has_main = np.bincount(slots, is_main)[slots] > 0
    undecided = np.flatnonzero(is_shared & ~has_main)
    if len(undecided):
        row = undecided[0]
        raise DataError(
            f"{symbols.names[symbols.codes[row]]!r} has several rows for the date of "
            f"{sheet.row_name(row)}, which differ in {titles[-1]!r}. {remedy}"
        )
    left_out = np.flatnonzero(is_shared & ~is_main)
    if not len(left_out):
        return symbols
    warn(
        f"where an asset has several rows for a date, that of its usual {titles[-1]!r} is read. "
        f"This leaves out {first_few(map(sheet.row_name, left_out.tolist()))}. {remedy}",
        DataWarning,
    )
    return symbols._replace(columns=all_columns, used_rows=np.flatnonzero(~is_shared | is_main))
