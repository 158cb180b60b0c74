"""Stage 4: the columns of dates and times in a sheet, and each row's time stamp."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import DataWarning, warn
from torchfsv.data._reading._dates import parse_dates, parse_times, rough_date
from torchfsv.data._reading._numbers import is_number
from torchfsv.data._reading._options import ReadOptions
from torchfsv.data._reading._sheet import Sheet, factorize, factorize_pairs, first_row
from torchfsv.data._reading._timestamps import is_written_date, looks_like_date, looks_like_time
from torchfsv.data._reading._words import DATES, FIELDS, keyword

# Whole numbers are dates, whatever their name, if each is this near to its row's own date.
_NEAR = np.timedelta64(10, "D")
_FEWEST_DIGITS = 5
_FEWEST_UNTITLED_DIGITS = 8
_FEWEST_FIELDS = 4
_MOST_CLOCK_DIGITS = 6


class Block(NamedTuple):
    """A column of dates, and the columns that it dates. Most sheets are one block."""

    date_column: int
    time_column: int | None
    columns: list[int]

    @property
    def stamp_columns(self) -> list[int]:
        return [j for j in (self.date_column, self.time_column) if j is not None]


class Stamps(NamedTuple):
    """The distinct time stamps in a block, and which one each row has."""

    codes: np.ndarray
    """(rows,): a position in the other two arrays."""
    written: np.ndarray
    """The dates and times as they are written."""
    moments: np.ndarray
    """The same in UTC."""
    in_utc: bool = False
    """Whether they are said to be written in UTC."""


def find_blocks(sheet: Sheet, options: ReadOptions) -> list[Block]:
    """Return one block, or several if each asset has dates to the left of its values."""
    others = [j for j in range(len(sheet.names)) if j != sheet.date_column]
    further = [j for j in others if _holds_dates(sheet, j)]
    if further and options.date_column is None:
        edges = [*sorted([sheet.date_column, *further]), len(sheet.names)]
        blocks = [_block(sheet, start, range(start + 1, stop)) for start, stop in pairwise(edges)]
        if _are_side_by_side(sheet, blocks):
            return blocks

    for column in further:
        if not _has_same_days(sheet, column):
            _warn_of_other_dates(sheet, column)
    return [_block(sheet, sheet.date_column, [j for j in others if j not in further])]


def parse_stamps(sheet: Sheet, block: Block, texts: pd.DataFrame, dayfirst: bool | None) -> Stamps:
    """Parse a block's dates and times. `texts` has their columns, for some or all of the rows."""

    def factorized(column: int) -> tuple[np.ndarray, list[str], Callable[[int], str]]:
        codes, distinct = factorize(texts[column])
        return codes, distinct, lambda code: sheet.row_name(texts.index[first_row(codes, code)])

    date_codes, date_texts, row_name = factorized(block.date_column)
    written, moments, in_utc = parse_dates(date_texts, dayfirst, row_name)
    if block.time_column is None:
        return Stamps(date_codes, written, moments, in_utc)

    time_codes, time_texts, row_name = factorized(block.time_column)
    written_times, utc_times = parse_times(time_texts, row_name)
    codes, date_of, time_of = factorize_pairs(date_codes, time_codes)
    days = written.astype("M8[D]")[date_of]
    return Stamps(codes, days + written_times[time_of], days + utc_times[time_of])


def _warn_of_other_dates(sheet: Sheet, column: int) -> None:
    name = sheet.names[column]
    reference = name if name and sheet.names.count(name) == 1 else column
    could_date_rows = len(set(sheet.sampled(column))) > 1
    message = f"column {reference!r} holds other dates, which are not used"
    if could_date_rows:
        message += f". To date the rows by them, pass date_column={reference!r}"
    warn(message, DataWarning)


def _block(sheet: Sheet, date_column: int, columns: Iterable[int]) -> Block:
    """Make a block, whose times of day are in any column next to its dates that holds them."""
    columns = list(columns)
    beside = [j for j in (date_column + 1, date_column - 1) if j in columns]
    dates = sheet.sampled(date_column)
    has_own_times = any(":" in cell and "00:00:00" not in cell for cell in dates)
    time_column = next((j for j in beside if _holds_times(sheet, j)), None)
    others = [j for j in columns if j != time_column]
    return Block(date_column, None if has_own_times else time_column, others)


def _holds_times(sheet: Sheet, column: int) -> bool:
    """Tell whether a column has times such as 21:30, or under the name "time" such as 213000."""
    cells = sheet.sampled(column)
    if keyword(sheet.names[column]) in ("time", "hour"):
        cells = [cell for cell in cells if not cell.isdigit() or len(cell) > _MOST_CLOCK_DIGITS]
        return all(map(looks_like_time, cells))
    return bool(cells) and all(map(looks_like_time, cells))


def _holds_dates(sheet: Sheet, column: int) -> bool:
    """Tell whether a column other than the first of dates has dates too."""
    name = sheet.names[column]
    if name == sheet.names[sheet.date_column] and keyword(name) in DATES:
        return True  # even if it has only an error, for an asset without data
    first = next((row[column] for row in sheet.sample if row[column]), "")
    if not first.isdigit():
        # Most columns are numbers, and their first cell settles it.
        return is_written_date(first) and all(map(is_written_date, sheet.sampled(column)))
    is_titled = keyword(name) in DATES - {"time", "index"} or keyword(name).endswith("date")
    if len(first) < (_FEWEST_DIGITS if is_titled or not name else _FEWEST_UNTITLED_DIGITS):
        return False
    if not all(looks_like_date(cell, serial=True) for cell in sheet.sampled(column)):
        return False
    if is_titled:
        return True
    # Beside a blank name, the dates may be another asset's, and drift from these.
    distances = _distances(sheet, column)
    return bool((distances if name else distances[:1]).max() <= _NEAR)


def _distances(sheet: Sheet, column: int) -> np.ndarray:
    """Return how far a column's dates are from those of their rows, in the sample."""
    rows = [row for row in sheet.sample if row[column]]
    return np.array(
        [abs(rough_date(row[column]) - rough_date(row[sheet.date_column])) for row in rows]
    )


def _has_same_days(sheet: Sheet, column: int) -> bool:
    """Tell whether a second column of dates, such as a bar's closing time, adds nothing."""
    return bool((_distances(sheet, column) == np.timedelta64(0)).all())


def _are_side_by_side(sheet: Sheet, blocks: list[Block]) -> bool:
    """Tell whether blocks are tables of their own, each with dates that vary and then numbers.

    One asset's fields may have a second date among them too. But then what follows that date is no
    repeat of what came before, and it may have the same days.
    """
    filled = []
    for block in blocks:
        dates = sheet.sampled(block.date_column)
        numeric = [j for j in block.columns if any(map(is_number, sheet.sampled(j)))]
        repeats_dates = block.time_column is None and len(set(dates)) < len(dates)
        if not block.columns or (numeric and repeats_dates):
            return False
        if numeric:
            filled.append((block, {keyword(sheet.names[j]) for j in numeric}))
    if len(filled) < 2:
        first_names, second_names = ([sheet.names[j] for j in x.columns] for x in blocks[:2])
        return bool(set(first_names) & set(second_names) - {""})
    (_, first), (second_block, second), *_ = filled
    if first & second:
        return True
    if not first.isdisjoint(FIELDS):
        return False
    could_be_fields = len(first) >= _FEWEST_FIELDS
    return not (could_be_fields and _has_same_days(sheet, second_block.date_column))
