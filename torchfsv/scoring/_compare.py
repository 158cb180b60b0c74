"""Several backtests side by side, with tests of their differences."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchfsv._utils import first_few, positive_number
from torchfsv.data import label
from torchfsv.scoring._comparable import (
    Backtests,
    check_same_returns,
    checked_backtests,
    comparable_log_scores,
    shared_dates,
    shared_horizon,
    warn_of_other_portfolios,
)
from torchfsv.scoring._differences import fewest_days, mean_difference, variance_difference
from torchfsv.scoring._result import Backtest, backtest_settings, measures_on
from torchfsv.scoring._rows import return_column, risk_column

_TEST_COLUMNS = ["difference_error", "difference_p", "risk_ratio_p"]


def compare(
    backtests: Mapping[Any, Backtest],
    *,
    reference: Hashable | None = None,
    horizon: int | None = None,
    periods: float = 1,
) -> pd.DataFrame:
    """Measure backtests on the dates that all share, and test each against a reference.

    The tests are two-sided, and allow for serial correlation and for horizons that overlap. Log
    scores are compared only on dates when all the backtests scored the same assets. A `DataWarning`
    tells of any others, and of backtests that differ in `long_only`, `weights` or `target_return`.

    Args:
        backtests: two or more results of `backtest` on the same returns, by name.
        reference: the name of the one that the others are tested against; by default the first.
        horizon: one that all the backtests have; by default the shortest of those.
        periods: the portfolios' risk is for this many days: 252 gives a year's.

    Returns:
        A table of backtests × measures, in the order given. docs/backtests.md defines them all.
        `difference` is the mean log score less the reference's, in nats a day, with its
        `difference_error` and `difference_p` (Diebold and Mariano, 1995). `risk_ratio` is the sd of
        the minimum-variance portfolio over the reference's, with its `risk_ratio_p` (Engle and
        Colacito, 2006). The reference's own error and p-values are NaN.

    Raises:
        TypeError: if `backtests` is not a mapping of backtests, or `horizon` is no whole number.
        ValueError: if there are fewer than two, they differ in their assets or their returns, they
            share too few dates, or `reference`, `horizon` or `periods` is out of range.
    """
    named = checked_backtests(backtests)
    reference = _checked_reference(named, reference)
    horizon = shared_horizon(named, horizon)
    periods = positive_number("periods", periods)

    named = {name: backtest.at(horizon) for name, backtest in named.items()}
    dates = shared_dates(named, horizon)
    check_same_returns(named, reference, dates)
    warn_of_other_portfolios(named, reference)

    log_scores = dict(zip(named, comparable_log_scores(named, dates), strict=True))
    returns = {name: _minimum_variance_returns(backtest, dates) for name, backtest in named.items()}
    shared_measures = _shared_measures(named)
    rows = []
    for name, backtest in named.items():
        row: dict[str, float] = {"days": len(dates)}
        row |= _score_comparison(log_scores[name], log_scores[reference], horizon)
        row |= _risk_comparison(returns[name], returns[reference], horizon)
        row |= dict(measures_on(backtest, dates, periods).reindex(shared_measures))
        if name == reference:
            row |= dict.fromkeys(_TEST_COLUMNS, math.nan)
        rows.append(row)
    return pd.DataFrame(rows, index=pd.Index(list(named), name="backtest", tupleize_cols=False))


def _checked_reference(backtests: Backtests, reference: object) -> Hashable:
    """Return the name of the reference, which is the first by default."""
    names = list(backtests)
    if reference is None:
        return names[0]
    if reference not in names:
        raise ValueError(
            f"reference must be one of the names {first_few(map(label, names))}, not {reference!r}"
        )
    return names[names.index(reference)]


def _minimum_variance_returns(backtest: Backtest, dates: pd.Index) -> np.ndarray:
    """Return the (dates,) realised returns of the minimum-variance portfolio."""
    return backtest.scores.loc[dates, return_column("minimum_variance")].to_numpy()


def _shared_measures(backtests: Backtests) -> list[str]:
    """Return the names in `Backtest.summary` of the risks, biases and hit rates that all have."""
    first, *others = map(backtest_settings, backtests.values())
    portfolios = [name for name in first.portfolios if all(name in x.portfolios for x in others)]
    levels = [level for level in first.levels if all(level in x.levels for x in others)]
    return [
        *(f"{name}_risk" for name in portfolios),
        *(f"{name}_bias" for name in portfolios),
        *(risk_column("hit_rate", level) for level in levels),
    ]


def _score_comparison(ours: np.ndarray, theirs: np.ndarray, horizon: int) -> dict[str, float]:
    """Return the columns about the (days,) log scores, which are NaN if the days are too few."""
    difference = mean_difference(ours, theirs, horizon)
    return {
        "scored_days": len(ours),
        "log_score": ours.mean() if len(ours) >= fewest_days(horizon) else math.nan,
        "difference": difference.mean,
        "difference_error": difference.standard_error,
        "difference_p": difference.p_value,
    }


def _risk_comparison(ours: np.ndarray, theirs: np.ndarray, horizon: int) -> dict[str, float]:
    """Return the ratio of the sds of two portfolios' (days,) returns, and its p-value against 1."""
    their_risk = theirs.std()
    return {
        "risk_ratio": ours.std() / their_risk if their_risk > 0 else math.nan,
        "risk_ratio_p": variance_difference(ours, theirs, horizon).p_value,
    }
