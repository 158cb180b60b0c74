"""A file's table, apart from its titles and footers, before its cells have a meaning."""

import csv
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchfsv._utils import DataError
from torchfsv.data._reading._cells import Cells, read_cells
from torchfsv.data._reading._dates import looks_like_date
from torchfsv.data._reading._lines import Lines
from torchfsv.data._reading._numbers import is_number
from torchfsv.data._reading._sources import require_cells
from torchfsv.data._reading._words import DATES, word

# A comma comes last, since it may also be a decimal mark.
_SEPARATORS = "\t;|, "
_HEAD_LINES, _DATE_COLUMNS, _SAMPLE_ROWS = 2000, 10, 10


class Sheet(NamedTuple):
    head: list[list[str]]
    """The rows above the data that fill most columns. All rows have one width."""
    sample: list[list[str]]
    """Rows from all over the data."""
    date: int
    """Its column."""
    read: Callable[[Sequence[int], Sequence[int], str | None], Cells]
    """Columns as text; and columns as floats wherever they are plain with that decimal mark."""
    place: Callable[[int], str]
    """Names a row of the data."""
    marks: str = ".,"
    """The likely decimal marks, if the cells do not tell."""


def _find_data(lines: Lines, separator: str) -> tuple[list[list[str]], int, int] | None:
    """The rows above the data, the data's first line, and the column of dates."""
    reader = csv.reader(
        map(lines.text, range(min(len(lines), _HEAD_LINES))),
        delimiter=separator,
        skipinitialspace=True,
    )
    rows: list[tuple[int, list[str]]] = []
    start, named = 0, set()
    for cells in reader:
        row = [x.strip() for x in cells]
        for column in sorted(range(min(len(row), _DATE_COLUMNS)), key=lambda j: j not in named):
            others = row[:column] + row[column + 1 :]
            if looks_like_date(row[column], column in named) and any(map(is_number, others)):
                # Earlier rows with a date and no value belong to the data too.
                while rows and looks_like_date("".join(rows[-1][1][column : column + 1]), True):
                    start = rows.pop()[0]
                return [row for _, row in rows], start, column
        named |= {j for j, x in enumerate(row[:_DATE_COLUMNS]) if word(x) in DATES}
        rows += [(start, row)] if any(row) else []
        start = reader.line_num
    return None


def text_sheet(text: bytes, known: str | None = None) -> Sheet:
    """`text` is UTF-8, and `known` its separator."""
    lines = Lines(text)
    declared = re.fullmatch(r'"?sep=([^"])"?\s*', lines.text(0))
    for separator in declared[1] if declared else known or _SEPARATORS:
        if separator.encode() in text and (found := _find_data(lines, separator)):
            break
    else:
        raise DataError(
            "no row has a date and a number. The table needs a column of dates, a row for each "
            "date, and names above"
        )
    above, start, date = found
    head = _head(above, lines.cells(start, separator), date)
    width = len(head[0])
    require_cells(width * (len(lines) - start), "the table")
    numbers = lines.data(start, separator, date, width, above)
    if not len(numbers):
        raise DataError(f"line {start + 1} starts the data, but is not a whole row")

    def read(texts: Sequence[int], values: Sequence[int], mark: str | None) -> Cells:
        return read_cells(lines, numbers, separator, width, texts, values, mark)

    spaced = numbers[:: max(1, len(numbers) // _SAMPLE_ROWS)]
    sample = [[*lines.cells(i, separator), *[""] * width][:width] for i in spaced]
    # Between commas, 1.234 is no thousand.
    marks = "." if separator == "," else ".,"
    return Sheet(head, sample, date, read, lambda row: f"line {numbers[row] + 1}", marks)


def _filled(row: list[str]) -> int:
    """Its width without trailing separators."""
    return max(j for j, x in enumerate(row, 1) if x)


def _head(above: list[list[str]], first: list[str], date: int) -> list[list[str]]:
    filled = _filled(first)
    rows = [
        row
        for row in above
        if sum(map(bool, row)) >= max(filled // 2, min(2, len(row), filled - 1))
    ]
    rows = [row for row in rows if any(row[:date] + row[date + 1 :]) or len(row) + 1 == len(first)]
    if not rows:
        raise DataError("the columns have no names. Add a row of names above the data")
    last = rows[-1]
    if len(last) + 1 == len(first) and date == 0 and first[-1] and word(last[0]) not in DATES:
        rows = [["", *last]]  # R leaves out the name of its row names
    label = "".join(rows[-1][date : date + 1])
    if re.match(r"\d", label):
        raise DataError(f"{label!r}, above the first date, is neither a date nor a column's name")
    width = max(date + 1, _filled(rows[-1]))
    return [[*row, *[""] * width][:width] for row in rows[-3:]]
