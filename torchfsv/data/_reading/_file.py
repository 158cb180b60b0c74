"""Runs the stages that see one file: from its bytes to its values by date and asset."""

import csv
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import (
    DataError,
    DataWarning,
    TooLargeError,
    collecting_warnings,
    first_few,
    warn,
)
from torchfsv.data._reading._behaviour import RECENT_ROWS
from torchfsv.data._reading._binary import excel_sheet, parquet_sheet
from torchfsv.data._reading._columns import (
    ColumnRoles,
    find_roles,
    roles_of_blocks,
    roles_of_one_asset,
)
from torchfsv.data._reading._encoding import as_utf8
from torchfsv.data._reading._numbers import is_blank
from torchfsv.data._reading._options import ReadOptions
from torchfsv.data._reading._placement import Placement, arrange, place_rows
from torchfsv.data._reading._sheet import Sheet, factorize, first_row
from torchfsv.data._reading._sources import Source
from torchfsv.data._reading._stamps import Block, find_blocks, parse_stamps
from torchfsv.data._reading._symbols import (
    fields_as_one_asset,
    find_symbols,
    symbol_candidates,
    warn_of_unused_names,
)
from torchfsv.data._reading._text import text_sheet
from torchfsv.data._reading._unnamed_fields import settle_roles
from torchfsv.data._reading._values import Parsings, parse_values
from torchfsv.data._reading._words import CLOSES, RETURNS, keyword


class Part(NamedTuple):
    """The values in one file, or in one of the tables that stand side by side in it."""

    table: pd.DataFrame
    """Dates × assets, oldest first."""
    source: str
    field: str | None
    """The column that was chosen, where an asset has several."""
    values: str | None
    """What that column shows the values to be: "prices" or "returns"."""
    named_by_file: bool
    utc_times: np.ndarray
    midnights: np.ndarray
    """These two are as in `Placement`."""


def read_source(source: Source, options: ReadOptions) -> tuple[list[Part], list[str]]:
    """Read one file, and return its parts and its warnings. Any error starts with its name."""
    try:
        text = as_utf8(source, options.encoding) if source.kind == "text" else b""
        with collecting_warnings() as notices:
            if source.kind == "text":
                sheet = text_sheet(text, options)
            else:
                open_sheet = excel_sheet if source.kind == "xlsx" else parquet_sheet
                sheet = open_sheet(source.content, options)
            reader = _SheetReader(sheet, source, options)
            blocks = find_blocks(sheet, options)
            parts = reader.side_by_side(blocks) if len(blocks) > 1 else [reader.whole(blocks[0])]
    except (csv.Error, pd.errors.ParserError) as error:
        raise DataError(f"{source.name}: it is not a table: {error}") from None
    except (DataError, TooLargeError) as error:
        raise type(error)(f"{source.name}: {error}") from None
    return parts, list(dict.fromkeys(message for message, _ in notices))


class _SheetReader:
    """Turns the blocks of a sheet into parts."""

    def __init__(self, sheet: Sheet, source: Source, options: ReadOptions) -> None:
        self._sheet = sheet
        self._source = source
        self._options = options
        self._calendar = options.calendar or "auto"

    def whole(self, block: Block) -> Part:
        """Read a sheet that has one column of dates."""
        sheet = self._sheet
        options = self._options
        asset = self._source.stem
        candidates = symbol_candidates(sheet, block.columns, options)
        texts = sheet.read_texts([*block.stamp_columns, *candidates])
        stamps = parse_stamps(sheet, block, texts, options.dayfirst)
        symbols = find_symbols(sheet, block.columns, texts[candidates], stamps, options)
        if symbols is None:
            warn_of_unused_names(sheet, block.columns)
            roles = self._wanted(find_roles(sheet, block.columns, asset, options))
        else:
            symbols = fields_as_one_asset(symbols, asset, options)
            columns = [j for j in block.columns if j not in symbols.columns]
            # In a table with a row for each field, `column` has chosen among the rows.
            remaining = options if symbols.field is None else options._replace(column=None)
            roles = roles_of_one_asset(sheet, columns, asset, remaining)
            roles = roles._replace(field=symbols.field or roles.field)
        placement = place_rows(sheet, stamps, symbols, None, self._calendar)
        parsings = parse_values(sheet, roles.value_columns, options)
        return self._part(roles, parsings, placement, asset)

    def side_by_side(self, blocks: list[Block]) -> list[Part]:
        """Read tables that each have their own dates, and may end on different rows."""
        sheet = self._sheet
        all_roles = [self._wanted(x) for x in roles_of_blocks(sheet, blocks, self._options)]
        texts = sheet.read_texts([j for block in blocks for j in block.stamp_columns])
        columns = [j for roles in all_roles for j in roles.value_columns]
        parsings = parse_values(sheet, columns, self._options)

        parts = []
        for block, roles in zip(blocks, all_roles, strict=True):
            codes, date_texts = factorize(texts[block.date_column])
            is_dated = ~np.array(list(map(is_blank, date_texts)))[codes]
            has_value = ~np.isnan(parsings.candidates[0].of(roles.value_columns)).all(1)
            if (has_value & ~is_dated).any():
                row = sheet.row_name(first_row(has_value & ~is_dated, True))
                raise DataError(f"{row} has a value without a date to its left. Correct that")
            if not is_dated.any():
                warn(f"there are no dates for {first_few(map(repr, roles.names))}", DataWarning)
                continue
            own_texts = texts[block.stamp_columns][is_dated]
            stamps = parse_stamps(sheet, block, own_texts, self._options.dayfirst)
            placement = place_rows(sheet, stamps, None, np.flatnonzero(is_dated), self._calendar)
            part = self._part(roles, parsings, placement, asset="")
            parts.append(part._replace(named_by_file=False))
        return parts

    def _wanted(self, roles: ColumnRoles) -> ColumnRoles:
        """Keep the columns that the user names as assets. If none is, they may be fields."""
        wanted = roles.restricted_to(self._options.assets or roles.names)
        return wanted if wanted.names else roles

    def _part(
        self, roles: ColumnRoles, parsings: Parsings, placement: Placement, asset: str
    ) -> Part:
        """Settle what the names left open, check the cells that are used, and arrange them."""
        sheet = self._sheet
        options = self._options
        numbers = parsings.candidates[0]
        values = _values_by_name(roles.field)
        named_by_user = not roles.of_one_asset and set(roles.names) <= set(options.assets or ())
        is_wanted = named_by_user or (options.keeps_all_columns and not roles.of_one_asset)
        if roles.field is None and not is_wanted:
            history = placement.history(numbers.of(roles.value_columns), RECENT_ROWS)
            asset = roles.names[0] if roles.of_one_asset else asset
            roles = settle_roles(sheet, roles, history, asset, options)
            values = None if roles.field is None else "prices"
        if options.assets is not None and placement.symbols is None and not roles.of_one_asset:
            roles = roles.restricted_to(options.assets)

        numbers.check(roles.value_columns, may_be_text=not roles.of_one_asset)
        tables = [
            arrange(candidate.of(roles.value_columns), roles.names, placement, sheet)
            for candidate in parsings.candidates
        ]
        table = parsings.agreed(tables, of_prices=(options.values or values) == "prices")
        named_by_file = roles.of_one_asset and placement.symbols is None
        return Part(
            table=_with_distinct_names(table),
            source=self._source.name,
            field=roles.field,
            values=values,
            named_by_file=named_by_file,
            utc_times=placement.utc_times,
            midnights=placement.midnights,
        )


def _values_by_name(field: str | None) -> str | None:
    """Return "prices" or "returns", if the name of the chosen column says so."""
    word = keyword(field or "")
    if word in CLOSES:
        return "prices"
    return "returns" if word in RETURNS else None


def _with_distinct_names(table: pd.DataFrame) -> pd.DataFrame:
    """Refuse values that have no name, or share one. Columns of errors, with no values, may."""
    names = table.columns
    if names.is_unique and "" not in names:
        return table
    is_empty = np.isnan(table.to_numpy()).all(0)
    filled = names[~is_empty]
    remedy = "Name each column with header=..., or choose others with assets=..."
    if "" in filled:
        raise DataError(f"a column has values but no name. {remedy}")
    if filled.has_duplicates:
        raise DataError(f"two columns are named {filled[filled.duplicated()][0]!r}. {remedy}")
    # One empty column of each name stays, to be reported.
    return table.loc[:, ~is_empty | ~(names.duplicated() | names.isin([*filled, ""]))]
