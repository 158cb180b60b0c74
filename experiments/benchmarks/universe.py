"""On real data: assets that join late, a backtest through listings, and the factor form's error."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

import torchfsv as fsv
from benchmarks import common, league
from benchmarks.common import Tables, fit

CASES = ("us", "etf", "later etf", "sp471", "crypto", "fx")
DAYS = (5, 20, 60, 250)
LATE_STEP = 8
RAGGED_START = "1995"
RAGGED_CUT = "2012-06-01"


def listing_gaps(returns: pd.DataFrame, start: int) -> dict[str, str]:
    """Every eighth asset joins at `start`. The reference fit always had it."""
    late = returns.columns[3::LATE_STEP]
    always = fit(fsv.DynamicFSV(), returns[:start])
    without = fit(fsv.DynamicFSV(), returns[:start].drop(columns=late))
    row = {"New assets": str(len(late))}
    for days in DAYS:
        later = returns[start : start + days]
        expected = always.update(later).forecast().correlation()
        found = without.update(later, new_assets="add").forecast().correlation()
        by_asset = (found - expected)[late].abs().sum() / (len(expected) - 1)
        row[f"{days} days"] = f"{by_asset.mean():.3f} ({by_asset.max():.2f})"
    return row


def ragged_backtests(data: Path) -> pd.DataFrame:
    returns = 100 * fsv.read_returns(data / "us20_ragged.csv.gz", values="prices")

    def run(model: Any, table: pd.DataFrame, **more: Any) -> fsv.Backtest:
        return fsv.backtest(model, table, RAGGED_START, seed=0, progress=False, **more)

    backtests = {
        "`DynamicFSV()`": run(fsv.DynamicFSV(), returns),
        "`EWMA()`": run(fsv.EWMA(), returns, new_assets="add", window=1000),
        "`LedoitWolf()`": run(fsv.LedoitWolf(), returns, new_assets="add", window=500),
    }
    # A run that never sees the later days, nor the assets that list in them, must agree.
    early = run(fsv.DynamicFSV(), returns[:RAGGED_CUT].dropna(axis=1, how="all")).scores
    pd.testing.assert_frame_equal(early, backtests["`DynamicFSV()`"].scores[:RAGGED_CUT])
    titles = {
        "log_score": "Log score",
        "difference_p": "p of the score",
        "minimum_variance_risk": "Risk",
        "risk_ratio_p": "p of the risk",
        "portfolio_bias": "Equal-weight bias",
        "minimum_variance_bias": "Minimum-variance bias",
    }
    table = fsv.compare(backtests, periods=252)[list(titles)].rename(columns=titles)
    return table.map(lambda x: "" if np.isnan(x) else f"{x:.2f}").rename_axis(None)


def factor_form_error(forecast: fsv.Forecast) -> str:
    """Return the largest error in any portfolio's sd, and the largest in a correlation."""
    exposures, factor_covariance, specific = map(np.asarray, forecast.factor_form())
    rebuilt = exposures @ factor_covariance @ exposures.T + np.diag(specific)
    exact = forecast.covariance(None).to_numpy()
    sd = np.sqrt(np.diag(exact))
    in_sd = np.abs(np.sqrt(scipy.linalg.eigvalsh(rebuilt, exact)) - 1).max()
    return f"{in_sd:.1%}, {np.abs((rebuilt - exact) / np.outer(sd, sd)).max():.4f}"


def factor_form_errors(data: Path) -> pd.DataFrame:
    stocks = common.benchmark_panel(data)
    funds, start = league.load(data, league.CASES["etf"])
    with_lags = fsv.FactorSV(4, mean=fsv.AR(1))
    fits = {
        "`DynamicFSV()`": fit(fsv.DynamicFSV(), stocks),
        "The static model": fit(common.static_model(), stocks),
        "… on 250 days": fit(common.static_model(), stocks[-250:]),
        "… on the funds": fit(common.static_model(), funds[:start]),
        "The benchmark model, by MCMC": fit(common.benchmark_model(), stocks, "mcmc"),
        "`FactorSV(4, mean=AR(1))`": fit(with_lags, stocks),
    }
    rows = {
        title: {horizon: factor_form_error(posterior.forecast(horizon)) for horizon in (1, 21)}
        for title, posterior in fits.items()
    }
    return pd.DataFrame(rows).T.rename_axis("Days ahead")


def tables(options: Namespace) -> Tables:
    rows = {name: listing_gaps(*league.load(options.data, league.CASES[name])) for name in CASES}
    yield "listings", pd.DataFrame(rows).T.rename_axis("Case")
    yield "ragged", ragged_backtests(options.data)
    yield "factor form", factor_form_errors(options.data)
