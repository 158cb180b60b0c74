"""Stage 3 for delimited text: finds the separator, the column of dates and the first row."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

from torchfsv._utils import DataError, DataWarning, warn
from torchfsv.data._reading._cells import Cells
from torchfsv.data._reading._dates import is_unix_time
from torchfsv.data._reading._header import (
    filled_width,
    further_date_columns,
    given_names,
    header_rows,
    row_of_names,
)
from torchfsv.data._reading._lines import Dialect, Lines, find_data_lines, has_date
from torchfsv.data._reading._numbers import is_number
from torchfsv.data._reading._options import ReadOptions, find_column
from torchfsv.data._reading._sheet import Sheet, cell_or_blank, require_cells, with_width
from torchfsv.data._reading._timestamps import is_written_date, looks_like_date
from torchfsv.data._reading._words import DATES, keyword

# A comma comes late, since it may also be a decimal mark.
_SEPARATORS = "\t;|, "
# Excel's way to name the separator, on the first line.
_DECLARED_SEPARATOR = re.compile(r'"?sep=([^"])"?\s*')
# The data must start within this many lines, and the dates within this many columns.
_SEARCHED_LINES = 2000
_SEARCHED_COLUMNS = 10
_LONG_NUMBER = re.compile(r"\d{9}|\d[.,]\d+[eE]")
_SAMPLE_ROWS = 10


class _DataStart(NamedTuple):
    """Where the data begin."""

    separator: str
    line: int
    date_column: int
    rows_above: list[list[str]]
    """The titles and the header, without blank rows."""


def text_sheet(text: bytes, options: ReadOptions, separator: str | None = None) -> Sheet:
    """Find the table in UTF-8 text. A `separator` of `None` is detected."""
    lines = Lines(text)
    start = _find_start(lines, text, separator, options)
    first_row = lines.cells(start.line, start.separator)
    header = _find_header(start, first_row, options)
    if header:
        names = row_of_names(header, first_row, start.date_column)
        width = _named_width(header[-1], names, first_row, start.date_column)
    else:
        top = range(start.line, min(start.line + _SEARCHED_LINES, len(lines)))
        rows = (lines.cells(line, start.separator) for line in top)
        widths = [filled_width(row) for row in rows if has_date(row, start.date_column)]
        width = max(widths, default=start.date_column + 1)
        names = [str(column) for column in range(width)]
    dialect = Dialect(start.separator, start.date_column, width)

    require_cells(width * (len(lines) - start.line), "the table")
    one_part = options.header_line is not None
    data = find_data_lines(lines, dialect, start.line, start.rows_above, one_part=one_part)
    if not len(data.numbers):
        raise DataError(f"line {start.line + 1} starts the data, but is not a whole row")
    if data.next_table is not None and not one_part:
        warn(
            f"only the first table is read. The next has its names in line {data.next_table + 1}, "
            f"and header={data.next_table} reads it",
            DataWarning,
        )

    cells = Cells(lines, data.numbers, dialect)
    sampled = data.numbers[:: max(1, len(data.numbers) // _SAMPLE_ROWS)]
    return Sheet(
        header=[with_width(row, width) for row in header],
        names=with_width(names, width),
        sample=[with_width(lines.cells(i, dialect.separator), width) for i in sampled],
        date_column=dialect.date_column,
        read_texts=cells.texts,
        read_values=cells.values,
        row_name=lambda row: f"line {data.numbers[row] + 1}",
        # Between commas, 1.234 is no thousand.
        likely_marks="." if dialect.separator == "," else ".,",
        repeated_header=data.repeated_header,
    )


def _find_header(start: _DataStart, first_row: list[str], options: ReadOptions) -> list[list[str]]:
    """Return the header's rows, as the user gives them or as they are found. There may be none."""
    if options.header is False:
        return []
    if isinstance(options.header, Sequence):
        width = min(max(len(options.header), filled_width(first_row)), len(first_row))
        return [given_names(options.header, width)]
    if options.header_line is None:
        return header_rows(start.rows_above, first_row, start.date_column)
    return header_rows(start.rows_above[:1], first_row, start.date_column) or start.rows_above[:1]


def _named_width(last: list[str], names: list[str], first_row: list[str], date_column: int) -> int:
    """Return how many columns the header covers, given its `last` row and its row of `names`."""
    width = max(date_column + 1, filled_width(last), filled_width(names[: len(first_row)]))
    # An asset's name may stand above its dates, with a blank above its values.
    if width < filled_width(first_row) and width - 1 in further_date_columns(
        first_row, date_column
    ):
        return filled_width(first_row)
    return width


def _find_start(
    lines: Lines, text: bytes, known_separator: str | None, options: ReadOptions
) -> _DataStart:
    """Try each possible separator, until one gives a row with a date and a number."""
    declared = _DECLARED_SEPARATOR.fullmatch(lines.text(0))
    separators = declared[1] if declared else known_separator or _SEPARATORS
    present = [separator for separator in separators if separator.encode() in text]
    for search in (_first_dated_row, _first_row_of_unix_time):
        for separator in present:
            start = search(lines, separator, options)
            if start is not None:
                return start
    raise DataError(_why_no_start(lines, present, options))


def _rows(lines: Lines, separator: str, options: ReadOptions) -> Iterator[tuple[int, list[str]]]:
    """Yield the first line and the cells of each of the first rows. A cell may span lines."""
    first = options.header_line or 0
    texts = map(lines.text, range(first, min(len(lines), first + _SEARCHED_LINES)))
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
    line = first
    for cells in reader:
        if any(row := [cell.strip() for cell in cells]):
            yield line, row
        line = first + reader.line_num


def _first_dated_row(lines: Lines, separator: str, options: ReadOptions) -> _DataStart | None:
    """Find the first row with a date and a number, or return `None` if there is none."""
    above: list[tuple[int, list[str]]] = []
    titled: list[int] = []
    if isinstance(options.header, Sequence):
        titled = _titled_dates(list(options.header), options)
    for line, row in _rows(lines, separator, options):
        if options.date_column is None:
            untitled = [j for j in range(min(len(row), _SEARCHED_COLUMNS)) if j not in titled]
            columns = [*sorted(titled), *untitled]
        else:
            position = find_column([""] * len(row), options.date_column)
            columns = titled = titled or ([] if position is None else [position])
        for column in columns if line != options.header_line else ():
            is_date = looks_like_date(cell_or_blank(row, column), serial=column in titled)
            if is_date and any(map(is_number, row[:column] + row[column + 1 :])):
                # Earlier rows with a date and no value belong to the data too.
                while above and has_date(above[-1][1], column):
                    line, _ = above.pop()
                return _DataStart(separator, line, column, [cells for _, cells in above])
        titled = list({*titled, *_titled_dates(row, options)})
        above.append((line, row))
    return None


def _titled_dates(row: list[str], options: ReadOptions) -> list[int]:
    """Return the columns that a row calls dates. Only in those can a count of days be a date."""
    if options.date_column is None:
        return [j for j, cell in enumerate(row[:_SEARCHED_COLUMNS]) if keyword(cell) in DATES]
    wanted = options.date_column.strip().lower()
    return [j for j, cell in enumerate(row) if cell.lower() == wanted][:1]


def _first_row_of_unix_time(
    lines: Lines, separator: str, options: ReadOptions
) -> _DataStart | None:
    """Find the first row of numbers, if some column of it and the next rows holds Unix times."""
    rows = list(_rows(lines, separator, options))
    numeric = (
        i
        for i, (_, row) in enumerate(rows)
        if len(row) > 1 and any(map(_LONG_NUMBER.match, row[:_SEARCHED_COLUMNS]))
    )
    first = next(numeric, None)
    if first is None or options.date_column is not None:
        return None
    line, first_row = rows[first]
    below = [
        row
        for _, row in rows[first : first + _SAMPLE_ROWS]
        if len(row) >= filled_width(first_row) and any(map(is_number, row))
    ]
    for column in range(min(filled_width(first_row), _SEARCHED_COLUMNS)):
        if is_unix_time([row[column] for row in below]):
            return _DataStart(separator, line, column, [row for _, row in rows[:first]])
    return None


def _why_no_start(lines: Lines, separators: list[str], options: ReadOptions) -> str:
    """Say why no row starts the data, and what would help."""
    for separator in separators:
        rows = list(islice(_rows(lines, separator, options), _SAMPLE_ROWS))
        for (_, names), (line, row) in pairwise(rows):
            if sum(map(is_written_date, names)) > 2:
                return "its dates run across the columns. Transpose it, to a row for each date"
            titled = _titled_dates(names, options)
            if titled and any(map(is_number, row)):
                return (
                    f"no row has a date and a number: in line {line + 1}, "
                    f"{cell_or_blank(row, titled[0])!r} is not a date in a known form. Write the "
                    "dates as 2024-01-31, or choose another date_column=..."
                )
    if options.date_column is not None:
        return (
            f"no row has a date and a number, since date_column={options.date_column!r} is no "
            "column of dates. Give its name or its position from 0, and write dates as 2024-01-31"
        )
    if options.header_line is not None:
        return f"no row has a date and a number, below header={options.header_line}"
    return (
        "no row has a date and a number. The table needs a column of dates such as 2024-01-31. If "
        "one counts days, as Excel does, name it with date_column=..."
    )
