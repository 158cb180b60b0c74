"""Stage 3 for delimited text: which lines hold the data.

Nothing dated is left out, and no row may be shifted. Lines are numbered from 0, and from 1 in
messages.
"""

import csv
import io
import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchfsv._utils import DataError
from torchfsv.data._reading._numbers import is_blank, is_missing, is_number
from torchfsv.data._reading._sheet import cell_or_blank
from torchfsv.data._reading._timestamps import looks_like_date
from torchfsv.data._reading._words import TOTALS, keyword

_QUOTE = ord('"')
_THREE_LETTERS = re.compile(r"[^\W\d]{3}")
# Working on this many bytes at a time keeps the arrays in the cache.
_BLOCK_BYTES = 2**18
# A date or a symbol is looked for within this many bytes, before the whole line is split.
_PREFIX_BYTES = 200
# In lines longer than this, separators are quicker to count one line at a time.
_LONG_LINE_BYTES = 1000


class Dialect(NamedTuple):
    """The form that every line of the data has."""

    separator: str
    date_column: int
    width: int
    """How many columns have names."""


class Lines:
    """UTF-8 text, with access to any line by its number."""

    def __init__(self, text: bytes) -> None:
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        self._content = text if text.endswith(b"\n") else text + b"\n"
        self._bytes = np.frombuffer(self._content, np.uint8)
        ends = (
            np.flatnonzero(self._bytes[offset : offset + _BLOCK_BYTES] == ord("\n")) + offset + 1
            for offset in range(0, len(self._content), _BLOCK_BYTES)
        )
        # The offset of each line, and then the length of the text.
        self._starts = np.concatenate([[0], *ends])

    def __len__(self) -> int:
        return len(self._starts) - 1

    def text(self, line: int) -> str:
        return self._content[self._starts[line] : self._starts[line + 1] - 1].decode()

    def cells(self, line: int, separator: str, suffix: str = "") -> list[str]:
        """Split a line, with `suffix` appended, into cells without their quotes and padding."""
        text = self.text(line).strip(" ") + suffix
        reader = csv.reader([text], delimiter=separator, skipinitialspace=True)
        return [cell.strip() for cell in next(reader, [])]

    def column(self, lines: np.ndarray, separator: str, column: int) -> list[str]:
        """Return one cell of each line, if possible without splitting the rest of a long one."""
        starts = self._starts[lines]
        stops = np.minimum(starts + _PREFIX_BYTES, self._starts[lines + 1])
        mark = separator.encode()
        cells = []
        for line, start, stop in zip(lines.tolist(), starts.tolist(), stops.tolist(), strict=True):
            prefix = self._content[start:stop]
            parts = prefix.split(mark, column + 1)
            if separator == " " or _QUOTE in prefix or len(parts) <= column + 1:
                cells.append(self.cells(line, separator)[column])
            else:
                cells.append(parts[column].decode())
        return cells

    def has_space(self, first: int, last: int) -> bool:
        """Tell whether any line from `first` to `last`, inclusive, holds a space."""
        return self._content.find(b" ", self._starts[first], self._starts[last + 1]) >= 0

    def stream(self, lines: np.ndarray, top_line: bytes = b"") -> io.BytesIO:
        """Return a file of any `top_line` and these lines, which ascend. More may follow."""
        gaps = np.flatnonzero(np.diff(lines) > 1)
        run_starts = self._starts[lines[np.append(0, gaps + 1)]]
        run_stops = self._starts[lines[np.append(gaps, -1)] + 1]
        if len(gaps) or top_line:
            runs = zip(run_starts, run_stops, strict=True)
            content = memoryview(self._content)
            return io.BytesIO(b"".join([top_line, *(content[start:stop] for start, stop in runs)]))
        file = io.BytesIO(self._content)
        file.seek(run_starts[0])
        return file

    def regular(self, dialect: Dialect) -> np.ndarray:
        """Mark the lines that need no closer look: of the right width, with a digit for a date."""
        if dialect.separator == " " or not dialect.separator.isascii():
            return np.zeros(len(self), bool)
        cuts = np.searchsorted(self._starts, range(0, len(self._content), _BLOCK_BYTES))
        blocks = pairwise(np.unique([*cuts, len(self)]))
        return np.concatenate([self._regular_block(start, stop, dialect) for start, stop in blocks])

    def _regular_block(self, start: int, stop: int, dialect: Dialect) -> np.ndarray:
        """Do the work of `regular` for the lines from `start` up to `stop`."""
        left, right = self._starts[[start, stop]]
        chars = self._bytes[left:right]
        starts = self._starts[start : stop + 1] - left

        is_separator = chars == ord(dialect.separator)
        starts_unquoted = np.ones(len(starts), bool)
        if self._content.find(b'"', left, right) >= 0:
            quoted = np.logical_xor.accumulate(chars == _QUOTE)
            is_separator &= ~quoted
            starts_unquoted[1:] = ~quoted[starts[1:] - 1]
        quotes_close = starts_unquoted[:-1] & starts_unquoted[1:]

        widths, date_starts = _widths_and_date_starts(is_separator, starts, dialect.date_column)
        ends_in_separator = is_separator[starts[1:] - 2]
        fits = (widths == dialect.width) | ((widths == dialect.width + 1) & ends_in_separator)
        date_starts = np.where(chars[date_starts] == _QUOTE, date_starts + 1, date_starts)
        leading = chars[date_starts]
        return fits & quotes_close & (leading >= ord("0")) & (leading <= ord("9"))


def _widths_and_date_starts(
    is_separator: np.ndarray, starts: np.ndarray, date_column: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each line's number of cells, and the offset of its date."""
    if date_column == 0 and len(is_separator) > _LONG_LINE_BYTES * len(starts):
        counts = [np.count_nonzero(is_separator[a:b]) for a, b in pairwise(starts.tolist())]
        return np.array(counts) + 1, starts[:-1]
    # The last entry is a sentinel, for lines with too few separators.
    separators = np.append(np.flatnonzero(is_separator), len(is_separator) - 2)
    separators_before = _count_before(separators[:-1], starts)
    widths = np.diff(separators_before) + 1
    if date_column == 0:
        return widths, starts[:-1]
    before_date = separators_before[:-1] + date_column - 1
    return widths, separators[np.minimum(before_date, len(separators) - 1)] + 1


def _count_before(separators: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Count the separators before each start of a line. Both arrays are ascending offsets."""
    per_line, remainder = divmod(len(separators), len(starts) - 1)
    if per_line and not remainder:
        # Usually all lines have as many, and to check that is much quicker than to search.
        by_line = separators.reshape(-1, per_line)
        if (by_line[:, 0] >= starts[:-1]).all() and (by_line[:, -1] < starts[1:]).all():
            return np.arange(0, len(separators) + 1, per_line)
    return np.searchsorted(separators, starts)


def has_date(cells: list[str], date_column: int) -> bool:
    return looks_like_date(cell_or_blank(cells, date_column), serial=True)


class DataLines(NamedTuple):
    """Where a table's rows are."""

    numbers: np.ndarray
    repeated_header: int | None
    """The first line among them that repeats a row from above the data."""
    next_table: int | None
    """The line with the names of a later table."""


def find_data_lines(
    lines: Lines, dialect: Dialect, start: int, rows_above: list[list[str]], *, one_part: bool
) -> DataLines:
    """Find the data's lines, from `start` to the footer, the next table or the end.

    Blank lines and comments are skipped. So are repeats of `rows_above`, unless the user has asked
    for `one_part` of such a file. A damaged row raises.
    """
    is_data = lines.regular(dialect)
    is_data[:start] = False
    irregular = np.flatnonzero(~is_data[start:]) + start
    repeated_header = next_table = None
    for line in irregular.tolist():
        cells = lines.cells(line, dialect.separator)
        if not any(cells) or cells[0].startswith("#"):
            continue
        if cells in rows_above and not one_part:
            repeated_header = repeated_header or line
            continue
        if not _is_dated(cells, dialect.date_column):
            next_table = _search_footer(lines, line, dialect, rows_above)
            is_data[line:] = False
            break
        _check_row(lines, line, cells, dialect)
        is_data[line] = True
    numbers = np.flatnonzero(is_data)
    if len(numbers) > 1 and _sums_dates(lines, numbers[-2:], dialect):
        numbers = numbers[:-1]
    return DataLines(numbers, repeated_header, next_table)


def _sums_dates(lines: Lines, last_two: np.ndarray, dialect: Dialect) -> bool:
    """Recognise a row of totals that has added up dates such as 20240131, too."""
    before, last = (lines.cells(line, dialect.separator) for line in last_two)
    date_before, date = (cell_or_blank(row, dialect.date_column) for row in (before, last))
    return keyword(last[0]) in TOTALS and date.isdigit() and len(date) > len(date_before)


def _is_dated(cells: list[str], date_column: int) -> bool:
    """Tell whether a row has a date. Where each asset has its own, the first's may be blank."""
    date_text = cell_or_blank(cells, date_column)
    if not is_blank(date_text):
        return looks_like_date(date_text, serial=True)
    filled = [cell for cell in cells if not is_blank(cell)]
    return len(filled) > 1 and looks_like_date(filled[0], serial=True) and is_number(filled[1])


def _check_row(lines: Lines, line: int, cells: list[str], dialect: Dialect) -> None:
    """Refuse a dated line whose cells would not fall under their names."""
    separator = dialect.separator
    width = dialect.width
    odd_quotes = lines.text(line).count('"') % 2 == 1
    # An open quote swallows one more separator, which would otherwise add a cell.
    if odd_quotes and len(lines.cells(line, separator, suffix=separator)) == len(cells):
        raise DataError(f"line {line + 1} has a quotation mark that is not closed. Close it")
    if len(cells) < width or any(cells[width:]):
        cause = "cut short" if len(cells) < width else f"split by a {separator!r} in a cell"
        raise DataError(
            f"line {line + 1} has {len(cells)} cells, but there are names for {width}. It may "
            f"be {cause}. Correct that line"
        )


def _search_footer(
    lines: Lines, line: int, dialect: Dialect, rows_above: list[list[str]]
) -> int | None:
    """Return the line of the names of any further table, in a footer that starts at `line`.

    A row with a damaged date, and those after it, must not pass for a footer.
    """
    cells = lines.cells(line, dialect.separator)
    date_text = cell_or_blank(cells, dialect.date_column)
    has_words = _THREE_LETTERS.search(date_text) or TOTALS & set(map(keyword, cells))
    if not has_words and any(map(is_number, cells)) and cells not in rows_above:
        raise DataError(
            f"line {line + 1}: {date_text!r} is not a date. Correct or delete that line"
        )

    names_line = None
    for later in range(line, len(lines)):
        row = lines.cells(later, dialect.separator)
        if _could_be_names(row, dialect, rows_above):
            names_line = later
        elif has_date(row, dialect.date_column) and any(map(is_number, row)):
            if names_line is None:
                raise DataError(
                    f"line {line + 1} has no date, but line {later + 1} has one again. Correct or "
                    f"delete that line, or put # before it: {lines.text(line)[:60]!r}"
                )
            return names_line
    return None


def _could_be_names(row: list[str], dialect: Dialect, rows_above: list[list[str]]) -> bool:
    """Tell a further table's names from its title, or from a row of data with a damaged date."""
    if any(row) and row in rows_above[-1:]:
        return True
    date_text = cell_or_blank(row, dialect.date_column)
    if any(character.isdigit() for character in date_text) or any(map(is_number, row)):
        return False
    return any(not is_missing(cell) for j, cell in enumerate(row) if j != dialect.date_column)
