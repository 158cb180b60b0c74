"""`read_returns` beside `pandas.read_csv`, on 5,000 days of 1,000 assets."""

import tempfile
from argparse import Namespace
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


def tables(options: Namespace) -> Tables:
    rng = np.random.default_rng(0)
    dates = pd.bdate_range("2000", periods=5000, name="date")
    values = 50 * np.exp(rng.normal(0, 0.01, (5000, 1000)).cumsum(0))
    prices = pd.DataFrame(values, dates).add_prefix("s").mask(rng.random(values.shape) < 0.01)
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "prices.csv")
        rows = {}
        for digits in (2, 15):
            prices.round(digits).to_csv(path)
            rows[f"Prices with {digits} decimals"] = compare(path)
        prices.round(2)[::-1].to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y")
        rows["Semicolons, decimal commas, newest first"] = compare(path, sep=";", decimal=",")
        prices.round(2).rename_axis(columns="symbol").stack().rename("close").to_csv(path)
        rows["Long, with 5 million rows"] = compare(path)
    yield "reading", pd.DataFrame(rows).T.rename_axis("File")
