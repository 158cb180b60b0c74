"""The result of a backtest."""

import copy
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import FSVWarning, first_few, one_of, positive_number
from torchfsv.data import label
from torchfsv.scoring._coverage import coverage_tests
from torchfsv.scoring._rows import BacktestRows, return_column, risk_column, score_columns
from torchfsv.scoring._settings import BacktestSettings

_ALL_DATES = slice(None)


class WindowNotice(NamedTuple):
    """A warning from the window whose first forecast is for `day`."""

    day: int
    message: str
    category: type[FSVWarning]


class Backtest:
    """What `backtest` found, in the units of the returns.

    A forecast's date is the last day of its horizon. With several horizons, the tables by date are
    those of the shortest, and `at` gives another's.
    """

    def __init__(
        self,
        settings: BacktestSettings,
        dates: pd.Index,
        assets: pd.Index,
        rows: BacktestRows,
        notices: list[WindowNotice],
        /,
    ) -> None:
        self._settings = settings
        self._dates = dates
        self._assets = assets
        self._rows = rows
        self._notices = notices
        self._horizons = settings.horizons

    def __repr__(self) -> str:
        return (
            f"Backtest({type(self._settings.model).__name__}, {len(self._rows.values)} days, "
            f"{len(self._assets)} assets, horizons {first_few(self._horizons)})"
        )

    @property
    def horizons(self) -> tuple[int, ...]:
        """How many days ahead the forecasts look, shortest first."""
        return self._horizons

    @property
    def refit_dates(self) -> pd.Index:
        """The first day that each fit forecast."""
        return self._dates[self._settings.start :: self._settings.refit_every]

    @property
    def warnings(self) -> pd.DataFrame:
        """The `category` and `message` of each warning, by the refit date of its window."""
        rows = [(notice.category.__name__, notice.message) for notice in self._notices]
        dates = self._dates[[notice.day for notice in self._notices]]
        return pd.DataFrame(rows, index=dates, columns=["category", "message"])

    @property
    def scores(self) -> pd.DataFrame:
        """How each forecast fared, by date.

        The first columns are the `log_score` of that day's returns, its Monte Carlo
        `standard_error`, and how many `assets` it covers. The rest are for the whole horizon:
        `value_at_risk_<level>` and `expected_shortfall_<level>` of the given weights, and the
        realised `portfolio_return`, `minimum_variance_return` and, if asked for, `target_return`.
        """
        table = self._by_date(self._rows.values, score_columns(self._settings))
        return table.astype({"assets": int})

    def at(self, horizon: int) -> "Backtest":
        """Return the results of one horizon.

        Args:
            horizon: one of `horizons`.

        Returns:
            A backtest that has that horizon alone.

        Raises:
            ValueError: if the backtest has no such horizon.
        """
        if horizon not in self._horizons:
            raise ValueError(f"the horizons are {first_few(self._horizons)}, not {horizon!r}")
        result = copy.copy(self)
        result._horizons = (int(horizon),)
        return result

    def weights(self, portfolio: str = "minimum_variance") -> pd.DataFrame:
        """Return the weights that a portfolio held over each forecast's horizon.

        Args:
            portfolio: `"minimum_variance"`, `"target"`, or `"portfolio"` for the given weights.

        Returns:
            A table of dates × assets.

        Raises:
            ValueError: if the backtest held no such portfolio.
        """
        names = self._settings.portfolios
        place = names.index(one_of("portfolio", portfolio, names))
        return self._by_date(self._rows.weights[:, :, place], self._assets)

    def log_predictive_ratio(self, other: "Backtest") -> pd.Series:
        """Return the running sum of this backtest's log score less another's.

        Args:
            other: a backtest of the same assets, with the same shortest horizon.

        Returns:
            The sum on each date that both have. Above 0, it favours this backtest.

        Raises:
            TypeError: if `other` is not a `Backtest`.
            ValueError: if the two differ in their horizon or in the assets that they score, or
                have no date in common.
        """
        if not isinstance(other, Backtest):
            raise TypeError(f"other must be a Backtest, not {type(other).__name__}")
        if self._horizon != other._horizon or set(self._assets) != set(other._assets):
            raise ValueError("the two backtests need the same assets and the same horizon")
        ours, theirs = self.scores.align(other.scores, join="inner", axis=0)
        if ours.empty:
            raise ValueError("the two backtests have no date in common")
        unlike = ours.index[ours["assets"] != theirs["assets"]]
        if len(unlike):
            raise ValueError(
                f"the two backtests score different assets on {label(unlike[0])}. Give them the "
                "same start, refit_every and window"
            )
        gain = ours["log_score"] - theirs["log_score"]
        return gain.fillna(0).cumsum().rename("log_predictive_ratio")

    def summary(self, periods: float = 1) -> pd.DataFrame:
        """Return the measures of the log score, the value at risk and the portfolios.

        Args:
            periods: the portfolios' risk and return are for this many days: 252 gives a year's.

        Returns:
            A table of measures × horizons. docs/backtests.md defines the measures.

        Raises:
            ValueError: if `periods` is not a positive number.
        """
        periods = positive_number("periods", periods)
        columns = {horizon: self.at(horizon)._measures(periods) for horizon in self._horizons}
        return pd.DataFrame(columns).rename_axis(columns="horizon")

    @property
    def _horizon(self) -> int:
        """The horizon of the tables by date."""
        return self._horizons[0]

    def _measures(self, periods: float, dates: pd.Index | slice = _ALL_DATES) -> pd.Series:
        scores = self.scores.loc[dates]
        horizon = self._horizon
        measures = _log_score_measures(scores)
        # The coverage tests and the turnover need periods that do not overlap.
        disjoint = slice(None, None, horizon)
        for level in self._settings.levels:
            measures |= _risk_measures(scores.iloc[disjoint], level)
        standardised = standardised_returns(self).loc[dates]
        for name in self._settings.portfolios:
            returns = scores[return_column(name)]
            trades = self.weights(name).loc[dates].iloc[disjoint].diff().iloc[1:]
            measures[f"{name}_return"] = returns.mean() * (periods / horizon)
            measures[f"{name}_risk"] = returns.std() * math.sqrt(periods / horizon)
            measures[f"{name}_turnover"] = trades.abs().sum(axis=1).mean()
            measures[f"{name}_bias"] = standardised[name].std()
        return pd.Series(measures, dtype=float)

    def _by_date(self, values: np.ndarray, columns: pd.Index | list[str]) -> pd.DataFrame:
        """Turn (days, horizons, columns) into a table by the last day of each forecast."""
        dates = self._dates[self._settings.start + self._horizon - 1 :]
        place = self._settings.horizons.index(self._horizon)
        return pd.DataFrame(values[: len(dates), place], index=dates, columns=columns, copy=True)


def backtest_settings(backtest: Backtest) -> BacktestSettings:
    """Return the settings of the run that gave this result, with all of that run's horizons."""
    return backtest._settings


def backtest_assets(backtest: Backtest) -> pd.Index:
    """Return the names of all the assets in the returns that the backtest was given."""
    return backtest._assets


def standardised_returns(backtest: Backtest) -> pd.DataFrame:
    """Return dates × portfolios: each return less its forecast mean, over its forecast sd."""
    return backtest._by_date(backtest._rows.standardised, backtest._settings.portfolios)


def measures_on(backtest: Backtest, dates: pd.Index, periods: float) -> pd.Series:
    """Return the measures of `Backtest.summary` for the shortest horizon, on these dates alone."""
    return backtest._measures(periods, dates)


def _log_score_measures(scores: pd.DataFrame) -> dict[str, float]:
    """Return the days scored, their mean log score, and that mean's Monte Carlo error."""
    days = scores["log_score"].count()
    mean_error_variance = (scores["standard_error"] ** 2).mean()
    return {
        "days": days,
        "log_score": scores["log_score"].mean(),
        "standard_error": math.sqrt(mean_error_variance / max(days, 1)),
    }


def _risk_measures(scores: pd.DataFrame, level: float) -> dict[str, float]:
    """Return the tests of one level's value at risk and expected shortfall."""
    loss = -scores[return_column("portfolio")]
    value_at_risk = scores[risk_column("value_at_risk", level)]
    shortfall = scores[risk_column("expected_shortfall", level)]
    hits = loss > value_at_risk
    valid = loss.notna() & value_at_risk.notna()
    measures = {}
    if valid.any():
        measures = dict(coverage_tests(hits[valid], level).drop("periods"))
    measures["shortfall_ratio"] = (loss / shortfall)[hits].mean()
    return {risk_column(name, level): value for name, value in measures.items()}
