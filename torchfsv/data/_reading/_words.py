"""What the names of columns say."""

import re
from functools import lru_cache

DATES = {"date", "dates", "datetime", "time", "timestamp", "day", "period", "month", "index"}
DATES |= {"datum", "fecha", "data", "tradedate", "observationdate", "timeperiod", "datadate"}
SYMBOLS = {"symbol", "ticker", "tic", "asset", "permno", "isin", "ric", "security", "instrument"}
# These name the assets only if their cells are text.
LABELS = {"name", "stock", "code", "id", "variable", "series", "key", "company", "fund", "currency"}
# Each list has the best first.
ADJUSTED = ["adjclose", "adjustedclose", "adjusted", "closeadj", "adjprice", "adjustedprice"]
CLOSES = [*ADJUSTED, "close", "closelast", "closeprice", "closingprice", "pxlast", "last"]
CLOSES += ["lastprice", "schlusskurs", "price"]
RETURNS = ["return", "returns", "ret", "logreturn", "dailyreturns", "dailyreturn"]
_OTHERS = {"open", "high", "low", "volume", "vol", "change", "dividends", "stocksplits", "openint"}
FIELDS = {*CLOSES, *RETURNS, *_OTHERS, "capitalgains", "adjopen", "adjhigh", "adjlow", "adjvolume"}


@lru_cache(2**15)
def word(name: str) -> str:
    """ "Adj Close**" gives "adjclose", and "4. Close (USD)" gives "close"."""
    return re.sub(r"^\d\. |\(.*\)|[\W_]", "", name.lower())


def split_field(name: str) -> tuple[str, str] | None:
    """The asset and the field of a name such as AAPL.Adjusted or Close_AAPL."""
    cuts = [(name[: x.start()], name[x.end() :]) for x in re.finditer("[._ :-]", name[:100])]
    for asset, field in (*cuts, *((b, a) for a, b in reversed(cuts))):
        if word(field) in FIELDS and asset and word(name) not in FIELDS:
            return asset, field
    return None
