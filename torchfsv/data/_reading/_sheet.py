"""A file's table, apart from its titles and footers, before its cells have a meaning."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from itertools import islice
from typing import NamedTuple

import pandas as pd

from torchfsv._errors import DataError
from torchfsv.data._reading._dates import looks_like_date
from torchfsv.data._reading._numbers import MISSING, is_number
from torchfsv.data._reading._sources import require_cells
from torchfsv.data._reading._words import DATES, word

# A comma comes last, since it may also be a decimal mark.
_SEPARATORS = "\t;|, "
_HEAD_LINES, _DATE_COLUMNS, _SAMPLE_ROWS = 2000, 10, 20
_TOTALS = {"total", "totals", "sum", "average", "mean"}


class Sheet(NamedTuple):
    head: list[list[str]]
    """The rows above the data that fill most columns. All rows have one width."""
    sample: list[list[str]]
    """Rows from all over the data."""
    date: int
    """Its column."""
    read: Callable[[Sequence[int], Sequence[int], str | None], pd.DataFrame]
    """Columns as text; and columns as floats wherever they are plain with that decimal mark."""
    place: Callable[[int], str]
    """Names a row of the data."""
    marks: str = ".,"
    """The likely decimal marks, if the cells do not tell."""


def _cells(line: str, separator: str) -> list[str]:
    parts = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    return [x.strip() for x in parts]


def _blank(line: str) -> bool:
    return not line[:1].isalnum() and not line.strip(' \t;|,"\xa0')


def _find_data(lines: list[str], separator: str) -> tuple[list[list[str]], int, int] | None:
    """The rows above the data, the data's first line, and the column of dates."""
    reader = csv.reader(islice(lines, _HEAD_LINES), delimiter=separator, skipinitialspace=True)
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


def text_sheet(text: str, known: str | None = None) -> Sheet:
    """`known` is the separator."""
    lines = (text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text).split("\n")
    declared = re.fullmatch(r'"?sep=([^"])"?\s*', lines[0])
    for separator in declared[1] if declared else known or _SEPARATORS:
        if separator in text and (found := _find_data(lines, separator)):
            break
    else:
        raise DataError(
            "no row has a date and a number. The table needs a column of dates, a row for each "
            "date, and names above"
        )
    above, start, date = found
    numbers = _data_lines(lines, start, separator, date, above)
    body = [lines[i].strip(" ") for i in numbers]
    head = _head(above, _cells(body[0], separator), date)
    width = len(head[0])
    require_cells(width * len(body), "the table")
    longest = _check_widths(body, numbers, separator, width)

    def read(texts: Sequence[int], values: Sequence[int], mark: str | None) -> pd.DataFrame:
        table = pd.read_csv(
            io.BytesIO("\n".join(body).encode()),
            sep=separator,
            names=range(longest),
            usecols=[*texts, *values],
            dtype=dict.fromkeys(texts, str) if mark else str,
            na_values=dict.fromkeys(values, MISSING) if mark else None,
            keep_default_na=False,
            decimal=mark or ".",
            skipinitialspace=True,
            low_memory=False,
        )
        if len(table) != len(body):
            raise DataError("a quotation mark in the data is not closed on its line")
        return table

    spaced = body[:: max(1, len(body) // _SAMPLE_ROWS)]
    sample = [_cells(line, separator)[:width] for line in spaced]
    # Between commas, 1.234 is no thousand.
    marks = "." if separator == "," else ".,"
    return Sheet(head, sample, date, read, lambda row: f"line {numbers[row] + 1}", marks)


def _data_lines(
    lines: list[str], start: int, separator: str, date: int, above: list[list[str]]
) -> list[int]:
    """Without blank lines, comments, repeated headers and the footer. Nothing dated is left out."""
    numbers, footer, quick = [], None, re.compile(r'\s*"?\d{4}-\d\d-\d\d')
    for i in range(start, len(lines)):
        line = lines[i]
        if not (date == 0 and footer is None and quick.match(line)):
            if _blank(line) or line.lstrip().startswith("#"):
                continue
            plain = '"' not in line and separator != " "
            cells = line.split(separator, date + 1) if plain else _cells(line, separator)
            text = "".join(cells[date : date + 1]).strip()
            if not quick.match(text) and not looks_like_date(text, True):
                if (cells := _cells(line, separator)) in above or footer is not None:
                    continue
                # What follows a damaged date must not pass for a footer.
                worded = re.search(r"[^\W\d]{3}", text) or _TOTALS & set(map(word, cells))
                if not worded and any(map(is_number, cells)):
                    raise DataError(f"line {i + 1}: {text!r} is not a date")
                footer = i
                continue
            if footer is not None:
                if not any(map(is_number, _cells(line, separator))):
                    continue
                raise DataError(
                    f"line {footer + 1} has no date, but line {i + 1} has one again. Keep one "
                    f"table in a file: {lines[footer][:60]!r}"
                )
        numbers.append(i)
    return numbers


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


def _check_widths(body: list[str], numbers: list[int], separator: str, width: int) -> int:
    """The most cells in a row. A row of another width could shift values to the wrong asset."""
    longest = width
    for line, number in zip(body, numbers, strict=True):
        if '"' not in line and separator != " " and line.count(separator) + 1 == width:
            continue
        cells = _cells(line, separator)
        if len(cells) < width or any(cells[width:]):
            cause = "cut short" if len(cells) < width else f"split by a {separator!r} within a cell"
            raise DataError(
                f"line {number + 1} has {len(cells)} cells, but there are names for {width}. It "
                f"may be {cause}"
            )
        longest = max(longest, len(cells))
    return longest
