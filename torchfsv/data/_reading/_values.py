"""Stage 6: the numbers in a sheet's columns of values."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import DataError, DataWarning, first_few, warn
from torchfsv.data._reading._numbers import (
    DECIMAL_MARKS,
    MarkEvidence,
    find_decimal_mark,
    is_code,
    is_number,
    parse_number,
)
from torchfsv.data._reading._options import ReadOptions
from torchfsv.data._reading._sheet import Sheet, factorize, first_row
from torchfsv.data._table import NUMERIC_KINDS

# Two columns are proportional if their largest ratio is within this factor of their smallest.
_RATIO_TOLERANCE = 1.001


class _Oddities(NamedTuple):
    """The cells of one column that are no numbers, though not plainly missing either."""

    codes: list[str]
    """Those that pass for missing, such as "B" or "#DIV/0!"."""
    error: str | None
    """What is wrong with the first of any others."""
    is_text: bool
    """Whether the column has no number at all."""


class Numbers:
    """Some columns of a sheet, parsed with one decimal mark.

    A bad cell is NaN at first, since its column may yet prove not to be needed.
    """

    def __init__(
        self, cells: pd.DataFrame, sheet: Sheet, mark: str, missing: Sequence[str | float]
    ) -> None:
        self._sheet = sheet
        self._mark = mark
        self._missing_texts = {str(code).strip().lower() for code in missing}
        self._positions = {
            column: position for position, column in enumerate(cells.columns.tolist())
        }
        self._oddities: dict[int, _Oddities] = {}
        if set(cells.dtypes.to_numpy()) == {np.dtype(float)}:
            self._values = cells.to_numpy(float)
        else:
            self._values = np.array([self._parse(cells[j]) for j in cells.columns]).T
        if missing:
            is_missing = np.isin(self._values, [_code_as_number(code, mark) for code in missing])
            self._values = np.where(is_missing, np.nan, self._values)

    def of(self, columns: list[int]) -> np.ndarray:
        """Return the values of some columns, (rows, columns)."""
        positions = [self._positions[column] for column in columns]
        if positions == list(range(len(self._positions))):
            return self._values
        return self._values[:, positions]

    def check(self, columns: list[int], *, may_be_text: bool) -> None:
        """Refuse a bad cell in the columns that are used, and warn of any codes in them."""
        codes = []
        for column in sorted(self._oddities.keys() & set(columns)):
            oddities = self._oddities[column]
            if oddities.is_text and may_be_text:
                continue  # a column of remarks or of errors, which is left out later
            if oddities.error is not None:
                raise DataError(oddities.error)
            codes += oddities.codes
        if codes:
            listed = first_few(map(repr, dict.fromkeys(codes)))
            warn(f"these codes among the numbers are read as missing: {listed}", DataWarning)

    def _parse(self, cells: pd.Series) -> np.ndarray:
        """Return one column's values, and note its oddities."""
        if cells.dtype.kind in NUMERIC_KINDS:
            return cells.to_numpy(float, na_value=np.nan)
        text_of_row, texts = factorize(cells)
        values = [parse_number(text, self._mark) for text in texts]
        odd = [i for i, value in enumerate(values) if value is None]
        odd = [i for i in odd if texts[i].strip().lower() not in self._missing_texts]
        if odd:
            wrong = next((i for i in odd if not is_code(texts[i])), None)
            error = None
            if wrong is not None:
                row = self._sheet.row_name(first_row(text_of_row, wrong))
                why = _why_not_a_number(texts[wrong], self._mark)
                error = f"{row}, column {self._sheet.names[cells.name]!r}: {why}"
            codes = [texts[i].strip() for i in odd]
            self._oddities[cells.name] = _Oddities(codes, error, not any(map(is_number, texts)))
        return np.array(values, float)[text_of_row]  # None becomes NaN


class Parsings(NamedTuple):
    """The numbers under each decimal mark that the file leaves possible."""

    candidates: list[Numbers]
    ambiguous_cell: str

    def agreed(self, tables: list[pd.DataFrame], *, of_prices: bool) -> pd.DataFrame:
        """Return the first of the candidates' tables, unless the choice would matter."""
        first, *others = tables
        # Prices that are all a thousand times larger have the same returns.
        if all(first.equals(x) or (of_prices and _are_proportional(first, x)) for x in others):
            return first
        cell = self.ambiguous_cell
        raise DataError(
            f"no cell tells the decimal mark from the thousands': {cell.strip()!r} is "
            f"{parse_number(cell, '.'):g} with decimal='.', and {parse_number(cell, ','):g} with "
            "decimal=','. Pass one"
        )


def parse_values(sheet: Sheet, columns: list[int], options: ReadOptions) -> Parsings:
    """Read some columns, in one pass over the sheet."""
    if not columns:
        raise DataError("no column holds a number")
    known_mark = options.decimal or _mark_from_sample(sheet, columns)
    cells = sheet.read_values(columns, known_mark)
    evidence = MarkEvidence(known_mark) if known_mark else _marks_from_all_cells(cells, sheet)
    candidates = [Numbers(cells, sheet, mark, options.missing or ()) for mark in evidence.marks]
    return Parsings(candidates, evidence.ambiguous_cell)


def _mark_from_sample(sheet: Sheet, columns: list[int]) -> str | None:
    marks = find_decimal_mark(row[j] for row in sheet.sample for j in columns).marks
    return marks if len(marks) == 1 else None


def _marks_from_all_cells(cells: pd.DataFrame, sheet: Sheet) -> MarkEvidence:
    """Return one decimal mark, or both if the values depend on a choice that nothing settles."""
    columns = (cells[j] for j in cells.columns)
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


def _code_as_number(code: str | float, mark: str) -> float:
    """Return the value of a user's code for missing data, or NaN if it is only text."""
    try:
        return float(code)
    except ValueError:
        number = parse_number(str(code), mark)
        return math.nan if number is None else number


def _why_not_a_number(text: str, mark: str) -> str:
    other_mark = DECIMAL_MARKS.replace(mark, "")
    if parse_number(text, other_mark) is not None:
        return f"{text!r} is not a number with the decimal mark {mark!r}. Correct it"
    return f"{text!r} is not a number. Correct it, or pass missing={text.strip()!r} to skip it"
