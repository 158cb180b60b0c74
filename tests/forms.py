"""Writes a table in one of the forms that files come in, and on one of their calendars."""

import csv
import gzip
import io
import zipfile
from itertools import chain, zip_longest

import numpy as np
import pandas as pd

NAMES = [
    "AAPL",
    "LOW",
    "OPEN",
    "NA",
    "BRK.B",
    "Nestlé",
    "7203",
    "S&P 500",
    "a,b",
    "x;y",
    "US$",
    'q"r',
]
DATES = [
    "%Y-%m-%d",
    "%Y%m%d",
    "%Y/%m/%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%m/%d/%y",
    "%d-%b-%y",
]
DATES += ["%b %d, %Y", "%d %B %Y", "%a, %d %b %Y", "%Y-%m-%d 00:00:00-05:00", "%Y-%m-%dT21:00:00Z"]
DATES += ["%m/%d/%Y 4:00 PM", "%y-%m-%d", "%Y%m%d %H:%M", "%Y-%m-%d 09-AM"]
UNIX_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
FIELDS = [
    ["Open", "High", "Low", "Close", "Adj Close", "Volume"],
    ["Apertura", "Massimo", "Minimo", "Chiusura", "Rettificata", "Scambi"],
    ["Avaus", "Ylin", "Alin", "Päätös", "Oikaistu", "Vaihto"],
]
LAYOUTS = ["wide", "long", "tickers", "joined", "two rows", "own dates", "periods", "no names"]
MISSING = ["", "NA", "N/A", "NaN", "null", "#N/A", "-", ".", "#VALUE!", "C", "0", "-999"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


def table(rng):
    """Prices with two or four decimals, on enough days that some are after the 12th."""
    days, names = rng.integers(25, 45), list(rng.permutation(NAMES)[: rng.integers(1, 5)])
    names += [f"more{i}" for i in range(14 * (rng.random() < 0.1))]
    dates = pd.bdate_range(
        pd.Timestamp("1995-01-02") + pd.Timedelta(days=rng.integers(10_000)), periods=days
    )
    walk = rng.uniform(2, 9, len(names)) + rng.normal(0, 0.02, (days, len(names))).cumsum(0)
    values = np.exp(walk).round(rng.choice([2, 4]))
    values[1:-1][rng.random(values[2:].shape) < 0.08] = np.nan
    return pd.DataFrame(values, dates, list(map(str, names))).dropna(how="all")


def returns(prices):
    """What the prices should be read as, found without the package."""
    logs = np.log(prices)
    return (logs - logs.ffill().shift())[1:]


def with_other_days(prices, rng):
    """The prices with rows that must change no return: holidays, or one asset's weekends."""
    kind = rng.choice(["none", "empty", "weekends"])
    if kind == "none":
        return prices
    daily = prices.asfreq("D")
    if kind == "weekends" and prices.shape[1] > 1:
        # A weekend's price would give a return to a Monday that has none.
        has_monday = daily.iloc[:, 0].shift(-1).notna() | daily.iloc[:, 0].shift(-2).notna()
        trades = (daily.index.day_of_week == 5) & has_monday
        daily.iloc[trades, 0] = (1.01 * daily.iloc[:, 0].ffill()[trades]).round(2)
    return daily


def _bars(prices, rng):
    """By asset, the rows of its open, high, low, close, adjusted close and volume."""
    bars = {}
    for name, adjusted in prices.items():
        close = adjusted * np.where(np.arange(len(prices)) < 10, 1.25, 1)
        opening = close.ffill().shift().bfill() * np.exp(rng.normal(0, 0.003, len(close)))
        high, low = np.exp(np.abs(rng.normal(0, 0.01, (2, len(close)))) * [[1], [-1]])
        volume = np.exp(rng.normal(12, 0.6, len(close))).round()
        columns = [opening, np.fmax(opening, close) * high, np.fmin(opening, close) * low, close]
        rows = np.column_stack([*columns, adjusted, volume]).round(4)
        bars[name] = np.where(close.isna().to_numpy()[:, None], np.nan, rows).tolist()
    return bars


def _grids(prices, layout, rng):
    """By file name: the rows of names, and the rows of dates and values."""
    names, days = list(prices), list(prices.index)
    fields = FIELDS[rng.integers(len(FIELDS))]
    bars = _bars(prices, rng)
    wide = [[day, *x] for day, x in zip(days, prices.to_numpy().tolist(), strict=True)]
    if layout == "wide":
        return {"all": ([["Date", *names]], wide)}
    if layout == "periods":
        parts = {"first": wide[:15], "second": wide[15 - rng.integers(3) :]}
        return {name: ([["Date", *names]], body) for name, body in parts.items()}
    if layout == "long":
        title = "Ticker" if len(names) == 1 else rng.choice(["Ticker", "Titolo"])
        body = [[a, day, *x] for a in names for day, x in zip(days, bars[a], strict=True)]
        return {"all": ([[str(title), "Date", *fields]], body)}
    if layout in ("tickers", "no names"):
        head = [["Date", *fields]] * (layout == "tickers")
        return {a: (head, [[day, *x] for day, x in zip(days, bars[a], strict=True)]) for a in names}
    if layout == "own dates":
        own = [[[day, x, ""] for day, x in prices[a].dropna().items()] for a in names]
        body = [list(chain(*cells)) for cells in zip_longest(*own, fillvalue=["", "", ""])]
        head = [list(chain(*([a, "", ""] for a in names))), ["Date", "Last", ""] * len(names)]
        return {"all": (head, body)} if len(names) > 1 else _grids(prices, "wide", rng)
    body = [[day, *chain(*(bars[a][row] for a in names))] for row, day in enumerate(days)]
    if layout == "joined":
        fields = fields if len(names) > 1 else FIELDS[0]
        return {"all": ([["Index", *(f"{a}.{b}" for a in names for b in fields)]], body)}
    head = [["Ticker", *(x for x in names for _ in fields)], ["Price", *fields * len(names)]]
    return {"all": ([*head, ["Date"] + [""] * len(fields) * len(names)], body)}


def _text(head, body, rng):
    separator, dates, missing = (rng.choice(x) for x in (list(",;\t|"), DATES, MISSING))
    mark = "." if separator == "," else rng.choice([".", ","])
    group = rng.choice(["", ",."[mark == ","], " ", "'"])

    unix_unit = UNIX_UNITS.get(rng.choice([*UNIX_UNITS, *[""] * 20]))

    def cell(x):
        if isinstance(x, pd.Timestamp):
            return str(int(x.timestamp()) * unix_unit) if unix_unit else x.strftime(dates)
        if isinstance(x, str):
            return x
        text = f"{x:_.4f}".replace(".", mark).replace("_", group)
        return missing if np.isnan(x) else text

    rows = [[cell(x) for x in row] + [""] * rng.integers(2) for row in body]
    rows.insert(rng.integers(len(rows)), [""] * len(body[0]) * rng.integers(2))
    title = [["Prices, as of 2024-01-31"], ["Downloaded", "2024-02-01"], []][: rng.integers(4)]
    footer = [[], ["Source: somebody, 2024"], ["Total", "12"]][: rng.integers(4)]
    file, quoting = io.StringIO(), rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(
        file,
        delimiter=separator,
        lineterminator=rng.choice(["\n", "\r\n", "\r"]),
        quoting=int(quoting),
    )
    writer.writerows([*title, *head, *rows, *footer])
    return file.getvalue().encode(rng.choice(ENCODINGS))


def _content(kind, head, body, rng):
    if kind == "csv":
        return _text(head, body, rng)
    file = io.BytesIO()
    if kind == "xlsx":
        titles = [[x] + [None] * (len(body[0]) - 1) for x in ("Prices", None)]
        pd.DataFrame([*titles, *head, *body]).to_excel(file, header=False, index=False)
    elif len(head) == 1:
        frame = pd.DataFrame(body, columns=head[0])
        (frame.set_index(head[0][0]) if rng.random() < 0.5 else frame).to_parquet(file)
    else:
        columns = pd.MultiIndex.from_arrays([row[1:] for row in head[:2]])
        pd.DataFrame([row[1:] for row in body], [row[0] for row in body], columns).to_parquet(file)
    return file.getvalue()


def write(prices, directory, rng):
    """The paths to read."""
    layout = rng.choice(LAYOUTS)
    kind, packing = rng.choice(["csv"] * 6 + ["xlsx", "parquet"]), rng.choice(["", "", "gz", "zip"])
    if kind == "parquet" and layout in ("own dates", "no names"):
        kind = "csv"
    files = {}
    for name, (head, body) in _grids(prices, layout, rng).items():
        if layout != "own dates" and rng.random() < 0.5:
            body = sorted(body, key=lambda row: row[layout == "long"], reverse=True)
        files[f"{name}.{kind}"] = _content(kind, head, body, rng)
    if packing == "zip":
        with zipfile.ZipFile(directory / "all.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(f"folder/{name}", content)
        return [directory / "all.zip"]
    if packing == "gz":
        files = {f"{name}.gz": gzip.compress(content, mtime=0) for name, content in files.items()}
    for name, content in files.items():
        (directory / name).write_bytes(content)
    return [directory / name for name in files]
