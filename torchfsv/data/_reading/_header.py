"""Stage 3: which of the rows above the data are its header, and which of those has the names."""

import re
from collections.abc import Sequence

from torchfsv._utils import DataError
from torchfsv.data._reading._numbers import is_number
from torchfsv.data._reading._sheet import cell_or_blank
from torchfsv.data._reading._timestamps import is_written_date
from torchfsv.data._reading._words import DATES, DESCRIPTIONS, keyword

_MOST_HEADER_ROWS = 30
_CURRENCY_SIGN = re.compile(r"[A-Z]{0,2}[$€£¥₹₩]")
_CURRENCY_CODES = {
    "USD",
    "EUR",
    "JPY",
    "GBP",
    "GBp",
    "GBX",
    "CHF",
    "CAD",
    "AUD",
    "NZD",
    "CNY",
    "HKD",
}
_CURRENCY_CODES |= {"SGD", "KRW", "TWD", "INR", "SEK", "NOK", "DKK", "PLN", "BRL", "MXN", "ZAR"}


def header_rows(
    rows_above: list[list[str]], first_row: list[str], date_column: int
) -> list[list[str]]:
    """Return the rows above the data that say something of each column, and so are no titles."""
    # Where each asset has its own dates, those and the blank column before them need no names.
    further_dates = len(further_date_columns(first_row, date_column))
    data_width = max(filled_width(first_row) - 2 * further_dates, 2)
    rows = [
        row
        for row in rows_above[-_MOST_HEADER_ROWS:]
        if _fills_enough(row, data_width) and _names_values(row, first_row, date_column)
    ]
    if not rows:
        return []
    if date_column == 0 and _omits_row_names(rows[-1], first_row):
        rows = [["", *rows[-1]]]
    date_title = cell_or_blank(rows[-1], date_column)
    if re.match(r"\d", date_title) and not further_dates:
        raise DataError(
            f"{date_title!r}, above the first date, is neither a date nor a column's name. "
            "Correct it"
        )
    return rows


def row_of_names(header: list[list[str]], first_row: list[str], date_column: int) -> list[str]:
    """Return the header's row that names the columns, and is not one of currencies or the like.

    The last row that calls the dates so comes first. Otherwise it is the last of the fullest rows.
    """
    titled = [row for row in header if keyword(cell_or_blank(row, date_column)) in DATES]
    if len(header) == 1:
        return header[0]
    columns = [j for j, cell in enumerate(first_row) if j != date_column and is_number(cell)]
    for rows in (titled[-1:], header):
        naming = [row for row in reversed(rows) if _could_name(row, columns, date_column)]
        if naming:
            return max(
                naming, key=lambda row: sum(map(bool, row[date_column + 1 : len(first_row)]))
            )
    return (titled or header)[-1]


def given_names(names: Sequence[str], width: int) -> list[str]:
    """Return the user's names for the columns, if there is one for each."""
    if len(names) != width:
        raise DataError(
            f"header=... needs {width} names, one for each column with the dates' too, not "
            f"{len(names)}"
        )
    return list(names)


def further_date_columns(first_row: list[str], date_column: int) -> list[int]:
    """Return the columns to the right of the dates whose first cell seems to be a date too."""
    date = cell_or_blank(first_row, date_column)
    return [
        column
        for column, cell in enumerate(first_row[date_column + 1 :], date_column + 1)
        if is_written_date(cell)
        or (cell.isdigit() and len(cell) == len(date) and cell[:3] == date[:3])
    ]


def filled_width(row: list[str]) -> int:
    """Return a row's width without trailing separators."""
    return max((width for width, cell in enumerate(row, 1) if cell), default=0)


def _could_name(row: list[str], columns: list[int], date_column: int) -> bool:
    """Tell whether a row gives each of the `columns` a name of its own."""
    cells = [cell_or_blank(row, j) for j in columns]
    title = keyword(cell_or_blank(row, date_column))
    if "" in cells or len(set(cells)) < len(cells) or title in DESCRIPTIONS:
        return False
    if title in DATES:
        return True
    if all(_CURRENCY_SIGN.fullmatch(cell) for cell in cells):
        return False
    # Beside a blank, currencies are exchange rates, and months are futures.
    return not title or not all(map(_is_currency_or_date, cells))


def _is_currency_or_date(cell: str) -> bool:
    return bool(is_written_date(cell) or _CURRENCY_SIGN.fullmatch(cell) or cell in _CURRENCY_CODES)


def _fills_enough(row: list[str], data_width: int) -> bool:
    """Tell a row of names from a title: it fills about half of the data's columns, or more."""
    fewest_names = max(data_width // 2, min(2, len(row), data_width - 1))
    return sum(1 for cell in row if cell) >= fewest_names


def _names_values(row: list[str], first_row: list[str], date_column: int) -> bool:
    """Tell whether a row names more than the dates. A row one cell short does not name those."""
    others = row[:date_column] + row[date_column + 1 :]
    return any(others) or len(row) + 1 == len(first_row)


def _omits_row_names(names: list[str], first_row: list[str]) -> bool:
    """Recognise a header from R, which has no cell above the row names."""
    one_short = len(names) + 1 == len(first_row)
    return one_short and first_row[-1] != "" and keyword(names[0]) not in DATES
