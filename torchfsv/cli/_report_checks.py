"""The tests of a portfolio that the report makes unasked: stress tests, and a short backtest."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import torchfsv as fsv
from torchfsv._utils import collecting_warnings, whole_number
from torchfsv.cli._input import by_spelling, last_date, read_regressors
from torchfsv.cli._risk_tables import RiskTables
from torchfsv.cli._tables import as_text
from torchfsv.cli._update import check_unit
from torchfsv.posterior import results_of

_STRESSED_ASSETS = 2
_STRESS_SDS = 3
_USUAL_DAYS = 250
_FEWEST_DAYS = 60
# Each day of a backtest inverts a dense covariance matrix.
_MOST_ASSETS = 500


def default_scenarios(risk: RiskTables) -> dict[str, pd.Series]:
    """Return scenarios in which one of the largest sources of risk moves against the portfolio."""
    if len(risk.assets) == 1:
        return {}
    largest = risk.assets[risk.assets["weight"] != 0].nlargest(_STRESSED_ASSETS, "share_of_risk")
    moves = largest["mean"] - _STRESS_SDS * np.sign(largest["weight"]) * largest["volatility"]
    scenarios = {}
    for place, (name, weight) in enumerate(largest["weight"].items()):
        direction = "down" if weight > 0 else "up"
        scenarios[f"{as_text(name)} {direction} {_STRESS_SDS} sds"] = moves.iloc[[place]]
    return scenarios


def recent_backtest(
    posterior: fsv.Posterior, returns: pd.DataFrame | None, risk: RiskTables, arguments: Namespace
) -> fsv.Backtest | str:
    """Fit the model again without the last days, and forecast those. Or else say why not."""
    asked = arguments.backtest is not None
    own_returns = results_of(posterior).returns()
    if own_returns is not None:
        returns = own_returns
    if returns is None:
        if arguments.backtest:
            raise ValueError("--backtest needs the returns. Pass their file after the fit")
        return "this fit holds no returns. Pass their file after it"
    days = min(_USUAL_DAYS, len(returns) // 3)
    engine = results_of(posterior).engine
    if asked:
        days = whole_number("--backtest", arguments.backtest, 0, len(returns) - 1)
    elif days < _FEWEST_DAYS:
        return "the sample is too short"
    elif engine.has_chains or len(posterior.assets) > _MOST_ASSETS:
        return f"it would take long. Pass --backtest {days} for the last {days} periods"
    if days == 0:
        return "--backtest is 0"

    if own_returns is None:
        returns = _matched_to_fit(returns, posterior)
    regressors: dict[str, Any] = read_regressors(arguments)
    try:
        with collecting_warnings():  # the fit of all days has given those that matter
            return fsv.backtest(
                posterior.model,  # type: ignore[arg-type]  # it names the public classes
                returns,
                start=returns.index[-days:][0],
                method=engine.name,
                seed=arguments.seed,
                level=risk.levels,
                weights=None if arguments.weights is None else risk.weights,
                progress=False,
                **regressors,
            )
    except ValueError as error:
        if asked:
            raise
        return f"it failed, as {error}"


def _matched_to_fit(returns: pd.DataFrame, posterior: fsv.Posterior) -> pd.DataFrame:
    """Return a file's returns of the fit's assets, up to its last day. Refuse another unit."""
    returns = returns.rename(columns=by_spelling(posterior.assets))
    returns = returns.reindex(columns=posterior.assets)
    returns = returns[returns.index <= last_date(posterior.dates)]
    check_unit(posterior, returns)
    return returns
