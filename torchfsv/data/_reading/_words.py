"""What the names of columns say. The vocabularies hold names as `keyword` spells them."""

import re
from functools import lru_cache
from typing import NamedTuple

DATES = {"date", "dates", "datetime", "time", "timestamp", "day", "period", "month", "index"}
DATES |= {"datum", "fecha", "data", "tradedate", "observationdate", "timeperiod", "datadate"}
SYMBOLS = {"symbol", "ticker", "tic", "asset", "permno", "isin", "ric", "security", "instrument"}
# These name the assets only if their cells are text.
LABELS = {"name", "stock", "code", "id", "variable", "series", "key", "company", "fund", "currency"}
# These mark a footer's row of numbers.
TOTALS = {"total", "totals", "sum", "average", "mean"}

# Each list has the best first.
_ADJUSTED = ["adjclose", "adjustedclose", "adjusted", "closeadj", "adjprice", "adjustedprice"]
CLOSES = [*_ADJUSTED, "close", "closelast", "closeprice", "closingprice", "pxlast", "last"]
CLOSES += ["lastprice", "schlusskurs", "price"]
RETURNS = ["return", "returns", "ret", "logreturn", "dailyreturns", "dailyreturn"]
CLOSES_AND_RETURNS = CLOSES + RETURNS

_OTHERS = {"open", "high", "low", "volume", "vol", "change", "dividends", "stocksplits", "openint"}
_OTHERS |= {"capitalgains", "adjopen", "adjhigh", "adjlow", "adjvolume"}
FIELDS = {*CLOSES_AND_RETURNS, *_OTHERS}

# A name is split only within this many characters, which bounds the work on a damaged header.
_LONGEST_SPLIT = 100


class AssetField(NamedTuple):
    """What one column holds, such as the close of AAPL."""

    asset: str
    field: str


@lru_cache(2**15)
def keyword(name: str) -> str:
    """Reduce a name to lower-case letters and digits, without a numbering or a unit.

    "Adj Close**" gives "adjclose", and "4. Close (USD)" gives "close".
    """
    return re.sub(r"^\d\. |\(.*\)|[\W_]", "", name.lower())


def split_field(name: str) -> AssetField | None:
    """Split a name such as AAPL.Adjusted or Close_AAPL, or return `None` if it is not one."""
    if keyword(name) in FIELDS:
        return None
    cuts = re.finditer("[._ :-]", name[:_LONGEST_SPLIT])
    halves = [(name[: cut.start()], name[cut.end() :]) for cut in cuts]
    # In either order, the longest field is tried first.
    field_last = [AssetField(asset=left, field=right) for left, right in halves]
    field_first = [AssetField(asset=right, field=left) for left, right in reversed(halves)]
    for pair in field_last + field_first:
        if pair.asset and keyword(pair.field) in FIELDS:
            return pair
    return None
