"""Which assets still trade. One that is delisted or halted has missing returns, or returns of 0."""

import math

import numpy as np

_IDLE_LIMIT = 10


def has_traded(returns: np.ndarray) -> np.ndarray:
    """Tell, for each cell, whether the price moved."""
    return np.abs(returns) > 0


def count_idle_days(returns: np.ndarray, before: np.ndarray | float = math.inf) -> np.ndarray:
    """Return the days since each asset last traded, (assets), after `returns`, (days, assets).

    `before` is the count before the first of those days. It is infinite until a first trade.
    """
    newest_first = has_traded(returns)[::-1]
    return np.where(newest_first.any(0), newest_first.argmax(0), before + float(len(returns)))


def is_active(idle_days: np.ndarray) -> np.ndarray:
    """Tell which assets traded in the 10 days up to the latest trade of any. Those can be held."""
    return idle_days < idle_days.min() + _IDLE_LIMIT


def stale_cells(returns: np.ndarray, idle_before: np.ndarray | float = 0) -> np.ndarray:
    """Tell which of `returns`, (days, assets), are a 0 that follows 10 days with no trade.

    Such a price is carried forward, and says nothing of the asset's risk.
    """
    is_zero = returns == 0
    if not is_zero.any():
        return is_zero
    days = np.arange(len(returns))[:, None]
    last_trade = np.where(has_traded(returns), days, -1 - np.asarray(idle_before))
    return is_zero & (days - np.maximum.accumulate(last_trade) > _IDLE_LIMIT)
