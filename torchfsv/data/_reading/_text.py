"""Stage 3 for delimited text: finds the separator, the header and the column of dates."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from torchfsv._utils import DataError
from torchfsv.data._reading._cells import read_cells
from torchfsv.data._reading._dates import looks_like_date
from torchfsv.data._reading._lines import Dialect, Lines, find_data_lines, has_date
from torchfsv.data._reading._numbers import is_number
from torchfsv.data._reading._sheet import Cells, Sheet, cell_or_blank, require_cells, with_width
from torchfsv.data._reading._words import DATES, keyword

# A comma comes late, since it may also be a decimal mark.
_SEPARATORS = "\t;|, "
# Excel's way to name the separator, on the first line.
_DECLARED_SEPARATOR = re.compile(r'"?sep=([^"])"?\s*')
# The data must start within this many lines, and the dates within this many columns.
_SEARCHED_LINES = 2000
_SEARCHED_COLUMNS = 10
_MOST_HEADER_ROWS = 3
_SAMPLE_ROWS = 10


class _DataStart(NamedTuple):
    """Where the data begin."""

    separator: str
    line: int
    date_column: int
    rows_above: list[list[str]]
    """The titles and the header, without blank rows."""


def text_sheet(text: bytes, separator: str | None = None) -> Sheet:
    """Find the table in UTF-8 text. A `separator` of `None` is detected."""
    lines = Lines(text)
    start = _find_start(lines, text, separator)
    first_row = lines.cells(start.line, start.separator)
    header = _find_header(start.rows_above, first_row, start.date_column)
    dialect = Dialect(start.separator, start.date_column, width=len(header[0]))

    require_cells(dialect.width * (len(lines) - start.line), "the table")
    data_lines = find_data_lines(lines, dialect, start.line, start.rows_above)
    if not len(data_lines):
        raise DataError(f"line {start.line + 1} starts the data, but is not a whole row")

    def read(texts: Sequence[int], values: Sequence[int], mark: str | None) -> Cells:
        return read_cells(lines, data_lines, dialect, texts=texts, values=values, mark=mark)

    sampled = data_lines[:: max(1, len(data_lines) // _SAMPLE_ROWS)]
    return Sheet(
        header=header,
        sample=[with_width(lines.cells(i, dialect.separator), dialect.width) for i in sampled],
        date_column=dialect.date_column,
        read=read,
        row_name=lambda row: f"line {data_lines[row] + 1}",
        # Between commas, 1.234 is no thousand.
        likely_marks="." if dialect.separator == "," else ".,",
    )


def _find_start(lines: Lines, text: bytes, known_separator: str | None) -> _DataStart:
    """Try each possible separator, until one gives a row with a date and a number."""
    declared = _DECLARED_SEPARATOR.fullmatch(lines.text(0))
    separators = declared[1] if declared else known_separator or _SEPARATORS
    for separator in separators:
        if separator.encode() not in text:
            continue
        start = _start_with_separator(lines, separator)
        if start is not None:
            return start
    raise DataError(
        "no row has a date and a number. The table needs a column of dates, a row for each "
        "date, and names above"
    )


def _start_with_separator(lines: Lines, separator: str) -> _DataStart | None:
    """Find the first row with a date and a number, or return `None` if there is none."""
    texts = map(lines.text, range(min(len(lines), _SEARCHED_LINES)))
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
    rows_above: list[list[str]] = []
    lines_above: list[int] = []  # where each of those rows begins; a quoted cell may span lines
    titled_dates: set[int] = set()
    line = 0
    for cells in reader:
        row = [cell.strip() for cell in cells]
        date_column = _date_beside_number(row, titled_dates)
        if date_column is not None:
            # Earlier rows with a date and no value belong to the data too.
            while rows_above and has_date(rows_above[-1], date_column):
                rows_above.pop()
                line = lines_above.pop()
            return _DataStart(separator, line, date_column, rows_above)
        for column, cell in enumerate(row[:_SEARCHED_COLUMNS]):
            if keyword(cell) in DATES:
                titled_dates.add(column)
        if any(row):
            rows_above.append(row)
            lines_above.append(line)
        line = reader.line_num
    return None


def _date_beside_number(row: list[str], titled_dates: set[int]) -> int | None:
    """Return the column of a row's date, if another of its cells is a number.

    The columns in `titled_dates` stand under a name such as "Date". They are tried first, and
    only in them can a serial number be a date.
    """
    columns = range(min(len(row), _SEARCHED_COLUMNS))
    for column in sorted(columns, key=lambda j: j not in titled_dates):
        is_date = looks_like_date(row[column], serial=column in titled_dates)
        if is_date and any(map(is_number, _without(row, column))):
            return column
    return None


def _find_header(
    rows_above: list[list[str]], first_row: list[str], date_column: int
) -> list[list[str]]:
    """Return the last few rows above the data that name columns, all at the table's width."""
    data_width = _filled_width(first_row)
    rows = [
        row
        for row in rows_above
        if _fills_enough(row, data_width) and _names_values(row, first_row, date_column)
    ]
    if not rows:
        raise DataError("the columns have no names. Add a row of names above the data")
    if date_column == 0 and _omits_row_names(rows[-1], first_row):
        rows = [["", *rows[-1]]]
    date_title = cell_or_blank(rows[-1], date_column)
    if re.match(r"\d", date_title):
        raise DataError(
            f"{date_title!r}, above the first date, is neither a date nor a column's name"
        )
    width = max(date_column + 1, _filled_width(rows[-1]))
    return [with_width(row, width) for row in rows[-_MOST_HEADER_ROWS:]]


def _fills_enough(row: list[str], data_width: int) -> bool:
    """Tell a row of names from a title: it fills about half of the data's columns, or more."""
    fewest_names = max(data_width // 2, min(2, len(row), data_width - 1))
    return sum(1 for cell in row if cell) >= fewest_names


def _names_values(row: list[str], first_row: list[str], date_column: int) -> bool:
    """Tell whether a row names more than the dates. A row one cell short does not name those."""
    return any(_without(row, date_column)) or len(row) + 1 == len(first_row)


def _omits_row_names(names: list[str], first_row: list[str]) -> bool:
    """Recognise a header from R, which has no cell above the row names."""
    one_short = len(names) + 1 == len(first_row)
    return one_short and first_row[-1] != "" and keyword(names[0]) not in DATES


def _filled_width(row: list[str]) -> int:
    """Return a row's width without trailing separators."""
    return max(width for width, cell in enumerate(row, 1) if cell)


def _without(row: list[str], column: int) -> list[str]:
    return row[:column] + row[column + 1 :]
