"""Numbers as people write them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

DECIMAL_MARKS = ".,"

_MISSING_WORDS = (
    "NA",
    "N/A",
    "NaN",
    "NULL",
    "None",
    "#N/A",
    "#N/A N/A",
    "N.A.",
    "ND",
    "<NA>",
    "#NA",
    "NaT",
)
MISSING = frozenset(
    {"", "-", "--", ".", "..", "?", "\u2013", "\u2014", "missing", "#NV", "#N/D", "k.A."}
    | {spelling for word in _MISSING_WORDS for spelling in (word, word.lower(), word.upper())}
)
"""The spellings of a missing value, for pandas' parser, which does not ignore case."""
_MISSING_LOWER_CASE = {word.lower() for word in MISSING}

# What data services and spreadsheets write for a missing value: a capital letter, an error,
# marks alone, or a short form of "not available".
_CODE = re.compile(r"\.?[A-Z]|\.[a-z]|(?:#|\$\$).*|[\W_]+|(?i:n[./ ]{1,2}[a-z]\.?)")

_TOO_LONG = 100
# Other spaces and apostrophes, which group thousands, and the typographer's minus.
_TO_ASCII = str.maketrans(dict.fromkeys("\xa0\u202f\u2009'\u2019", " ") | {"\u2212": "-"})
# The digits, with whatever may stand around them. An accountant's (1.5) is negative.
_DECORATED = re.compile(
    r"(?P<bracket>\()?"
    r"(?P<sign>[-+])?"
    r"(?:US\$|[$€£¥])? ?"
    r"(?P<minus_after_currency>-)?"
    r"(?P<digits>[\d., ]*\d[.,]?)"
    r"(?:[eE](?P<exponent>[-+]?\d{1,3}))? ?"
    r"(?P<unit>[%$€£¥])?"
    r"(?P<trailing_minus>-)?"
    r"(?(bracket)\))",
    re.ASCII,
)
_SIGN_GROUPS = ("bracket", "sign", "minus_after_currency", "trailing_minus")


def _digits_pattern(mark: str, thousands: str) -> re.Pattern[str]:
    """Match digits that are not grouped, or are grouped in threes or as in India's 12,34,567."""
    grouped = rf"[1-9]\d{{0,2}}(?P<by>[ {thousands}])(?:\d{{2,3}}(?P=by))*\d{{3}}"
    return re.compile(rf"(?P<whole>\d*|{grouped})(?:[{mark}](?P<fraction>\d*))?")


_DIGITS = {".": _digits_pattern(".", thousands=","), ",": _digits_pattern(",", thousands=".")}


class MarkEvidence(NamedTuple):
    """What some cells say about their decimal mark."""

    marks: str
    """The marks that remain possible: one, or both."""
    ambiguous_cell: str = ""
    """If both remain, the first cell whose value depends on the choice, if there is one."""


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING_LOWER_CASE


def is_code(text: str) -> bool:
    """Tell whether a cell among numbers is a code for a missing value, and so no typing error."""
    return _CODE.fullmatch(text.strip()) is not None


def is_blank(text: str) -> bool:
    """Tell whether a cell is missing, or a code for that. One that starts with a digit is not."""
    return not text[:1].isdigit() and (is_missing(text) or is_code(text))


def parse_number(text: str, mark: str) -> float | None:
    """Return a cell's value, given the decimal mark. 1% is 0.01.

    The result is NaN if the cell marks a missing value, and `None` if it is no number.
    """
    if is_missing(text):
        return float("nan")
    if len(text) >= _TOO_LONG:
        return None
    parts = _DECORATED.fullmatch(text.strip().translate(_TO_ASCII))
    if parts is None:
        return None
    digits = _DIGITS[mark].fullmatch(parts["digits"])
    signs = [parts[name] for name in _SIGN_GROUPS if parts[name]]
    if digits is None or len(signs) > 1:
        return None

    whole = re.sub("[ .,]", "", digits["whole"])
    fraction = digits["fraction"] or "0"
    exponent = int(parts["exponent"] or "0")
    if parts["unit"] == "%":
        exponent -= 2
    value = float(f"0{whole}.{fraction}e{exponent}")
    return -value if signs and signs != ["+"] else value


def is_number(text: str) -> bool:
    """Tell whether a cell is a number, and not a missing one, with either decimal mark."""
    if is_missing(text):
        return False
    return any(parse_number(text, mark) is not None for mark in DECIMAL_MARKS)


def find_decimal_mark(cells: Iterable[str]) -> MarkEvidence:
    """Look for the first cell that is a number with one decimal mark, and not with the other."""
    ambiguous_cell = ""
    for text in cells:
        if ("." in text or "," in text) and not is_missing(text):
            marks = "".join(mark for mark in DECIMAL_MARKS if parse_number(text, mark) is not None)
            if len(marks) == 1:
                return MarkEvidence(marks)
            if marks and not ambiguous_cell:
                ambiguous_cell = text
    return MarkEvidence(DECIMAL_MARKS, ambiguous_cell)
