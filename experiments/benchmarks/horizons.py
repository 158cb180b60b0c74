"""The forecast sd of a portfolio a year ahead, over its sd in the sample."""

from argparse import Namespace
from itertools import product

import pandas as pd

import torchfsv as fsv
from benchmarks import common
from benchmarks.common import Tables

STEP = 250
FIRST_YEARS = range(2000, 2021, 2)
FACTORS = (2, 6, 12)
TAILS = ("normal", "t")
ENGINES: dict[str, fsv.VB | fsv.MCMC] = {"VB": fsv.VB(), "MCMC": fsv.MCMC(400, 200, chains=1)}


def ratio(model: fsv.FactorSV | fsv.DynamicFSV, returns: pd.DataFrame, method: object) -> float:
    """Of equal weights."""
    covariance = common.fit(model, returns, method).forecast(STEP).covariance(STEP)
    return float(covariance.to_numpy().mean() ** 0.5 / returns.mean(axis=1).std())


def tables(options: Namespace) -> Tables:
    stocks = common.read_returns(options.data / "us100.csv.gz").iloc[:, ::2]
    rows = {}
    for first in FIRST_YEARS:
        returns = stocks.loc[str(first) : str(first + 3)]
        row = {}
        for (engine, method), tails in product(ENGINES.items(), TAILS):
            models = [fsv.FactorSV(count, idiosyncratic=fsv.SV(tails)) for count in FACTORS]
            row[f"{engine}, {tails}"] = ", ".join(
                f"{ratio(model, returns, method):.2f}" for model in models
            )
        rows[f"{first} to {first + 3}"] = row
    yield "horizons", pd.DataFrame(rows).T
