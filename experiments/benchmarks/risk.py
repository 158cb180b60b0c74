"""The time and the memory of the risk model's calls, beside the same from a dense matrix."""

import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import torchfsv as fsv
from benchmarks import common
from benchmarks.common import Tables, fit, in_own_process, timed
from benchmarks.dynamic import simulated_panel
from benchmarks.page import cell

SIZES = (500, 5000)
DAYS = 500
MODELS = {"DynamicFSV(24)": fsv.DynamicFSV(24), "FactorSV(8)": fsv.FactorSV(8)}


def dense_contributions(forecast: fsv.Forecast) -> np.ndarray:
    covariance = forecast.covariance(None).to_numpy()
    weights = np.full(len(covariance), 1 / len(covariance))
    return weights * (covariance @ weights) / np.sqrt(weights @ covariance @ weights)


def dense_weights(forecast: fsv.Forecast) -> np.ndarray:
    covariance = forecast.covariance(None).to_numpy()
    weights = np.linalg.solve(covariance, np.ones(len(covariance)))
    return weights / weights.sum()


def stressed_risk(forecast: fsv.Forecast) -> float:
    fall = -4 * forecast.volatility().iat[0, 0]
    return forecast.conditional({0: fall}).value_at_risk()


CALLS: dict[str, Callable[[fsv.Forecast], object]] = {
    "Nothing but the forecast": lambda x: x.mean(),
    "`contributions`": lambda x: x.contributions(),
    "… from the dense matrix": dense_contributions,
    "`attribution`": lambda x: x.attribution(),
    "`factor_form`": lambda x: x.factor_form(),
    "`minimum_variance_weights`": lambda x: x.minimum_variance_weights(),
    "… by a dense solve": dense_weights,
    "… long only": lambda x: x.minimum_variance_weights(long_only=True),
    "`contributions` to VaR": lambda x: x.contributions(measure="value_at_risk"),
    "Compounded VaR": lambda x: x.value_at_risk(compounded=True, scale=100),
    "VaR given a fall of 4 sds": stressed_risk,
}


def save_fit(model: str, assets: int, path: Path) -> None:
    fit(MODELS[model], simulated_panel(DAYS, assets)).save(path)


def measure(call: str, path: Path) -> str:
    """Return the least of two times, and the process's peak memory. Each has a new forecast."""
    posterior = fsv.load(path)
    seconds = min(timed(CALLS[call], posterior.forecast())[1] for _ in range(2))
    return f"{cell(1e3 * seconds)} ms, {common.peak_bytes() / 1e9:.2f} GB"


def tables(options: Namespace) -> Tables:
    columns = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fit"
        for model in MODELS:
            for assets in SIZES:
                in_own_process(save_fit, model, assets, path)
                cells = {call: in_own_process(measure, call, path) for call in CALLS}
                columns[f"`{model}`, {assets:,}"] = cells
    yield "risk speed", pd.DataFrame(columns).rename_axis("Model and assets")
