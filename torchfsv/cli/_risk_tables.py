"""The tables of a forecast's risk, which `torchfsv forecast` prints and the report shows."""

from argparse import Namespace
from functools import cached_property

import pandas as pd

import torchfsv as fsv
from torchfsv._utils import ForecastWarning, first_few, warn
from torchfsv.cli._cash import cash_of
from torchfsv.cli._input import read_scenario, read_weights
from torchfsv.cli._options import given_scale
from torchfsv.data import label
from torchfsv.posterior import horizon_table, weights_of_portfolio
from torchfsv.risk import as_level
from torchfsv.scoring import risk_column

RISK_MEASURES = ("value_at_risk", "expected_shortfall")
"""The methods of `Forecast` that each level of `--level` gets a column for."""


class RiskTables:
    """Each table is of the returns summed over the horizon, and is computed when first read."""

    def __init__(
        self, posterior: fsv.Posterior, forecast: fsv.Forecast, arguments: Namespace
    ) -> None:
        self.forecast = forecast
        self.levels = [as_level(level) for level in arguments.level]
        self._compounding = (
            {"compounded": True, "scale": given_scale(arguments)} if arguments.compounded else {}
        )
        assets = posterior.assets
        given = read_weights(arguments.weights, assets, cash_of(posterior))
        self.title = "equal weights" if given is None else "given weights"
        self.weights = pd.Series(weights_of_portfolio(forecast, given).numpy(), assets)
        self.given_returns = {
            text: read_scenario(text, assets) for text in arguments.scenario or ()
        }
        """Each scenario's returns, by its title."""
        idle = assets[~posterior.active.to_numpy() & (self.weights.to_numpy() == 0)]
        if len(idle):
            warn(
                "these have not traded of late, as after a halt or a delisting, so get no weight: "
                f"{first_few(map(label, idle))}",
                ForecastWarning,
            )

    @cached_property
    def assets(self) -> pd.DataFrame:
        """A row for each asset."""
        parts = self.forecast.contributions(self.weights)
        table = horizon_table(self.forecast).assign(
            weight=self.weights,
            share_of_risk=parts / parts.sum(),
            minimum_variance_weight=self._minimum_variance,
        )
        return table.rename_axis("asset")

    @cached_property
    def risk(self) -> pd.DataFrame:
        """A row for the given or equal weights, and one for the minimum-variance weights."""
        # The forecast keeps its last portfolio's simulation, which `contributions` then reuses.
        least = self._measures(self.forecast, self._minimum_variance)
        rows = {self.title: self._measures(self.forecast, self.weights), "minimum variance": least}
        return pd.DataFrame(rows).T.rename_axis("portfolio")

    @cached_property
    def contributions(self) -> pd.DataFrame:
        """Each asset's part of each measure of the portfolio's risk, without compounding."""
        columns = {"volatility": self.forecast.contributions(self.weights)}
        for level in self.levels:
            for measure in RISK_MEASURES:
                parts = self.forecast.contributions(self.weights, measure, level)
                columns[risk_column(measure, level)] = parts
        return pd.DataFrame(columns).rename_axis("asset")

    @cached_property
    def attribution(self) -> pd.DataFrame:
        """The portfolio's variance by factor."""
        return self.forecast.attribution(self.weights)

    @cached_property
    def conditionals(self) -> dict[str, fsv.Forecast]:
        """The forecast in each scenario, by its title."""
        return {name: self.forecast.conditional(x) for name, x in self.given_returns.items()}

    @cached_property
    def scenarios(self) -> pd.DataFrame:
        """The portfolio's expected return and risk, with a row for each scenario."""
        rows = {
            name: {"mean": self.moves[name] @ self.weights} | self._measures(x, self.weights)
            for name, x in self.conditionals.items()
        }
        return pd.DataFrame(rows).T.rename_axis("scenario")

    @cached_property
    def moves(self) -> pd.DataFrame:
        """Each asset's expected return, with a column for each scenario."""
        columns = {name: x.mean().sum() for name, x in self.conditionals.items()}
        return pd.DataFrame(columns).rename_axis("asset")

    @cached_property
    def _minimum_variance(self) -> pd.Series:
        return self.forecast.minimum_variance_weights()

    def _measures(self, forecast: fsv.Forecast, weights: pd.Series) -> dict[str, float]:
        """Return the volatility, and each risk measure at each level, by column."""
        row = {"volatility": forecast.contributions(weights).sum()}
        for level in self.levels:
            for measure in RISK_MEASURES:
                value = getattr(forecast, measure)(weights, level, **self._compounding)
                row[risk_column(measure, level)] = value
        return row
