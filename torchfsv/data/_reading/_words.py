"""What the names of columns say. The vocabularies hold names as `keyword` spells them."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

DATES = {"date", "dates", "datetime", "time", "timestamp", "day", "period", "month", "index"}
DATES |= {"datum", "fecha", "data", "tradedate", "observationdate", "timeperiod", "datadate"}
DATES |= {"日期", "日付", "날짜", "дата", "tarih"}
# These identify an asset for good, whatever becomes of its ticker.
PERMANENT_IDS = {"permno", "gvkey", "permid", "secid", "figi", "securityid", "assetid", "stockid"}
SYMBOLS = {"symbol", "ticker", "tic", "asset", "permno", "isin", "ric", "security", "instrument"}
# These name the assets only if their cells are text.
LABELS = {"name", "stock", "code", "id", "variable", "series", "key", "company", "fund", "currency"}
# Beside one asset's fields, these describe that asset, and do not name it.
ATTRIBUTES = {"currency", "series"}
# A row of the header that starts so describes the columns, and does not name them.
DESCRIPTIONS = {"currency", "curr", "ccy", "unit", "units", "multiplier", "unitmultiplier", "code"}
DESCRIPTIONS |= {"frequency", "decimals", "datatype", "type", "source", "exchange"}
# Whole numbers under these names are parts of the date.
DATE_PARTS = {"year", "quarter", "month", "week", "weekday", "day"}
# These mark a footer's row of numbers.
TOTALS = {"total", "totals", "sum", "average", "mean"}

# Each list has the best first.
_ADJUSTED = ["adjclose", "adjustedclose", "adjusted", "closeadj", "adjprice", "adjustedprice"]
CLOSES = [*_ADJUSTED, "close", "closelast", "closeprice", "closingprice", "last", "lastprice"]
CLOSES += ["schlusskurs", "price", "prc"]
RETURNS = ["return", "returns", "ret", "logreturn", "dailyreturns", "dailyreturn"]
CLOSES_AND_RETURNS = CLOSES + RETURNS

_OTHERS = {"open", "high", "low", "volume", "vol", "change", "dividends", "stocksplits", "openint"}
_OTHERS |= {"capitalgains", "adjopen", "adjhigh", "adjlow", "adjvolume", "totalvolume", "turnover"}
_OTHERS |= {"marketcap", "mktcap", "curmktcap", "marketvalue", "openprice", "highprice", "lowprice"}
_OTHERS |= {"bid", "ask", "mid"}
FIELDS = {*CLOSES_AND_RETURNS, *_OTHERS}

# A name is split only within this many characters, which bounds the work on a damaged header.
_LONGEST_SPLIT = 100


class AssetField(NamedTuple):
    """What one column holds, such as the close of AAPL."""

    asset: str
    field: str


@lru_cache(2**15)
def keyword(name: str) -> str:
    """Reduce a name to lower-case letters and digits, without a numbering, a prefix or a unit.

    "Adj Close**" gives "adjclose", "4. Close (USD)" gives "close", and "PX_LAST" gives "last".
    """
    return re.sub(r"^\d\. |^px[_ ]?(?=\w{3})|\(.*\)|[\W_]", "", name.lower())


def split_field(name: str) -> AssetField | None:
    """Split a name such as AAPL.Adjusted or Close_AAPL, or return `None` if it is not one."""
    if keyword(name) in FIELDS:
        return None
    parts = halves(name)
    # In either order, the longest field is tried first.
    field_last = [AssetField(asset=left, field=right) for left, right in parts]
    field_first = [AssetField(asset=right, field=left) for left, right in reversed(parts)]
    for pair in field_last + field_first:
        if pair.asset and keyword(pair.field) in FIELDS:
            return pair
    return None


def are_known_fields(names: Iterable[str]) -> bool:
    """Tell whether all the names are those of fields, with a close or a return among them."""
    words = set(map(keyword, names))
    return words <= FIELDS and not words.isdisjoint(CLOSES_AND_RETURNS)


def is_flag(name: str) -> bool:
    """Tell whether a column is called the flags of another, as "USD_FLAGS" is."""
    return re.search(r"[\W_](flags?|status)$", name, re.IGNORECASE) is not None


def halves(name: str) -> list[tuple[str, str]]:
    """Return each way to cut a name in two at a mark or a space, from left to right."""
    cuts = re.finditer("[._ :-]", name[:_LONGEST_SPLIT])
    return [(name[: cut.start()], name[cut.end() :]) for cut in cuts]


def unguarded(name: str) -> str:
    """Tidy a name, and drop the apostrophe that keeps one such as =1+1 text in a spreadsheet."""
    return re.sub(r"^'(?=[-=+@])", "", unicodedata.normalize("NFC", name.strip()))
