"""Writes a table in one of the forms that files come in."""

import csv
import gzip
import io
import zipfile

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
DATES += ["%m/%d/%Y 4:00 PM", "%y-%m-%d"]
MISSING = ["", "NA", "N/A", "NaN", "null", "#N/A", "-", "."]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


def table(rng):
    """Prices with two or four decimals, on enough days that some are after the 12th."""
    days, names = rng.integers(25, 45), list(rng.permutation(NAMES)[: rng.integers(1, 5)])
    names += [f"more{i}" for i in range(14 * (rng.random() < 0.1))]
    dates = pd.bdate_range(
        pd.Timestamp("1995-01-02") + pd.Timedelta(days=rng.integers(10_000)), periods=days
    )
    walk = rng.uniform(1, 9, len(names)) + rng.normal(0, 0.02, (days, len(names))).cumsum(0)
    values = np.exp(walk).round(rng.choice([2, 4]))
    values[rng.random(values.shape) < 0.08] = np.nan
    return pd.DataFrame(values, dates, list(map(str, names)))


def _grids(prices, layout):
    """By file name: the rows of names, and the rows of dates and values."""
    names, fields = list(prices), ["Open", "Close", "Adj Close", "Volume"]

    def quotes(x):
        return [x + 2, x + 1, x, 1200.0]

    rows = list(zip(prices.index, prices.to_numpy().tolist(), strict=True))
    if layout == "wide":
        return {"all": ([["Date", *names]], [[day, *x] for day, x in rows])}
    if layout == "long":
        body = [[name, day, *quotes(x[j])] for j, name in enumerate(names) for day, x in rows]
        return {"all": ([["Ticker", "Date", *fields]], body)}
    if layout == "tickers":
        bodies = ([[day, *quotes(x[j])] for day, x in rows] for j in range(len(names)))
        return {name: ([["Date", *fields]], body) for name, body in zip(names, bodies, strict=True)}
    body = [[day, *(quote for price in x for quote in quotes(price))] for day, x in rows]
    if layout == "joined":
        return {"all": ([["Index", *(f"{a}.{b}" for a in names for b in fields)]], body)}
    head = [["Ticker", *(x for x in names for _ in fields)], ["Price", *fields * len(names)]]
    return {"all": ([*head, ["Date"] + [""] * 4 * len(names)], body)}


def _text(head, body, rng):
    separator, dates, missing = (rng.choice(x) for x in (list(",;\t|"), DATES, MISSING))
    mark = "." if separator == "," else rng.choice([".", ","])
    group = rng.choice(["", ",."[mark == ","], " ", "'"])

    def cell(x):
        if not isinstance(x, float):
            return x if isinstance(x, str) else x.strftime(dates)
        text = f"{x:_.4f}".replace(".", mark).replace("_", group)
        return missing if np.isnan(x) else text

    rows = [[cell(x) for x in row] + [""] * rng.integers(2) for row in body]
    rows.insert(rng.integers(len(rows)), [""] * len(head[0]) * rng.integers(2))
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
        titles = [[x] + [None] * (len(head[0]) - 1) for x in ("Prices", None)]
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
    layout = rng.choice(["wide", "wide", "long", "tickers", "joined", "two rows"])
    kind, packing = rng.choice(["csv"] * 6 + ["xlsx", "parquet"]), rng.choice(["", "", "gz", "zip"])
    files = {}
    for name, (head, body) in _grids(prices, layout).items():
        if rng.random() < 0.5:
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
