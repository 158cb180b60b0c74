"""Stage 4: which columns of a sheet hold the values, and of which assets.

`find_roles` tries four forms of table in turn:

1. Several fields for each of several assets, in two rows of names or in names such as AAPL.Close.
2. A long table, with a column of symbols.
3. The fields of one asset, which the file's name identifies.
4. A wide table, with one column for each asset.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from torchfsv._utils import DataError, first_few
from torchfsv.data._reading._numbers import is_missing, is_number
from torchfsv.data._reading._options import ReadOptions
from torchfsv.data._reading._sheet import Sheet
from torchfsv.data._reading._words import (
    CLOSES,
    CLOSES_AND_RETURNS,
    DATES,
    FIELDS,
    LABELS,
    RETURNS,
    SYMBOLS,
    AssetField,
    keyword,
    split_field,
)

# Of many columns, only this many at either end could name the assets.
_END_COLUMNS = 30
_PREFERRED_FIELDS = {"prices": CLOSES, "returns": RETURNS, None: CLOSES_AND_RETURNS}


class ColumnRoles(NamedTuple):
    """What a sheet's columns mean. Columns are given by position."""

    value_columns: list[int]
    names: list[str]
    """The asset in each column of values; in a long table, the name of the one such column."""
    symbol_column: int | None = None
    """In a long table, the column of the assets' names."""
    field: str | None = None
    """The name of what was chosen, where each asset has several columns."""

    def restricted_to(self, assets: Sequence[str]) -> "ColumnRoles":
        """Keep only the columns of these assets. The table must not be long."""
        kept = [i for i, name in enumerate(self.names) if name in assets]
        return self._replace(
            value_columns=[self.value_columns[i] for i in kept],
            names=[self.names[i] for i in kept],
        )


def unguarded(name: str) -> str:
    """Tidy a name, and drop the apostrophe that keeps one such as =1+1 text in a spreadsheet."""
    return re.sub(r"^'(?=[-=+@])", "", unicodedata.normalize("NFC", name.strip()))


def find_roles(sheet: Sheet, stem: str, options: ReadOptions) -> ColumnRoles:
    """Interpret the header. `stem` is the file's name, for a table of one asset."""
    columns = [j for j in range(len(sheet.header[-1])) if j != sheet.date_column]
    pairs = _pairs_from_two_rows(sheet, columns) or _pairs_from_names(sheet.header[-1], columns)
    if pairs:
        return _roles_of_pairs(pairs, options)

    names = _row_of_names(sheet)
    # To the left of the dates, a column without a name numbers the rows.
    columns = [j for j in columns if names[j] or j > sheet.date_column]
    text_columns = _text_columns(sheet, columns)
    one_asset = _are_fields([names[j] for j in columns], text_count=len(text_columns))

    symbol_columns = [j for j in columns if keyword(names[j]) in SYMBOLS]
    if not symbol_columns:
        # Beside one asset's fields, a currency is their unit.
        labels = LABELS - {"currency"} if one_asset else LABELS
        symbol_columns = [j for j in text_columns if keyword(names[j]) in labels]
    if symbol_columns:
        fields = {names[j]: j for j in columns if j not in symbol_columns + text_columns}
        return _roles_of_long_table(sheet, symbol_columns, fields, options)
    if one_asset or options.column is not None:
        return _roles_of_one_asset(names, columns, stem, options)
    return ColumnRoles(columns, [unguarded(names[j]) for j in columns])


def _roles_of_pairs(pairs: dict[int, AssetField], options: ReadOptions) -> ColumnRoles:
    field = _choose_field([pair.field for pair in pairs.values()], options)
    columns = [j for j, pair in pairs.items() if pair.field == field]
    return ColumnRoles(columns, [unguarded(pairs[j].asset) for j in columns], field=field)


def _roles_of_long_table(
    sheet: Sheet, symbol_columns: list[int], fields: dict[str, int], options: ReadOptions
) -> ColumnRoles:
    """Take the symbols from the candidate with the most distinct cells."""
    symbol_column = max(symbol_columns, key=lambda j: len({row[j] for row in sheet.sample}))
    field = _choose_field(list(fields), options)
    return ColumnRoles([fields[field]], [field], symbol_column=symbol_column, field=field)


def _roles_of_one_asset(
    names: list[str], columns: list[int], asset: str, options: ReadOptions
) -> ColumnRoles:
    field = _choose_field([names[j] for j in columns], options)
    if names.count(field) > 1:
        raise DataError(f"{names.count(field)} columns are named {field!r}, and none its asset")
    return ColumnRoles([names.index(field)], [asset], field=field)


def _row_of_names(sheet: Sheet) -> list[str]:
    """Return the last header row that names the dates, or else the last of all."""
    titled = [row for row in sheet.header if keyword(row[sheet.date_column]) in DATES]
    return (titled or sheet.header)[-1]


def _text_columns(sheet: Sheet, columns: list[int]) -> list[int]:
    """Return the columns, near either end, whose sampled cells hold text and no number."""
    if len(columns) >= 2 * _END_COLUMNS:
        columns = columns[:_END_COLUMNS] + columns[-_END_COLUMNS:]
    return [j for j in columns if _is_text([row[j] for row in sheet.sample])]


def _is_text(cells: Sequence[str]) -> bool:
    return not any(map(is_number, cells)) and not all(map(is_missing, cells))


def _are_fields(names: list[str], text_count: int) -> bool:
    """Tell whether columns are one asset's fields. `text_count` of them hold no numbers."""
    fields = [word for word in map(keyword, names) if word in FIELDS]
    # LOW and OPEN are tickers too, so a close or a return must be among the fields.
    if not any(field in CLOSES_AND_RETURNS for field in fields):
        return False
    numeric_count = len(names) - text_count
    if len(fields) == 1:
        return numeric_count <= 1
    return len(fields) > 2 or 2 * len(fields) >= numeric_count


def _pairs_from_two_rows(sheet: Sheet, columns: list[int]) -> dict[int, AssetField]:
    """Return each column's asset and field, if one header row names assets and another fields."""
    for field_row in sheet.header:
        if not _is_row_of_fields([field_row[j] for j in columns]):
            continue
        fields = _fill_merged_cells(field_row, columns)
        for asset_row in reversed(sheet.header):
            if asset_row is field_row:
                continue
            assets = _fill_merged_cells(asset_row, columns)
            # Above one asset's fields, a title could pass for its name.
            row_label = keyword(asset_row[sheet.date_column]).removesuffix("s")
            names_assets = row_label in {"", *SYMBOLS} or len(set(assets)) > 1
            if names_assets and _is_crossed(assets, fields):
                return dict(zip(columns, map(AssetField, assets, fields), strict=True))
    return {}


def _pairs_from_names(names: list[str], columns: list[int]) -> dict[int, AssetField]:
    """Return each column's asset and field, if every name is like AAPL.Close."""
    pairs = {}
    for j in columns:
        pair = split_field(names[j])
        if pair is None:
            return {}
        pairs[j] = pair
    readable = any(keyword(pair.field) in CLOSES_AND_RETURNS for pair in pairs.values())
    return pairs if readable else {}


def _is_row_of_fields(cells: list[str]) -> bool:
    words = set(map(keyword, cells)) - {""}
    return words <= FIELDS and not words.isdisjoint(CLOSES_AND_RETURNS)


def _fill_merged_cells(row: list[str], columns: list[int]) -> list[str]:
    """Return the name over each column. A merged cell names the columns to its right too."""
    names = []
    name = ""
    for j in columns:
        name = row[j] or name
        names.append(name)
    return names


def _is_crossed(assets: list[str], fields: list[str]) -> bool:
    """Tell whether every asset has every field once."""
    pairs = set(zip(assets, fields, strict=True))
    return "" not in assets and len(pairs) == len(assets) == len(set(assets)) * len(set(fields))


def _choose_field(fields: list[str], options: ReadOptions) -> str:
    """Return the field that the user named, or else the best for prices or returns."""
    names = list(dict.fromkeys(fields))
    if options.column is not None:
        chosen = _named_field(names, options.column)
    else:
        chosen = _preferred_field(names, options.values)
    if chosen is not None:
        return chosen
    listed = first_few(names, most=9)
    has_prices = any(keyword(name) in CLOSES for name in names)
    if options.column is None and options.values == "returns" and has_prices:
        raise DataError(f"its columns, {listed}, hold prices. Pass values='prices'")
    raise DataError(f"its columns are {listed}. Choose one with column=...")


def _named_field(names: list[str], wanted: str) -> str | None:
    if wanted in names:
        return wanted
    return next((name for name in names if name.lower() == wanted.lower()), None)


def _preferred_field(names: list[str], values: str | None) -> str | None:
    for preferred in _PREFERRED_FIELDS[values]:
        for name in names:
            if keyword(name) == preferred:
                return name
    # A lone column is the one meant, unless its name says that it holds something else.
    if len(names) == 1 and keyword(names[0]) not in FIELDS:
        return names[0]
    return None
