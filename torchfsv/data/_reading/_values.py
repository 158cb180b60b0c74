"""Stage 5: from a sheet and the roles of its columns to numbers by date and asset."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import DataError
from torchfsv.data._labels import label
from torchfsv.data._reading._columns import ColumnRoles, unguarded
from torchfsv.data._reading._dates import parse_dates
from torchfsv.data._reading._numbers import (
    DECIMAL_MARKS,
    MarkEvidence,
    find_decimal_mark,
    is_number,
    parse_number,
)
from torchfsv.data._reading._options import ReadOptions
from torchfsv.data._reading._sheet import Sheet, require_cells
from torchfsv.data._table import NUMERIC_KINDS

# Two columns are proportional if their largest ratio is within this factor of their smallest.
_RATIO_TOLERANCE = 1.001


class _Placement(NamedTuple):
    """Where each of a sheet's rows goes in the table of dates × assets.

    A row fills one *slot*: a whole date in a wide table, and one asset's date in a long one.
    """

    dates: pd.DatetimeIndex
    assets: list[str]
    slots: np.ndarray
    """(rows,): the position of the row's date times `slots_per_date`, plus that of its asset."""
    slots_per_date: int


def read_values(
    sheet: Sheet, roles: ColumnRoles, options: ReadOptions, *, prices: bool
) -> pd.DataFrame:
    """Return the sheet's values as dates × assets, oldest first.

    Times are dropped, unless an asset has several rows on a day. `prices` says that the values
    are known to be prices, whose scale does not matter.
    """
    text_columns = [sheet.date_column]
    if roles.symbol_column is not None:
        text_columns.append(roles.symbol_column)
    known_mark = options.decimal or _mark_from_sample(sheet, roles)
    cells = sheet.read(text_columns, roles.value_columns, known_mark)
    if known_mark is None:
        evidence = _marks_from_all_cells(cells.values, sheet, roles)
    else:
        evidence = MarkEvidence(known_mark)
    placement = _place_rows(cells.texts, sheet, roles, options.dayfirst)

    tables = [
        _arrange(_parse_values(cells.values, sheet, roles, mark), placement, sheet)
        for mark in evidence.marks
    ]
    # Prices that are all a thousand times larger have the same returns.
    if len(tables) == 1 or (prices and _are_proportional(tables[0], tables[1])):
        return tables[0]
    cell = evidence.ambiguous_cell
    raise DataError(
        f"no cell tells the decimal mark from the thousands': {cell.strip()!r} is "
        f"{parse_number(cell, '.'):g} with decimal='.', and {parse_number(cell, ','):g} with "
        "decimal=','. Pass one"
    )


# The decimal mark.


def _mark_from_sample(sheet: Sheet, roles: ColumnRoles) -> str | None:
    marks = find_decimal_mark(row[j] for row in sheet.sample for j in roles.value_columns).marks
    return marks if len(marks) == 1 else None


def _marks_from_all_cells(cells: pd.DataFrame, sheet: Sheet, roles: ColumnRoles) -> MarkEvidence:
    """Return one decimal mark, or both if the values depend on a choice that nothing settles."""
    columns = (cells[j] for j in roles.value_columns)
    written = (x.dropna().unique() for x in columns if x.dtype.kind not in NUMERIC_KINDS)
    evidence = find_decimal_mark(str(cell) for distinct in written for cell in distinct)
    if len(evidence.marks) == 1:
        return evidence
    if not evidence.ambiguous_cell:
        return MarkEvidence(".")  # either mark gives the same values
    if "," not in evidence.ambiguous_cell:
        return evidence._replace(marks=sheet.likely_marks)
    return evidence


def _are_proportional(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    ratio = first / second
    return not (ratio.max() > _RATIO_TOLERANCE * ratio.min()).any()


# The numbers.


def _parse_values(cells: pd.DataFrame, sheet: Sheet, roles: ColumnRoles, mark: str) -> np.ndarray:
    """Return the value columns as floats, (rows, columns), given the decimal mark."""
    if cells.dtypes.eq(float).all():
        return cells.to_numpy()
    by_column = np.empty((len(roles.value_columns), len(cells)))
    for target, j, name in zip(by_column, roles.value_columns, roles.names, strict=True):
        column = cells[j]
        if column.dtype.kind in NUMERIC_KINDS:
            target[:] = column.to_numpy(float, na_value=np.nan)
            continue
        codes, texts = _factorize(column)
        values = [parse_number(text, mark) for text in texts]
        if None in values and roles.field is None and not any(map(is_number, texts)):
            values = [math.nan] * len(texts)  # a column of remarks
        if None in values:
            wrong = values.index(None)
            row = sheet.row_name(_first_row(codes, wrong))
            raise DataError(f"{row}, column {name!r}: {_why_not_a_number(texts[wrong], mark)}")
        target[:] = np.array(values, float)[codes]
    return by_column.T


def _why_not_a_number(text: str, mark: str) -> str:
    other_mark = DECIMAL_MARKS.replace(mark, "")
    if parse_number(text, other_mark) is not None:
        return f"{text!r} is not a number with the decimal mark {mark!r}"
    return f"{text!r} is not a number. Correct it, or choose assets=..."


def _factorize(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return each row's code, and the distinct texts that the codes index, in order of arrival."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return codes, ["" if pd.isna(cell) else str(cell) for cell in distinct]


def _first_row(codes: np.ndarray, code: int) -> int:
    return int((codes == code).argmax())


# The rows.


def _place_rows(
    texts: pd.DataFrame, sheet: Sheet, roles: ColumnRoles, dayfirst: bool | None
) -> _Placement:
    """Parse the dates and any symbols, and give each row its slot."""
    date_codes, date_texts = _factorize(texts[sheet.date_column])
    parsed = parse_dates(
        date_texts, dayfirst, row_name=lambda code: sheet.row_name(_first_row(date_codes, code))
    )
    if roles.symbol_column is None:
        asset_codes = np.zeros(len(date_codes), int)
        assets = roles.names
        slots_per_date = 1
    else:
        asset_codes, assets = _parse_symbols(texts[roles.symbol_column], sheet)
        slots_per_date = len(assets)

    dates, day_positions = np.unique(parsed.days, return_inverse=True)
    slots = day_positions[date_codes] * slots_per_date + asset_codes
    moments, moment_positions = np.unique(parsed.moments, return_inverse=True)
    if len(moments) > len(dates):
        # The times are kept only if they tell apart two rows of one asset.
        timed_slots = moment_positions[date_codes] * slots_per_date + asset_codes
        if len(np.unique(timed_slots)) > len(np.unique(slots)):
            dates = moments
            slots = timed_slots
    require_cells(len(dates) * len(assets), "the table of dates × assets")
    return _Placement(pd.DatetimeIndex(dates), assets, slots, slots_per_date)


def _parse_symbols(column: pd.Series, sheet: Sheet) -> tuple[np.ndarray, list[str]]:
    """Return each row's code, and the assets that the codes index."""
    spelling_codes, spellings = _factorize(column)
    asset_of_spelling, distinct = pd.factorize(pd.Index([unguarded(text) for text in spellings]))
    codes = asset_of_spelling[spelling_codes]
    assets = list(distinct)
    if "" in assets:
        raise DataError(f"{sheet.row_name(_first_row(codes, assets.index('')))} names no asset")
    return codes, assets


def _arrange(values: np.ndarray, placement: _Placement, sheet: Sheet) -> pd.DataFrame:
    """Move each row of `values` to its slot. A slot without a row is missing."""
    dates, assets, slots, slots_per_date = placement
    if slots_per_date == 1 and np.array_equal(slots, np.arange(len(dates))):
        return pd.DataFrame(values, dates, assets, copy=False)
    row_of_slot = np.full(len(dates) * slots_per_date, -1)
    row_of_slot[slots] = np.arange(len(slots))
    _check_repeats(values, row_of_slot[slots], placement, sheet)
    by_column = values.T.take(row_of_slot, 1)
    by_column[:, row_of_slot < 0] = np.nan
    return pd.DataFrame(by_column.T.reshape(len(dates), len(assets)), dates, assets, copy=False)


def _check_repeats(
    values: np.ndarray, kept_rows: np.ndarray, placement: _Placement, sheet: Sheet
) -> None:
    """Refuse rows that share a slot and disagree. `kept_rows` has the row that fills each one's."""
    repeats = np.flatnonzero(kept_rows != np.arange(len(kept_rows)))
    dropped = values[repeats]
    kept = values[kept_rows[repeats]]
    differs = (dropped != kept) & ~(np.isnan(dropped) & np.isnan(kept))
    conflicts = repeats[differs.any(1)]
    if not len(conflicts):
        return
    row = conflicts[0]
    first, second = sorted([row, kept_rows[row]])
    date = placement.dates[placement.slots[row] // placement.slots_per_date]
    message = (
        f"{sheet.row_name(first)} and {sheet.row_name(second)} give different values for "
        f"{label(date)}"
    )
    if placement.slots_per_date == 1:
        message += ". If a column names the assets, call it symbol"
    raise DataError(message)
