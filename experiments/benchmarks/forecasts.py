"""One-day forecasts without a refit: log scores and minimum-variance risk, beside DCC."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

import torchfsv as fsv
from benchmarks import common, peers
from benchmarks.common import Tables

MODELS = {
    "The static model": common.static_model(),
    "12 Gaussian factors": fsv.FactorSV(12),
    "The benchmark model": common.benchmark_model(),
}
BASELINES = {"Ledoit-Wolf": (fsv.LedoitWolf(), 500), "EWMA(0.99)": (fsv.EWMA(0.99), None)}
DCC = "GJR-DCC with t errors"


def risk(returns: pd.Series) -> float:
    return returns.std() * 252**0.5


def measure(model: fsv.FactorSV, past: pd.DataFrame, future: pd.DataFrame) -> dict[str, float]:
    """The log score; and the risk, alone and with Ledoit-Wolf's covariance added."""
    posterior = common.fit(model, past)
    history = pd.concat([past, future])
    rows = []
    for day in range(len(past), len(history)):
        covariance = posterior.forecast().covariance()
        today = history.iloc[day]
        shrunk = fsv.LedoitWolf().covariance(history.iloc[day - 500 : day])
        matrices = {"risk": covariance, "blended": covariance + shrunk}
        weights = {name: np.linalg.solve(x, np.ones(len(x))) for name, x in matrices.items()}
        rows.append({name: w @ today / w.sum() for name, w in weights.items()})
        posterior = posterior.update(today)
    score = posterior.log_scores()["log_score"].mean()
    return {"log score": score} | {name: risk(x) for name, x in pd.DataFrame(rows).items()}


def compare(data: Path, models: dict[str, fsv.FactorSV], periods: tuple[str, ...]) -> pd.DataFrame:
    parts = []
    for name in periods:
        past, future = common.period(data, name)
        rows = {title: measure(x, past, future) for title, x in models.items()}
        whole = pd.concat([past, future])
        scores = {DCC: peers.dcc_scores(past, future)} if peers.python_version("multiarch") else {}
        for title, (x, window) in BASELINES.items():
            scores[title] = fsv.backtest(x, whole, len(past), window=window, progress=False).scores
        for title, table in scores.items():
            rows[title] = {
                "log score": table["log_score"].mean(),
                "risk": risk(table["minimum_variance_return"]),
            }
        parts.append(pd.DataFrame(rows).T.add_prefix(f"{name.title()}: "))
    return pd.concat(parts, axis=1).map("{:.1f}".format, na_action="ignore")


def tables(options: Namespace) -> Tables:
    yield "forecasts", compare(options.data, MODELS, ("calm", "crisis"))
