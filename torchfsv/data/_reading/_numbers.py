"""Numbers as people write them."""

import re
from collections.abc import Iterable

_WORDS = (
    "NA",
    "N/A",
    "n/a",
    "NaN",
    "NULL",
    "None",
    "#N/A",
    "#N/A N/A",
    "N.A.",
    "ND",
    "<NA>",
    "#NA",
)
MISSING = frozenset(
    {"", "-", "--", ".", "..", "?", "\u2013", "\u2014", "missing", "#NV", "#N/D", "k.A."}
    | {spelling for word in _WORDS for spelling in (word, word.lower(), word.upper())}
)
_FOLDED = {word.lower() for word in MISSING}
_SPACES = str.maketrans(dict.fromkeys("\xa0\u202f\u2009'\u2019", " ") | {"\u2212": "-"})
_DRESSED = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])?(?:US\$|[$€£¥])? ?(?P<inner>-)?(?P<digits>[\d., ]*\d[.,]?)"
    r"(?P<exponent>[eE][-+]?\d{1,3})? ?(?P<unit>[%$€£¥])?(?P<after>-)?(?(open)\))",
    re.ASCII,
)
_LAYOUTS = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}(?P<by>[ {other}])(?:\d{{2,3}}(?P=by))*\d{{3}})(?:[{mark}](\d*))?"
    )
    for mark, other in (".,", ",.")
}


def is_missing(text: str) -> bool:
    return text.strip().lower() in _FOLDED


def parse_number(text: str, mark: str) -> float | None:
    """With that decimal mark. NaN if it is missing, and `None` if it is no number. 1% is 0.01."""
    if is_missing(text):
        return float("nan")
    outer = _DRESSED.fullmatch(text.strip().translate(_SPACES)) if len(text) < 100 else None
    inner = outer and _LAYOUTS[mark].fullmatch(outer["digits"])
    if not outer or not inner:
        return None
    signs = [outer[name] for name in ("open", "sign", "inner", "after") if outer[name]]
    if len(signs) > 1:
        return None
    exponent = int((outer["exponent"] or "e0")[1:]) - 2 * (outer["unit"] == "%")
    value = float(f"0{re.sub('[ .,]', '', inner[1])}.{inner[3] or 0}e{exponent}")
    return -value if signs and signs != ["+"] else value


def is_number(text: str) -> bool:
    return not is_missing(text) and any(parse_number(text, mark) is not None for mark in ".,")


def decimal_marks(cells: Iterable[str]) -> tuple[str, str]:
    """The mark that the first telling cell has; or both, and any cell whose value they change."""
    doubtful = ""
    for text in cells:
        if ("." in text or "," in text) and not is_missing(text):
            marks = "".join(mark for mark in ".," if parse_number(text, mark) is not None)
            if len(marks) == 1:
                return marks, ""
            doubtful = doubtful or (text if marks else "")
    return ".,", doubtful
