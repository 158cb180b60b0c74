"""One-day forecasts without a refit: log scores and minimum-variance risk, beside DCC."""

import importlib.util
import warnings

import numpy as np
import pandas as pd

import torchfsv as fsv
from benchmarks import common, peers

_T = fsv.SV("t")
MODELS = {
    "benchmark": common.benchmark_model(),
    "12 Gaussian": fsv.FactorSV(12),
    "recommended": common.recommended_model(),
}
CANDIDATES = {f"{count} factors": common.recommended_model(count) for count in (4, 8, 12, 16)} | {
    "12, normal residuals": fsv.FactorSV(12, common_volatility=True),
    "12, t factors": fsv.FactorSV(12, _T, _T, common_volatility=True),
}
BASELINES = {"EWMA": (fsv.EWMA(0.99), None), "Ledoit-Wolf": (fsv.LedoitWolf(), 500)}
_SLOW_STEP = 20


def risk(returns: pd.Series) -> float:
    return returns.std() * 252**0.5


def measure(
    model: fsv.FactorSV, past: pd.DataFrame, future: pd.DataFrame, seed: int
) -> dict[str, float]:
    """The log score, and the risk under three ways of using the forecasts."""
    posterior = fsv.fit(model, past, seed=seed, progress=False)
    history, rows = pd.concat([past, future]), []
    for day in range(len(past), len(history)):
        forecast, today = posterior.forecast(_SLOW_STEP), history.iloc[day]
        shrunk = fsv.LedoitWolf().covariance(history.iloc[day - 500 : day])
        matrices = {
            "risk": forecast.covariance(1),
            f"risk at step {_SLOW_STEP}": forecast.covariance(_SLOW_STEP),
            "risk with Ledoit-Wolf": forecast.covariance(1) + shrunk,
        }
        weights = {name: np.linalg.solve(x, np.ones(len(x))) for name, x in matrices.items()}
        rows.append({name: w @ today / w.sum() for name, w in weights.items()})
        posterior = posterior.update(today)
    score = posterior.log_scores()["log_score"].mean()
    return {"log score": score} | {name: risk(x) for name, x in pd.DataFrame(rows).items()}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--choose", action="store_true", help="the candidates, on other periods")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fsv.DataWarning)
    for name in ("2004", "2008") if arguments.choose else ("calm", "crisis"):
        past, future = common.period(arguments.data, name)
        models = CANDIDATES if arguments.choose else MODELS
        rows = {title: measure(x, past, future, arguments.seed) for title, x in models.items()}
        whole = pd.concat([past, future])
        tables = {
            title: fsv.backtest(x, whole, len(past), window=window, progress=False).scores
            for title, (x, window) in BASELINES.items()
        }
        if importlib.util.find_spec("multiarch"):
            tables["GJR-DCC, t"] = peers.dcc_scores(past, future)
        for title, x in tables.items():
            rows[title] = {
                "log score": x["log_score"].mean(),
                "risk": risk(x["minimum_variance_return"]),
            }
        print(f"{name}\n{pd.DataFrame(rows).T.round(2).to_string()}\n")


if __name__ == "__main__":
    main()
