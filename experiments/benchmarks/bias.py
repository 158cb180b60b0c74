"""The bias of the recommended model's portfolios by horizon, over twenty years with refits.

These are the `portfolio_bias` and `minimum_variance_bias` of `Backtest.summary`. A backtest would
also simulate every day's value at risk over each horizon, which takes hours. So this forecasts only
covariances, and only every few days.
"""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks import common
from benchmarks.backtests import END, REFIT_EVERY, START, WINDOW
from benchmarks.common import Tables

HORIZONS = (1, 5, 21, 63)
STRIDE = 5


def standardised(returns: pd.DataFrame, first: int) -> Iterator[dict[str, float]]:
    """Fit the days before `first`. Until the next refit, yield returns over their forecast sds."""
    posterior = common.fit(common.recommended_model(), returns[first - WINDOW : first])
    for day in range(first, min(first + REFIT_EVERY, len(returns))):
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


def tables(options: Namespace) -> Tables:
    returns = common.read_returns(options.data / "us100.csv.gz").loc[:END]
    refits = range(int(returns.index.searchsorted(START)), len(returns), REFIT_EVERY)
    rows = pd.DataFrame([row for first in refits for row in standardised(returns, first)])
    table = rows.groupby("horizon").std().T.map("{:.2f}".format)
    yield "bias", table.rename(columns=str).rename_axis("Bias by days ahead")
