"""A fit of a fixed set of columns, in which assets list, halt and delist.

A model refuses a column that is empty or constant, but an estimator has a place for every column.
So the posterior holds only some of the columns, and `UniverseFit` knows which.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from torchfsv.data import FEWEST_RETURNS, count_idle_days, has_traded, is_active, stale_cells
from torchfsv.posterior import Posterior, kind_of

# Returns this close, as a share of their size, differ only by rounding.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class UniverseFit:
    """A posterior, and the state of every column. Each array is (columns,) unless it says not."""

    posterior: Posterior
    names: pd.Index
    positions: np.ndarray
    """(assets of the posterior,): the column of each."""
    centre: np.ndarray
    """What is taken from every row before the model sees it."""
    constant: np.ndarray
    """The only value of a column that the fit left out, or 0 if it had none."""
    trades: np.ndarray
    """How many of each column's returns, other than 0, the model has learned from."""
    idle_days: np.ndarray
    """The days since the last trade. `Posterior.active` cannot tell, as centring hides the 0s."""

    @classmethod
    def start(
        cls, returns: pd.DataFrame, fit: Callable[[pd.DataFrame], Posterior], *, centred: bool
    ) -> Self:
        """Fit the columns of `returns`, (days, columns), that vary.

        Args:
            returns: with NaN where missing. At least one column must vary.
            fit: fits a model to a table of returns.
            centred: whether the returns go to the model as they are, and not less their means.
        """
        values = returns.to_numpy()
        modelled = varies(values)
        centre = np.zeros(len(modelled)) if centred else _reliable_means(returns)
        return cls(
            posterior=fit((returns - centre).loc[:, modelled]),
            names=returns.columns,
            positions=np.flatnonzero(modelled),
            centre=centre,
            constant=np.nan_to_num(np.fmax.reduce(values)) * ~modelled,
            trades=has_traded(values).sum(0) * modelled,
            idle_days=count_idle_days(values),
        )

    @property
    def takes_listings(self) -> bool:
        """Whether the model learns of new and young assets without a new fit."""
        return kind_of(self.posterior.model).add_assets is not None

    @property
    def modelled(self) -> np.ndarray:
        """A mask of the columns that the posterior holds."""
        return np.isin(np.arange(len(self.names)), self.positions)

    @property
    def warmed_up(self) -> np.ndarray:
        """A mask of the columns whose forecast rests on enough of their own returns."""
        return _is_enough(self.trades)

    @property
    def trading(self) -> np.ndarray:
        """A mask of the columns that have traded of late."""
        return is_active(self.idle_days)

    def moves(self, returns: np.ndarray) -> np.ndarray:
        """Tell which cells of `returns`, (days, columns), are neither 0 nor the fit's constant."""
        return has_traded(returns) & ~_is_same(returns, self.constant)

    def update(self, returns: np.ndarray) -> Self:
        """Return the fit after later `returns`, (days, columns). This one is unchanged."""
        idle_days = count_idle_days(returns, self.idle_days)
        returns = np.where(stale_cells(returns, self.idle_days), np.nan, returns)
        if not self.takes_listings:
            posterior = self.posterior.update((returns - self.centre)[:, self.positions])
            return replace(self, posterior=posterior, idle_days=idle_days)

        # An asset is listed from its first move on, however the rows are split among the calls.
        modelled = self.modelled
        listed = modelled | np.logical_or.accumulate(self.moves(returns))
        returns = np.where(listed, returns, np.nan)
        positions = np.append(self.positions, np.flatnonzero(listed[-1] & ~modelled))
        days_seen = len(self.posterior.dates)
        rows = pd.DataFrame(
            (returns - self.centre)[:, positions],
            index=pd.RangeIndex(days_seen, days_seen + len(returns)),
            columns=self.names[positions],
        )
        return replace(
            self,
            posterior=self.posterior.update(rows, new_assets="add"),
            positions=positions,
            trades=self.trades + has_traded(returns).sum(0),
            idle_days=idle_days,
        )

    def uncentre(self, values: np.ndarray) -> np.ndarray:
        """Turn the model's returns, (..., assets), into the columns' returns, (..., columns).

        A column that the model lacks gets its centre.
        """
        by_column = np.zeros((*values.shape[:-1], len(self.names)))
        by_column[..., self.positions] = values
        return by_column + self.centre

    def by_columns(self, matrix: np.ndarray) -> np.ndarray:
        """Turn an (assets, assets) matrix into a (columns, columns) one, with 0 for the rest."""
        widened = np.zeros((len(self.names), len(self.names)))
        widened[np.ix_(self.positions, self.positions)] = matrix
        return widened


def varies(returns: np.ndarray) -> np.ndarray:
    """Tell which columns of `returns`, (days, columns), are neither empty nor constant."""
    low = np.fmin.reduce(returns)
    high = np.fmax.reduce(returns)
    return (high > low) & ~_is_same(high, low)


def _is_same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.isclose(first, second, rtol=_ROUNDING, atol=0)


def _is_enough(counts: np.ndarray) -> np.ndarray:
    """Tell which counts of returns reach 20, or in a short sample half of the highest count."""
    return counts >= min(FEWEST_RETURNS, math.ceil(counts.max() / 2))


def _reliable_means(returns: pd.DataFrame) -> np.ndarray:
    """Return each column's mean, or 0 if it has so few returns that their mean is only noise."""
    return np.where(_is_enough(returns.count().to_numpy()), returns.mean().to_numpy(), 0.0)
