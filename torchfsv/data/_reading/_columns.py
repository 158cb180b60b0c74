"""Stage 5: which columns of a sheet hold the values, and of which assets, as their names tell.

A long table has one column of values. For any other, `find_roles` tries three forms in turn:

1. Several fields for each of several assets, in two rows of names or in names such as AAPL.Close.
2. The fields of one asset, which the file's name identifies.
3. A wide table, with one column for each asset.

What the names leave open, `_unnamed_fields` settles once the numbers are read.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import permutations, takewhile
from typing import NamedTuple

from torchfsv._utils import DataError, first_few
from torchfsv.data._reading._numbers import is_missing, is_number
from torchfsv.data._reading._options import ReadOptions, find_column
from torchfsv.data._reading._sheet import Sheet
from torchfsv.data._reading._stamps import Block
from torchfsv.data._reading._words import (
    CLOSES,
    CLOSES_AND_RETURNS,
    DATES,
    DESCRIPTIONS,
    FIELDS,
    RETURNS,
    SYMBOLS,
    AssetField,
    are_known_fields,
    halves,
    is_flag,
    keyword,
    split_field,
    unguarded,
)

# Of many columns, only this many at either end could name the assets.
_END_COLUMNS = 30
# Assets and fields are crossed within this many rows above the data.
_CROSSED_ROWS = 3
_PREFERRED_FIELDS = {
    "prices": CLOSES,
    "levels": CLOSES,
    "returns": RETURNS,
    None: CLOSES_AND_RETURNS,
}

Pairs = dict[int, AssetField]
"""The asset and the field in each column."""


class ColumnRoles(NamedTuple):
    """What a sheet's columns mean. Columns are given by position."""

    value_columns: list[int]
    names: list[str]
    """The asset in each column of values. In a long table it is not used."""
    field: str | None = None
    """The name of what was chosen, where each asset has several columns."""
    of_one_asset: bool = False
    """Whether the columns are known to be one asset's. Without a `field`, one is yet to choose."""

    def keeping(self, positions: Sequence[int]) -> "ColumnRoles":
        """Keep only these of the value columns."""
        return self._replace(
            value_columns=[self.value_columns[i] for i in positions],
            names=[self.names[i] for i in positions],
        )

    def restricted_to(self, assets: Sequence[str]) -> "ColumnRoles":
        """Keep only the columns of these assets. The table must not be long."""
        wanted = set(assets)
        return self.keeping([i for i, name in enumerate(self.names) if name in wanted])


def find_roles(sheet: Sheet, columns: list[int], asset: str, options: ReadOptions) -> ColumnRoles:
    """Interpret the header of a table that is not long. `asset` names a table of only one."""
    pairs = _named_pairs(sheet, columns, options)
    if pairs:
        return roles_of_pairs(pairs, choose_field([x.field for x in pairs.values()], options))
    names = sheet.names
    if not sheet.has_names and (options.header is None or len(columns) == 1):
        return roles_of_one_asset(sheet, columns, asset, options)
    # To the left of the dates, a column without a name numbers the rows.
    columns = [j for j in columns if names[j] or j > sheet.date_column]
    wanted = set(options.assets or ())
    are_assets = asset not in wanted and not wanted.isdisjoint(names)
    if options.column is not None or (are_fields(sheet, columns) and not are_assets):
        return roles_of_one_asset(sheet, columns, asset, options)
    return ColumnRoles(columns, [unguarded(names[j]) for j in columns])


def roles_of_blocks(sheet: Sheet, blocks: list[Block], options: ReadOptions) -> list[ColumnRoles]:
    """Interpret tables that stand side by side. One that holds fields has its asset above it."""
    uses = Counter(sheet.names)
    titles = _block_titles(sheet, blocks)
    all_roles = []
    for block, title in zip(blocks, titles, strict=True):
        columns = [j for j in block.columns if sheet.names[j] or sheet.sampled(j)]
        names = [sheet.names[j] for j in columns]
        if all(name and uses[name] == 1 for name in names):
            all_roles.append(find_roles(sheet, columns, title, options))
        else:
            all_roles.append(roles_of_one_asset(sheet, columns, title, options))
    return all_roles


def roles_of_one_asset(
    sheet: Sheet, columns: list[int], asset: str, options: ReadOptions
) -> ColumnRoles:
    """Choose among an asset's fields, or those of a long table, or else leave the choice open."""
    texts = text_columns(sheet, columns)
    numeric = [j for j in columns if j not in texts]
    columns = [j for j in numeric if sheet.names[j] or j > sheet.date_column] or columns
    if options.column is None:
        columns = [j for j in columns if not is_flag(sheet.names[j])] or columns
    names = [sheet.names[j] for j in columns]
    if options.column is not None and options.column not in names:  # it may be a position
        position = find_column(sheet.names, options.column)
        if position in columns:
            return ColumnRoles([position], [asset], sheet.names[position], of_one_asset=True)
    is_open = options.column is None and (options.values != "returns" or not sheet.has_names)
    if is_open and _preferred_field(list(dict.fromkeys(names)), options.values) is None:
        return ColumnRoles(columns, [asset] * len(columns), of_one_asset=True)
    field = choose_field(names, options)
    if names.count(field) > 1:
        raise DataError(
            f"{names.count(field)} columns are named {field!r}, and none its asset. Name each "
            f"column with header=..., or read the first with column={columns[names.index(field)]}"
        )
    return ColumnRoles([columns[names.index(field)]], [asset], field, of_one_asset=True)


def roles_of_pairs(pairs: Pairs, field: str) -> ColumnRoles:
    """Return the roles that read one field of each asset."""
    columns = [j for j, pair in pairs.items() if pair.field == field]
    return ColumnRoles(columns, [unguarded(pairs[j].asset) for j in columns], field)


def at_the_ends(columns: list[int]) -> list[int]:
    """Return the columns that are near enough to either end to name the assets."""
    if len(columns) < 2 * _END_COLUMNS:
        return columns
    return columns[:_END_COLUMNS] + columns[-_END_COLUMNS:]


def text_columns(sheet: Sheet, columns: list[int]) -> list[int]:
    """Return the columns, near either end, whose sampled cells hold text and no number."""
    return [j for j in at_the_ends(columns) if _is_text([row[j] for row in sheet.sample])]


def _is_text(cells: Sequence[str]) -> bool:
    return not any(map(is_number, cells)) and not all(map(is_missing, cells))


def are_fields(sheet: Sheet, columns: list[int]) -> bool:
    """Tell whether the names of columns show them to be one asset's fields."""
    fields = [word for word in (keyword(sheet.names[j]) for j in columns) if word in FIELDS]
    # LOW and OPEN are tickers too, so a close or a return must be among the fields.
    if not any(field in CLOSES_AND_RETURNS for field in fields):
        return False
    numeric_count = len(columns) - len(text_columns(sheet, columns))
    if len(fields) == 1:
        return numeric_count <= 1
    is_likely = "close" in fields or numeric_count <= _END_COLUMNS
    return (len(fields) > 2 and is_likely) or 2 * len(fields) >= numeric_count


def _block_titles(sheet: Sheet, blocks: list[Block]) -> list[str]:
    """Return the name above each block, from the first row that has a different one for each."""
    for row in sheet.header:
        cells = ([row[j] for j in (block.date_column, *block.columns)] for block in blocks)
        titles = [next(filter(_could_be_title, above), "") for above in cells]
        if "" not in titles and len(set(titles)) == len(titles):
            return [unguarded(title) for title in titles]
    return ["" if sheet.has_names else str(block.date_column + 1) for block in blocks]


def _could_be_title(cell: str) -> bool:
    return bool(cell) and keyword(cell) not in DATES | SYMBOLS | DESCRIPTIONS | {"name"}


# Several fields for each of several assets.


def crossings(sheet: Sheet, columns: list[int]) -> Iterator[Pairs]:
    """Yield each way to read the header as every asset having every field, whatever their names."""
    rows = sheet.header[-_CROSSED_ROWS:]
    for field_row, asset_row in permutations(reversed(rows), 2):
        assets = _fill_merged_cells(asset_row, columns)
        # Above one asset's fields, a title could pass for its name.
        row_label = keyword(asset_row[sheet.date_column]).removesuffix("s")
        if row_label in {"", *SYMBOLS} or len(set(assets)) > 1:
            yield from _crossed(columns, assets, _fill_merged_cells(field_row, columns))
    cuts = list(takewhile(bool, (halves(sheet.names[j]) for j in columns)))
    if not 0 < len(cuts) == len(columns):
        return
    for place in (-1, 0):
        lefts, rights = zip(*(parts[place] for parts in cuts), strict=True)
        if len(set(lefts)) > 1 and len(set(rights)) > 1:
            yield from _crossed(columns, lefts, rights)
            yield from _crossed(columns, rights, lefts)


def _named_pairs(sheet: Sheet, columns: list[int], options: ReadOptions) -> Pairs:
    """Return each column's asset and field, if known names or the user's tell which is which."""
    for pairs in crossings(sheet, columns):
        fields = {pair.field for pair in pairs.values()}
        if options.column in fields or are_known_fields(fields):
            return pairs
    return _pairs_from_names(sheet.names, columns)


def _pairs_from_names(names: list[str], columns: list[int]) -> Pairs:
    """Return each column's asset and field, if every name is like AAPL.Close."""
    pairs = {}
    for j in columns:
        pair = split_field(names[j])
        if pair is None:
            return {}
        pairs[j] = pair
    readable = any(keyword(pair.field) in CLOSES_AND_RETURNS for pair in pairs.values())
    return pairs if readable else {}


def _fill_merged_cells(row: list[str], columns: list[int]) -> list[str]:
    """Return the name over each column. A merged cell names the columns to its right too."""
    names = []
    name = ""
    for j in columns:
        name = row[j] or name
        names.append(name)
    return names


def _crossed(columns: list[int], assets: Sequence[str], fields: Sequence[str]) -> Iterator[Pairs]:
    """Yield the columns' pairs, if every asset has every field once."""
    pairs = list(map(AssetField, assets, fields))
    is_crossed = len(set(pairs)) == len(pairs) == len(set(assets)) * len(set(fields))
    if is_crossed and "" not in assets:
        yield dict(zip(columns, pairs, strict=True))


# The choice of a field.


def choose_field(fields: list[str], options: ReadOptions) -> str:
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
    returns = [name for name in names if keyword(name).endswith(("ret", "return"))]
    if values == "returns" and len(returns) == 1:
        return returns[0]
    # A lone column is the one meant, unless its name says that it holds something else.
    if len(names) == 1 and keyword(names[0]) not in FIELDS:
        return names[0]
    return None
