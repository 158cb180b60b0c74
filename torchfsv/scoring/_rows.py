"""The numbers that a backtest keeps for each day and horizon, and the names of their columns."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from torchfsv.scoring._settings import BacktestSettings


class LogScore(NamedTuple):
    """The log predictive density of one day's returns, and its Monte Carlo error."""

    value: float
    standard_error: float


class TailRisk(NamedTuple):
    """A portfolio's risk at one level, as positive losses in the units of the returns."""

    value_at_risk: float
    expected_shortfall: float


class _Column(IntEnum):
    """The first columns of the scores. Each level's risks follow, then each portfolio's return."""

    LOG_SCORE = 0
    STANDARD_ERROR = 1
    ASSETS = 2


def risk_column(measure: str, level: float) -> str:
    """Return the name of a measure at one level, such as `value_at_risk_0.01`."""
    return f"{measure}_{level:g}"


def return_column(portfolio: str) -> str:
    """Return the name of the column that holds a portfolio's realised return."""
    return f"{portfolio}_return"


def score_columns(settings: BacktestSettings) -> list[str]:
    """Return the names along the last axis of `BacktestRows.values`."""
    first = [column.name.lower() for column in _Column]
    risks = [risk_column(name, level) for level in settings.levels for name in TailRisk._fields]
    returns = [return_column(portfolio) for portfolio in settings.portfolios]
    return first + risks + returns


class BacktestRows(NamedTuple):
    """A row for the first day of each forecast. The fields name a checkpoint's tensors.

    In the methods, `day` counts from the first row, and `place` is a position among the horizons.
    """

    values: np.ndarray
    """(days, horizons, score columns): NaN where the horizon passes the end of the data."""
    weights: np.ndarray
    """(days, horizons, portfolios, assets)"""
    standardised: np.ndarray
    """(days, horizons, portfolios): each return less its forecast mean, over its forecast sd."""

    @classmethod
    def blank(cls, settings: BacktestSettings, days: int, assets: int) -> Self:
        """Return rows that have no scores and hold no assets."""
        shape = (days, len(settings.horizons))
        return cls(
            values=np.full((*shape, len(score_columns(settings))), np.nan),
            weights=np.zeros((*shape, len(settings.portfolios), assets)),
            standardised=np.full((*shape, len(settings.portfolios)), np.nan),
        )

    def set_outcome(
        self, day: int, place: int, *, assets: int, risks: Sequence[TailRisk], returns: np.ndarray
    ) -> None:
        """Record how many assets are scored, each level's risk, and each portfolio's return."""
        row = self.values[day, place]
        row[_Column.ASSETS] = assets
        row[len(_Column) :] = [*np.ravel(risks), *returns]

    def set_log_score(self, day: int, place: int, score: LogScore) -> None:
        """Record a log score, after `set_outcome`. A day on which no asset is seen has none."""
        row = self.values[day, place]
        if row[_Column.ASSETS] > 0:
            row[_Column.LOG_SCORE] = score.value
            row[_Column.STANDARD_ERROR] = score.standard_error

    def set_days(self, first_day: int, part: "BacktestRows") -> None:
        """Copy the rows of `part` into these, from `first_day` on."""
        days = slice(first_day, first_day + len(part.values))
        for whole, piece in zip(self, part, strict=True):
            whole[days] = piece
