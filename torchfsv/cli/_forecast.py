"""`torchfsv forecast`: print a saved fit's forecast and its risk."""

from argparse import Namespace
from typing import NamedTuple

import numpy as np
import pandas as pd

import torchfsv as fsv
from torchfsv.cli._input import last_date, read_regressors, read_weights
from torchfsv.cli._tables import as_text, print_tables
from torchfsv.scoring import risk_column

RISK_MEASURES = ("value_at_risk", "expected_shortfall")
"""The methods of `Forecast` that each level of `--level` gets a column for."""


class RiskTables(NamedTuple):
    """The risk of the returns summed over the horizon."""

    assets: pd.DataFrame
    """A row for each asset."""
    portfolios: pd.DataFrame
    """A row for the given or equal weights, and one for the minimum-variance weights."""


def run(arguments: Namespace) -> None:
    """Print the assets' and the portfolios' risk, or only the table that `--table` names."""
    forecast = forecast_of(fsv.load(arguments.fit), arguments)
    risk = risk_tables(forecast, arguments)
    tables = {"assets": risk.assets, "risk": risk.portfolios}
    if arguments.table in ("covariance", "correlation"):
        matrix = getattr(forecast, arguments.table)(None)
        tables[arguments.table] = matrix.rename_axis("asset")
    print_tables(tables, arguments.format, only=arguments.table)


def forecast_of(posterior: fsv.Posterior, arguments: Namespace) -> fsv.Forecast:
    """Forecast over `--horizon`, with the rows of any covariates that follow the fit's last day."""
    horizon = arguments.horizon
    covariates = read_regressors(arguments).get("covariates")
    if covariates is not None:
        covariates = covariates[covariates.index > last_date(posterior.dates)].iloc[:horizon]
        if len(covariates) < horizon:
            raise ValueError(
                f"the covariates need {horizon} rows after {as_text(posterior.dates[-1])}, "
                f"and have {len(covariates)}"
            )
    return posterior.forecast(horizon, covariates=covariates)


def risk_tables(forecast: fsv.Forecast, arguments: Namespace) -> RiskTables:
    """Tabulate the risk of the portfolio in `--weights`, and of the minimum-variance one."""
    covariance = forecast.covariance(None)
    assets = covariance.index
    minimum_variance = forecast.minimum_variance_weights()
    given = read_weights(arguments.weights, assets)

    # The forecast gets the weights as they were given, so that it refuses a name that it lacks.
    name = "equal weights" if given is None else "given weights"
    rows = {
        name: _tail_risk(forecast, given, arguments.level),
        "minimum variance": _tail_risk(forecast, minimum_variance, arguments.level),
    }
    if given is None:
        held = pd.Series(1 / len(assets), index=assets)
    else:
        held = given.reindex(assets, fill_value=0)
    held_variance = held @ covariance @ held
    least_variance = minimum_variance @ covariance @ minimum_variance
    portfolios = pd.DataFrame(rows).T.rename_axis("portfolio")
    portfolios.insert(0, "volatility", [held_variance**0.5, least_variance**0.5])

    by_asset = {
        "mean": forecast.mean().sum(),
        "volatility": pd.Series(np.diag(covariance) ** 0.5, index=assets),
        "weight": held,
        "share_of_risk": held * (covariance @ held) / held_variance,
        "minimum_variance_weight": minimum_variance,
    }
    return RiskTables(assets=pd.DataFrame(by_asset).rename_axis("asset"), portfolios=portfolios)


def _tail_risk(
    forecast: fsv.Forecast, weights: pd.Series | None, levels: list[float]
) -> dict[str, float]:
    """Return each risk measure at each level, by its column. `None` means equal weights."""
    return {
        risk_column(measure, level): getattr(forecast, measure)(weights, level)
        for level in levels
        for measure in RISK_MEASURES
    }
