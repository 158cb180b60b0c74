"""Which lines of a text hold its data. Nothing dated is left out, and no row may be shifted."""

import csv
import io
import re
from itertools import pairwise

import numpy as np

from torchfsv._utils import DataError
from torchfsv.data._reading._dates import looks_like_date
from torchfsv.data._reading._numbers import is_number
from torchfsv.data._reading._words import word

_TOTALS = {"total", "totals", "sum", "average", "mean"}
_QUOTE = ord('"')
# Working on this many bytes at a time keeps the arrays in the cache.
_BLOCK = 2**18


class Lines:
    def __init__(self, text: bytes) -> None:
        """`text` is UTF-8."""
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
        self.content = text if text.endswith(b"\n") else text + b"\n"
        self._bytes = np.frombuffer(self.content, np.uint8)
        blocks = range(0, len(self.content), _BLOCK)
        ends = (np.flatnonzero(self._bytes[i : i + _BLOCK] == ord("\n")) + i + 1 for i in blocks)
        self._starts = np.concatenate([[0], *ends])

    def __len__(self) -> int:
        return len(self._starts) - 1

    def text(self, i: int) -> str:
        return self.content[self._starts[i] : self._starts[i + 1] - 1].decode()

    def cells(self, i: int, separator: str, more: str = "") -> list[str]:
        reader = csv.reader(
            [self.text(i).strip(" ") + more], delimiter=separator, skipinitialspace=True
        )
        return [x.strip() for x in next(reader, [])]

    def cell(self, i: int, separator: str, column: int) -> str:
        start = self._starts[i]
        line = self.content[start : min(start + 200, self._starts[i + 1])].decode(errors="ignore")
        if separator == " " or '"' in line or line.count(separator) <= column:
            return self.cells(i, separator)[column]
        return line.split(separator, column + 1)[column]

    def stream(self, numbers: np.ndarray) -> tuple[io.BytesIO, bool]:
        """It starts with these lines, and may go on. Also whether they hold a space."""
        breaks = np.flatnonzero(np.diff(numbers) > 1)
        first = self._starts[numbers[np.append(0, breaks + 1)]]
        last = self._starts[numbers[np.append(breaks, -1)] + 1]
        spaces = self.content.find(b" ", first[0], last[-1]) >= 0
        if len(breaks):
            pieces = (self.content[a:b] for a, b in zip(first, last, strict=True))
            return io.BytesIO(b"".join(pieces)), spaces
        (file := io.BytesIO(self.content)).seek(first[0])
        return file, spaces

    def data(
        self, start: int, separator: str, date: int, width: int, above: list[list[str]]
    ) -> np.ndarray:
        """Their numbers."""
        cuts = np.unique(
            [*np.searchsorted(self._starts, range(0, len(self.content), _BLOCK)), len(self)]
        )
        kept = np.concatenate([self._plain(*x, separator, date, width) for x in pairwise(cuts)])
        kept[:start] = False
        for i in (np.flatnonzero(~kept[start:]) + start).tolist():
            cells = self.cells(i, separator)
            if not any(cells) or cells[0].startswith("#") or cells in above:
                continue
            if not _dated(cells, date):
                self._check_footer(i, separator, date, above)
                kept[i:] = False
                break
            if self.text(i).count('"') % 2 and len(self.cells(i, separator, separator)) == len(
                cells
            ):
                raise DataError(f"line {i + 1} has a quotation mark that is not closed")
            if len(cells) < width or any(cells[width:]):
                cause = "cut short" if len(cells) < width else f"split by a {separator!r} in a cell"
                raise DataError(
                    f"line {i + 1} has {len(cells)} cells, but there are names for {width}. It may "
                    f"be {cause}"
                )
            kept[i] = True
        return np.flatnonzero(kept)

    def _plain(self, start: int, stop: int, separator: str, date: int, width: int) -> np.ndarray:
        """The lines that need no closer look: of the right width, with a digit where a date is."""
        left, right = self._starts[[start, stop]]
        chars, starts = self._bytes[left:right], self._starts[start : stop + 1] - left
        if separator == " " or not separator.isascii():
            return np.zeros(stop - start, bool)
        between, closed = chars == ord(separator), np.ones(len(starts), bool)
        if self.content.find(b'"', left, right) >= 0:
            quoted = np.logical_xor.accumulate(chars == _QUOTE)
            between, closed[1:] = between & ~quoted, ~quoted[starts[1:] - 1]
        places = np.append(np.flatnonzero(between), len(chars) - 2)
        before = np.searchsorted(places[:-1], starts)
        count = np.diff(before) + 1
        fits = (count == width) | ((count == width + 1) & between[starts[1:] - 2])
        first = (
            places[np.minimum(before[:-1] + date - 1, len(places) - 1)] + 1 if date else starts[:-1]
        )
        lead = chars[first + (chars[first] == _QUOTE)]
        return fits & closed[:-1] & closed[1:] & (lead >= ord("0")) & (lead <= ord("9"))

    def _check_footer(self, i: int, separator: str, date: int, above: list[list[str]]) -> None:
        """A row with a damaged date, and those after it, must not pass for one."""
        cells = self.cells(i, separator)
        text = "".join(cells[date : date + 1])
        worded = re.search(r"[^\W\d]{3}", text) or _TOTALS & set(map(word, cells))
        if not worded and any(map(is_number, cells)):
            raise DataError(f"line {i + 1}: {text!r} is not a date")
        for later in range(i + 1, len(self)):
            row = self.cells(later, separator)
            if _dated(row, date) and any(map(is_number, row)) and row not in above:
                raise DataError(
                    f"line {i + 1} has no date, but line {later + 1} has one again. Keep one table "
                    f"in a file: {self.text(i)[:60]!r}"
                )


def _dated(cells: list[str], date: int) -> bool:
    return looks_like_date("".join(cells[date : date + 1]), True)
