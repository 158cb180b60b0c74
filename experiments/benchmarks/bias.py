"""The bias of the static model's portfolios by horizon, over twenty years with refits.

These are the `portfolio_bias` and `minimum_variance_bias` of `Backtest.summary`. A backtest would
also simulate every day's value at risk over each horizon, which takes hours. So this forecasts only
covariances, and only every few days.
"""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import pandas as pd

import torchfsv as fsv
from benchmarks import common
from benchmarks.backtests import END, REFIT_EVERY, START, WINDOW
from benchmarks.common import Tables

HORIZONS = (1, 5, 21, 63)
STRIDE = 5


def standardised(
    posterior: fsv.Posterior, returns: pd.DataFrame, days: range
) -> Iterator[dict[str, float]]:
    """Update a fit of the days before these, and yield returns over their forecast sds."""
    for day in days:
        for horizon in HORIZONS if day % STRIDE == 0 else HORIZONS[:1]:
            if day + horizon > len(returns):
                break
            covariance = posterior.forecast(horizon).covariance(None).to_numpy()
            total = returns[day : day + horizon].sum().to_numpy()
            equal = np.ones(len(total))
            least = np.linalg.solve(covariance, equal)
            yield {
                "horizon": horizon,
                "Equal weights": equal @ total / (equal @ covariance @ equal) ** 0.5,
                "Minimum variance": least @ total / (least @ covariance @ least) ** 0.5,
            }
        posterior = posterior.update(returns[day : day + 1])


def by_horizon(rows: list[dict[str, float]]) -> pd.DataFrame:
    table = pd.DataFrame(rows).groupby("horizon").std().T.map("{:.2f}".format)
    return table.rename(columns=str).rename_axis("Bias by days ahead")


def tables(options: Namespace) -> Tables:
    returns = common.read_returns(options.data / "us100.csv.gz").loc[:END]
    rows: list[dict[str, float]] = []
    for first in range(int(returns.index.searchsorted(START)), len(returns), REFIT_EVERY):
        posterior = common.fit(common.static_model(), returns[first - WINDOW : first])
        days = range(first, min(first + REFIT_EVERY, len(returns)))
        rows += standardised(posterior, returns, days)
    yield "bias", by_horizon(rows)
