"""Twenty years of forecasts with refits: value at risk, and minimum-variance portfolios."""

from argparse import Namespace

import pandas as pd

import torchfsv as fsv
from benchmarks import common, peers
from benchmarks.common import Tables
from benchmarks.forecasts import BASELINES, DCC, risk

START = "2004"
END = "2023"
WINDOW = 1000
REFIT_EVERY = 250
OURS = "The static model"


def hit_rates(scores: pd.DataFrame, digits: int) -> dict[str, str]:
    """How often the value at risk was exceeded, with Christoffersen's p."""
    row = {}
    for level in (0.01, 0.05):
        hits = -scores["portfolio_return"] > scores[f"value_at_risk_{level}"]
        p = fsv.coverage_tests(hits, level)["christoffersen_p"]
        row[f"Hits at {level:.0%} (p)"] = f"{hits.mean():.{digits}%} ({p:.2f})"
    return row


def describe(scores: pd.DataFrame) -> dict[str, str]:
    row = {"Log score": f"{scores['log_score'].mean():.1f}"} | hit_rates(scores, digits=1)
    return row | {"Risk": f"{risk(scores['minimum_variance_return']):.1f}"}


def refitted_dcc(returns: pd.DataFrame, start: int) -> pd.DataFrame:
    """The scores of GJR-DCC with its own t errors, refitted on a moving window."""
    return pd.concat(
        peers.dcc_scores(returns[max(0, day - WINDOW) : day], returns[day : day + REFIT_EVERY])
        for day in range(start, len(returns), REFIT_EVERY)
    )


def tables(options: Namespace) -> Tables:
    returns = common.read_returns(options.data / "us100.csv.gz").loc[:END]
    factors = pd.read_csv(options.data / "ff3.csv.gz", index_col=0, parse_dates=True)
    runs: dict[str, tuple] = {
        OURS: (common.static_model(), WINDOW),
        "The benchmark model": (common.benchmark_model(), WINDOW),
        "CKL": (fsv.CKL(), 500),
    } | BASELINES
    results = {
        name: fsv.backtest(
            model,
            returns,
            START,
            refit_every=REFIT_EVERY,
            window=window,
            seed=0,
            observed_factors=factors[["Mkt-RF", "SMB", "HML"]] if name == "CKL" else None,
            progress=False,
        )
        for name, (model, window) in runs.items()
    }
    scores = {name: result.scores for name, result in results.items()}
    if peers.python_version("multiarch"):
        scores[DCC] = refitted_dcc(returns, returns.index.get_loc(results[OURS].refit_dates[0]))
    table = pd.DataFrame({name: describe(x) for name, x in scores.items()}).T
    table["Turnover"] = {
        name: x.summary().loc["minimum_variance_turnover", 1] for name, x in results.items()
    }
    yield "backtests", table

    gains = pd.DataFrame({x: scores[x]["minimum_variance_return"] for x in (OURS, "Ledoit-Wolf")})
    gains["Half of each"] = gains.mean(axis=1)
    first = (gains.index.year - int(START)) // 5 * 5 + int(START)
    parts = gains.groupby([f"{x} to {x + 4}" for x in first]).agg(risk)
    parts.loc["All"] = gains.agg(risk)
    yield "portfolios", parts.T.map("{:.1f}".format).rename_axis("Risk")
