"""The league: one-day forecasts of `DynamicFSV()` and of its rivals, in several markets."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import torchfsv as fsv
from benchmarks import peers
from benchmarks.backtests import hit_rates
from benchmarks.common import Tables
from benchmarks.forecasts import risk
from benchmarks.rivals import RIVALS
from torchfsv.data import FLOATING_CURRENCIES, ecb_rates

OURS = "DynamicFSV"
_MOST_MISSING = 0.02


class Case(NamedTuple):
    """A panel of prices. Without a file, it is the ECB's exchange rates."""

    file: str | None
    first_price: str
    first_forecast: str
    last_day: str
    column_step: int = 1


CASES = {
    "us": Case("us100.csv.gz", "2000", "2004-01-01", "2023-12-31"),
    "crisis": Case("us100.csv.gz", "2015-12-31", "2019-10-01", "2020-09-25", column_step=2),
    "etf": Case("etf69.csv.gz", "2014", "2018-01-01", "2022-12-31"),
    "sp471": Case("sp471.csv.gz", "2015", "2019-01-01", "2020-09-30"),
    "crypto": Case("crypto50.csv.gz", "2017", "2020-01-01", "2022-02-13"),
    "later etf": Case("etf69.csv.gz", "2019", "2023-01-01", "2025-12-31"),
    "fx": Case(None, "2008", "2012-01-01", "2023-12-31"),
}


def load(data: Path, case: Case) -> tuple[pd.DataFrame, int]:
    """Return percent log returns, and the first day to forecast. The rivals need gaps filled."""
    if case.file is None:
        prices = ecb_rates()[FLOATING_CURRENCIES.split()]
    else:
        prices = pd.read_csv(data / case.file, index_col=0, parse_dates=True)
    prices = prices.loc[case.first_price : case.last_day].iloc[:, :: case.column_step]
    prices = prices.loc[:, prices.isna().mean() < _MOST_MISSING].ffill().bfill()
    returns = 100 * fsv.log_returns(prices)
    return returns, int(returns.index.searchsorted(case.first_forecast))


def rival_scores(returns: pd.DataFrame, start: int) -> dict[str, pd.DataFrame]:
    """Return each installed rival's daily scores. One that fails on this panel is left out."""
    scores = {}
    for title, (package, run) in RIVALS.items():
        if peers.python_version(package):
            try:
                scores[title] = run(returns, start)
            except (ValueError, MemoryError) as error:  # as for a singular covariance
                print(f"{title} failed: {error}", file=sys.stderr)
    return scores


def describe(scores: pd.DataFrame) -> str:
    return f"{scores['log_score'].mean():.1f}, {risk(scores['minimum_variance_return']):#.3g}"


def calibration(backtest: fsv.Backtest) -> dict[str, str]:
    summary = backtest.summary()[1]
    return hit_rates(backtest.scores, digits=2) | {
        "Equal-weight bias": f"{summary['portfolio_bias']:.2f}",
        "Minimum-variance bias": f"{summary['minimum_variance_bias']:.3f}",
        "Turnover": f"{summary['minimum_variance_turnover']:.2f}",
    }


def tables(options: Namespace) -> Tables:
    league = {}
    calibrations = {}
    years = {}
    for name, case in CASES.items():
        returns, start = load(options.data, case)
        ours = fsv.backtest(fsv.DynamicFSV(), returns, start, seed=0, progress=False)
        scores = {OURS: ours.scores} | rival_scores(returns, start)
        gains = pd.DataFrame({title: x["minimum_variance_return"] for title, x in scores.items()})
        risks = gains.agg(risk)
        row = {"Assets × days": f"{returns.shape[1]} × {len(gains):,}"}
        row |= {title: describe(x) for title, x in scores.items()}
        if len(risks) > 1:
            best = risks.drop(OURS).idxmin()
            row["Risk against the best"] = f"{risks[OURS] / risks[best] - 1:+.0%}"
            by_year = gains[[OURS, best]].groupby(gains.index.year).agg(risk)
            cells = (f"{year}: {x[OURS] / x[best]:.2f}" for year, x in by_year.iterrows())
            years[name] = {"Best rival": best, "Our risk over its": ", ".join(cells)}
        league[name] = row
        calibrations[name] = calibration(ours)
        print(name, row, calibrations[name], years.get(name), file=sys.stderr, flush=True)
    yield "league", pd.DataFrame(league.values(), list(league)).rename_axis("Case")
    yield "league by year", pd.DataFrame(years).T.rename_axis("Case")
    yield "league calibration", pd.DataFrame(calibrations).T.rename_axis("Case")
