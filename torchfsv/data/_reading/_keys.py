"""Stage 4: the keys of a long table, which are the columns that tell apart the rows of one date."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfsv.data._reading._columns import at_the_ends
from torchfsv.data._reading._numbers import is_code, is_number
from torchfsv.data._reading._sheet import Sheet, factorize, factorize_pairs
from torchfsv.data._reading._timestamps import looks_like_time
from torchfsv.data._reading._words import (
    FIELDS,
    keyword,
    unguarded,
)

_NAMES_LOOKED_AT = 100


class Symbols(NamedTuple):
    """The asset in each row of a long table."""

    columns: list[int]
    """Those that tell the rows apart. They hold no values."""
    codes: np.ndarray
    """(rows,): a position in `names`."""
    names: list[str]
    used_rows: np.ndarray | None = None
    """The rows to read, if not all."""
    field: str | None = None
    """What the used rows hold, in a table that has a row for each field."""


def key_of(column: pd.Series) -> Symbols:
    """Return the symbols that one column would give."""
    spelling_codes, spellings = factorize(column)
    name_of_spelling, names = pd.factorize(pd.Index([unguarded(text) for text in spellings]))
    codes = spelling_codes if len(names) == len(spellings) else name_of_spelling[spelling_codes]
    return Symbols([column.name], codes, names.tolist())


def joined(keys: list[Symbols]) -> Symbols:
    """Return an asset for each combination of the keys, named by them all."""
    first, *others = keys
    if not others:
        return first
    rest = joined(others)
    codes, lefts, rights = factorize_pairs(first.codes, rest.codes)
    names = [
        f"{first.names[i]} {rest.names[j]}".strip() for i, j in zip(lefts, rights, strict=True)
    ]
    return Symbols(first.columns + rest.columns, codes, names)


def other_keys(sheet: Sheet, columns: list[int]) -> list[Symbols]:
    """Read the columns that could tell rows apart. Numbers that seldom repeat are values."""
    possible = [j for j in at_the_ends(columns) if _could_identify(sheet, j)]
    if not possible:
        return []
    texts = sheet.read_texts(possible)
    keys = (key_of(texts[j]) for j in possible)
    return [key for key in keys if has_codes(key) or 2 * len(key.names) <= len(key.codes)]


def has_codes(key: Symbols) -> bool:
    """Tell whether a key's names could not be amounts: they have letters or leading zeros."""
    names = key.names[:_NAMES_LOOKED_AT]
    return _are_words(names) or any(re.fullmatch(r"0\d+", name) for name in names)


def _could_identify(sheet: Sheet, column: int) -> bool:
    """Tell whether a column has text or whole numbers, and is not called a field."""
    # NA may be a ticker.
    cells = sheet.sampled(column) or [row[column] for row in sheet.sample if row[column]]
    if not cells or keyword(sheet.names[column]) in FIELDS or looks_like_time(cells[0]):
        return False
    return _are_words(cells) or all(cell.isdigit() for cell in cells if is_number(cell))


def _are_words(cells: list[str]) -> bool:
    """Tell whether cells are text, and not numbers with some codes for missing ones."""
    words = [cell for cell in cells if cell and not is_number(cell)]
    return not all(map(is_code, words)) or 2 * len(words) > len(cells)


def ranks(values: np.ndarray) -> np.ndarray:
    """Number the distinct values from 0."""
    return np.unique(values, return_inverse=True)[1]


def distinct_pairs(first: np.ndarray, second: np.ndarray) -> int:
    """Count the distinct pairs in two arrays of codes."""
    width = int(second.max()) + 1
    pairs = first * width
    pairs += second
    size = (int(first.max()) + 1) * width
    if size > 16 * len(pairs):
        return len(pd.unique(pairs))
    seen = np.zeros(size, bool)  # quicker than hashing, if it is small
    seen[pairs] = True
    return int(np.count_nonzero(seen))
