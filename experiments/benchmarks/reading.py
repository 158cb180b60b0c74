"""`read_returns` beside `pandas.read_csv`, on 5,000 days of 1,000 assets."""

import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import torchfsv as fsv
from benchmarks import common
from benchmarks.common import Tables


def compare(path: Path, **options: str) -> dict[str, float]:
    runs = (lambda: fsv.read_returns(path, "prices"), lambda: pd.read_csv(path, **options))
    ours, theirs = np.median([[common.seconds_each(x, 1) for x in runs] for _ in range(3)], 0)
    return {"Seconds": ours, "Times `read_csv`": ours / theirs}


def _long(prices: pd.DataFrame, title: str) -> pd.Series:
    return prices.round(2).rename_axis(columns=title).stack().rename("close")


def _with_own_dates(prices: pd.DataFrame) -> pd.DataFrame:
    blocks = [prices[name].dropna().round(2).reset_index() for name in prices]
    return pd.concat(blocks, axis=1)


EUROPEAN = {"sep": ";", "decimal": ","}
FORMS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "Prices with 2 decimals": lambda prices, path: prices.round(2).to_csv(path),
    "Prices with 15 decimals": lambda prices, path: prices.round(15).to_csv(path),
    "Semicolons, decimal commas, newest first": lambda prices, path: prices.round(2)[::-1].to_csv(
        path, date_format="%d.%m.%Y", **EUROPEAN
    ),
    "Long, with 5 million rows": lambda prices, path: _long(prices, "symbol").to_csv(path),
    "The same, known by its structure": lambda prices, path: _long(prices, "Papier").to_csv(path),
    "Dates for each asset": lambda prices, path: _with_own_dates(prices).to_csv(path, index=False),
}
"""How each row of the table writes its file."""


def tables(options: Namespace) -> Tables:
    rng = np.random.default_rng(0)
    dates = pd.bdate_range("2000", periods=5000, name="date")
    values = 50 * np.exp(rng.normal(0, 0.01, (5000, 1000)).cumsum(0))
    prices = pd.DataFrame(values, dates).add_prefix("s").mask(rng.random(values.shape) < 0.01)
    rows = {}
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "prices.csv")
        for title, write in FORMS.items():
            dialect = EUROPEAN if title.startswith("Semicolons") else {}
            write(prices.iloc[:, :100], path)
            tenth = compare(path, **dialect)["Seconds"]
            write(prices, path)
            rows[title] = compare(path, **dialect)
            rows[title]["Times a tenth of the assets"] = rows[title]["Seconds"] / tenth
    yield "reading", pd.DataFrame(rows).T.rename_axis("File")
