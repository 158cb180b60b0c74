"""Twenty years of forecasts with refits: value at risk, and minimum-variance portfolios."""

import importlib.util
import warnings
from pathlib import Path

import pandas as pd

import torchfsv as fsv
from benchmarks import common, peers
from benchmarks.forecasts import BASELINES, risk

START, END, WINDOW, REFIT_EVERY = "2004", "2023", 1000, 250


def describe(scores: pd.DataFrame) -> dict[str, float]:
    row = {"log score": scores["log_score"].mean()}
    for level in (0.01, 0.05):
        hits = -scores["portfolio_return"] > scores[f"value_at_risk_{level}"]
        tests = fsv.coverage_tests(hits, level).iloc[2:]
        row |= {f"{level:.0%} {name}": value for name, value in tests.items()}
    return row | {"minimum-variance risk": risk(scores["minimum_variance_return"])}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--checkpoints", type=Path, help="a directory to resume from")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fsv.DataWarning)
    returns = common.read_returns(arguments.data / "us100.csv.gz").loc[:END]
    factors = pd.read_csv(arguments.data / "ff3.csv.gz", index_col=0, parse_dates=True)
    runs: dict[str, tuple] = BASELINES | {
        "CKL": (fsv.CKL(), 500),
        "benchmark": (common.benchmark_model(), WINDOW),
        "recommended": (common.recommended_model(), WINDOW),
    }
    results = {
        name: fsv.backtest(
            model,
            returns,
            START,
            refit_every=REFIT_EVERY,
            window=window,
            seed=0,
            observed_factors=factors[["Mkt-RF", "SMB", "HML"]] if name == "CKL" else None,
            n_jobs=arguments.jobs,
            checkpoint=arguments.checkpoints and arguments.checkpoints / name,
        )
        for name, (model, window) in runs.items()
    }
    tables = {name: result.scores for name, result in results.items()}
    if importlib.util.find_spec("multiarch"):
        refits = returns.index.get_indexer(results["benchmark"].refit_dates)
        tables["GJR-DCC, t"] = pd.concat(
            peers.dcc_scores(returns[day - WINDOW : day], returns[day : day + REFIT_EVERY])
            for day in refits
        )
    table = pd.DataFrame({name: describe(scores) for name, scores in tables.items()})
    table.loc["its turnover"] = {
        name: x.summary().loc["minimum_variance_turnover", 1] for name, x in results.items()
    }
    print(f"{len(tables['benchmark'])} days\n{table.round(4).to_string()}")

    gains = pd.DataFrame({name: x["minimum_variance_return"] for name, x in tables.items()})
    gains["half with Ledoit-Wolf"] = gains[["recommended", "Ledoit-Wolf"]].mean(axis=1)
    parts = gains.groupby((gains.index.year - int(START)) // 5 * 5 + int(START)).agg(risk)
    parts.loc["all"] = gains.agg(risk)
    print(f"\nMinimum-variance risk, five years at a time\n{parts.round(2).to_string()}")


if __name__ == "__main__":
    main()
