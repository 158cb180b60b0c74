"""The result of a backtest."""

import copy
import math

import numpy as np
import pandas as pd

from torchfsv._utils import FSVWarning, first_few, one_of, positive_number
from torchfsv.data import label
from torchfsv.evaluation._coverage import coverage_tests
from torchfsv.evaluation._window import RISKS, BacktestSettings, Rows


class Backtest:
    """What `backtest` found, in the units of the returns.

    A forecast's date is the last day of its horizon. With several horizons, the tables by date are
    those of the shortest, and `at` gives another's.
    """

    def __init__(
        self,
        study: BacktestSettings,
        dates: pd.Index,
        assets: pd.Index,
        rows: Rows,
        notices: list[tuple[int, str, type[FSVWarning]]],
        /,
    ) -> None:
        self._study, self._dates, self._assets = study, dates, assets
        self._rows, self._notices, self._horizons = rows, notices, study.horizons

    def __repr__(self) -> str:
        return (
            f"Backtest({type(self._study.model).__name__}, {len(self._rows.values)} days, "
            f"{len(self._assets)} assets, horizons {first_few(self._horizons)})"
        )

    @property
    def horizons(self) -> tuple[int, ...]:
        return self._horizons

    @property
    def refit_dates(self) -> pd.Index:
        """The first day that each fit forecast."""
        return self._dates[self._study.start :: self._study.refit_every]

    @property
    def warnings(self) -> pd.DataFrame:
        """The `category` and `message` of each warning, by the refit date of its window."""
        rows = [(category.__name__, message) for _, message, category in self._notices]
        dates = self._dates[[day for day, *_ in self._notices]]
        return pd.DataFrame(rows, dates, ["category", "message"])

    @property
    def scores(self) -> pd.DataFrame:
        """By date: the `log_score` of that day's returns, its Monte Carlo `standard_error`, and how
        many `assets` it covers. Then, over the whole horizon, `value_at_risk_<level>` and
        `expected_shortfall_<level>` of the given weights, and the realised `portfolio_return`,
        `minimum_variance_return` and, if asked for, `target_return`."""
        return self._by_date(self._rows.values, self._study.columns).astype({"assets": int})

    def at(self, horizon: int) -> "Backtest":
        """The results of one horizon."""
        if horizon not in self._horizons:
            raise ValueError(f"the horizons are {first_few(self._horizons)}, not {horizon!r}")
        result = copy.copy(self)
        result._horizons = (int(horizon),)
        return result

    def weights(self, portfolio: str = "minimum_variance") -> pd.DataFrame:
        """dates × assets: those of `"minimum_variance"`, `"target"` or the given `"portfolio"`."""
        names = self._study.portfolios
        place = names.index(one_of("portfolio", portfolio, names))
        return self._by_date(self._rows.weights[:, :, place], self._assets)

    def log_predictive_ratio(self, other: "Backtest") -> pd.Series:
        """The running sum of this log score less the other's, over the dates that both have."""
        if not isinstance(other, Backtest):
            raise TypeError(f"other must be a Backtest, not {type(other).__name__}")
        if self._horizons[0] != other._horizons[0] or set(self._assets) != set(other._assets):
            raise ValueError("the two backtests need the same assets and the same horizon")
        ours, theirs = self.scores.align(other.scores, join="inner", axis=0)
        if ours.empty:
            raise ValueError("the two backtests have no date in common")
        for date in ours.index[ours["assets"] != theirs["assets"]][:1]:
            raise ValueError(
                f"the two backtests score different assets on {label(date)}. Give them the same "
                "start, refit_every and window"
            )
        gain = ours["log_score"] - theirs["log_score"]
        return gain.fillna(0).cumsum().rename("log_predictive_ratio")

    def summary(self, periods: float = 1) -> pd.DataFrame:
        """Measures × horizons. docs/backtests.md defines them.

        The portfolios' risk and return are for `periods` days: 252 gives a year's.
        """
        periods = positive_number("periods", periods)
        columns = {x: self.at(x)._measures(periods / x) for x in self._horizons}
        return pd.DataFrame(columns).rename_axis(columns="horizon")

    def _measures(self, scale: float) -> pd.Series:
        scores, step = self.scores, self._horizons[0]
        scored, errors = scores["log_score"].count(), scores["standard_error"]
        found = {
            "days": scored,
            "log_score": scores["log_score"].mean(),
            "standard_error": math.sqrt((errors**2).mean() / max(scored, 1)),
        }
        # The tests need periods that do not overlap.
        apart = scores.iloc[::step]
        loss = -apart["portfolio_return"]
        for level in self._study.levels:
            limit, shortfall = (apart[f"{name}_{level:g}"] for name in RISKS)
            hits, valid = loss > limit, loss.notna() & limit.notna()
            tests = coverage_tests(hits[valid], level).iloc[1:] if valid.any() else {}
            ratio = {"shortfall_ratio": (loss / shortfall)[hits].mean()}
            found |= {f"{name}_{level:g}": x for name, x in (dict(tests) | ratio).items()}
        for name in self._study.portfolios:
            trades = self.weights(name).iloc[::step].diff().iloc[1:]
            found[f"{name}_return"] = scores[f"{name}_return"].mean() * scale
            found[f"{name}_risk"] = scores[f"{name}_return"].std() * math.sqrt(scale)
            found[f"{name}_turnover"] = trades.abs().sum(axis=1).mean()
        return pd.Series(found, dtype=float)

    def _by_date(self, values: np.ndarray, columns: pd.Index | list[str]) -> pd.DataFrame:
        horizon = self._horizons[0]
        dates = self._dates[self._study.start + horizon - 1 :]
        chosen = values[: len(dates), self._study.horizons.index(horizon)]
        return pd.DataFrame(chosen, dates, columns, copy=True)
