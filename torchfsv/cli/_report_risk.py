"""The report's sections on the portfolio. Each function yields its parts as HTML."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

import torchfsv as fsv
from torchfsv.cli._html import Drawing, details_of, figures, table, tag
from torchfsv.cli._risk_tables import RISK_MEASURES, RiskTables
from torchfsv.cli._tables import as_text
from torchfsv.scoring import risk_column

_SHARE = "{:z.1%}"
_SHARE_COLUMNS = ("weight", "share_of_risk", "minimum_variance_weight", "share")
_FEWEST_DAYS_DRAWN = 4


class RiskSections:
    """Shows `RiskTables`. Returns that are known to be `in_decimals` are shown in percent."""

    def __init__(self, risk: RiskTables, *, in_decimals: bool) -> None:
        self._risk = risk
        self._in_decimals = in_decimals
        self._titles = {
            risk_column(measure, level): f"{100 * level:g}% {measure.replace('_', ' ')}"
            for level in risk.levels
            for measure in RISK_MEASURES
        }

    def current(self, *, compounded: bool) -> Iterator[str]:
        """Show the portfolios' and the assets' risk."""
        risk = self._risk
        horizon = risk.forecast.horizon
        span = "period" if horizon == 1 else f"{horizon} periods together"
        unit = "" if self._in_decimals else ", in the units of the returns"
        held = " Both are of a portfolio that is bought and held." if compounded else ""
        yield tag(
            "p",
            f"For the next {span}{unit}. The value at risk is the loss that is exceeded with that "
            f"probability, and the expected shortfall is the mean loss beyond it.{held}",
        )
        yield self._table(risk.risk)
        assets = risk.assets if risk.assets["mean"].any() else risk.assets.drop(columns="mean")
        yield self._table(assets.sort_values("share_of_risk", ascending=False))

    def sources(self) -> Iterator[str]:
        """Show the portfolio's risk by asset and by factor."""
        risk = self._risk
        if len(risk.weights) == 1:
            return
        yield tag("h2", "Where the risk comes from")
        yield tag(
            "p",
            f"For the portfolio with {risk.title}. The parts sum to its risk before compounding, "
            "and a hedge has a negative one. The split among the factors depends on their "
            "rotation, but their total does not.",
        )
        drawings: dict[str, Drawing] = {
            "By asset": partial(fsv.plot.contributions, risk.forecast, risk.weights),
            "By factor": partial(fsv.plot.attribution, risk.forecast, risk.weights),
        }
        yield figures(drawings)
        by_asset = risk.contributions[risk.weights != 0].sort_values("volatility", ascending=False)
        yield details_of("Each asset's part of each measure", self._table(by_asset))
        by_factor = risk.attribution.drop(columns="variance")
        yield details_of("Each factor's part of the volatility", self._table(by_factor))

    def scenarios(self, *, are_own: bool) -> Iterator[str]:
        """Show the portfolio and its holdings in each scenario."""
        risk = self._risk
        if not risk.conditionals:
            return
        hint = " For your own scenarios, pass --scenario." if not are_own else ""
        yield tag("h2", "Scenarios")
        yield tag(
            "p",
            f"The portfolio with {risk.title}, if those returns come about over the horizon. The "
            f"losses include the expected one.{hint}",
        )
        yield self._table(risk.scenarios)
        yield figures(
            {
                name: partial(self._draw_scenario, forecast)
                for name, forecast in risk.conditionals.items()
            }
        )

    def track_record(self, backtest: fsv.Backtest | str) -> Iterator[str]:
        """Show how past forecasts fared. A text in the backtest's place says why there is none."""
        yield tag("h2", "How past forecasts fared")
        if isinstance(backtest, str):
            yield tag("p", f"Not tested: {backtest}.")
            return
        dates = backtest.scores.index
        summary = backtest.summary()[1]
        yield tag(
            "p",
            f"The model was fitted again on the periods before {as_text(dates[0])}, and forecast "
            f"each of the next {len(dates):,} from those before it. The bias is the sd of the "
            "return over its forecast volatility: 1 is right, and more means that risk was "
            "understated.",
        )
        portfolios = {self._risk.title: "portfolio", "minimum variance": "minimum_variance"}
        rows = {
            title: {"bias": summary[f"{name}_bias"], "volatility": summary[f"{name}_risk"]}
            for title, name in portfolios.items()
        }
        yield self._table(pd.DataFrame(rows).T.rename_axis("portfolio"))
        yield table(self._exceedances(summary), {"expected": "{:.1f}", "p-value": "{:.2f}"})
        if backtest.scores["portfolio_return"].count() >= _FEWEST_DAYS_DRAWN:
            drawings: dict[str, Drawing] = {
                "Bias, with the band of a forecast that is right": partial(fsv.plot.bias, backtest),
                "Losses beyond the value at risk": partial(self._draw_exceedances, backtest),
            }
            yield figures(drawings)

    def _exceedances(self, summary: pd.Series) -> pd.DataFrame:
        summary = summary.reindex(
            [risk_column(name, x) for x in self._risk.levels for name in ("hits", "kupiec_p")]
            + ["days"]
        )
        rows = {
            self._titles[risk_column("value_at_risk", level)]: {
                "exceeded": summary[risk_column("hits", level)],
                "expected": level * summary["days"],
                "p-value": summary[risk_column("kupiec_p", level)],
            }
            for level in self._risk.levels
        }
        return pd.DataFrame(rows).T.dropna().astype({"exceeded": int}).rename_axis(self._risk.title)

    def _draw_scenario(self, forecast: fsv.Forecast, ax: Axes) -> None:
        fsv.plot.scenario(forecast, self._risk.weights, ax=ax)
        if self._in_decimals:
            ax.xaxis.set_major_formatter(PercentFormatter(1))

    def _draw_exceedances(self, backtest: fsv.Backtest, ax: Axes) -> None:
        fsv.plot.exceedances(backtest, ax=ax)
        if self._in_decimals:
            ax.yaxis.set_major_formatter(PercentFormatter(1))

    def _table(self, values: pd.DataFrame) -> str:
        formats = dict.fromkeys(_SHARE_COLUMNS, _SHARE)
        if self._in_decimals:
            formats |= dict.fromkeys([*self._titles.values(), "volatility", "mean"], "{:z.2%}")
        return table(values.rename(columns=self._titles), formats)
