"""A fit and the days filtered since, as tensors. `Posterior` is its public face."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfsv.data import date_position, label
from torchfsv.engines import ENGINES
from torchfsv.filtering import FilterHistory, data_so_far
from torchfsv.inference import Solution
from torchfsv.posterior._fitted_days import FittedDays, loadings_of, parts_of
from torchfsv.posterior._kinds import kind_of


class FitResults:
    """An engine's solution, joined to the filter's history of any later days."""

    def __init__(self, solution: Solution, history: FilterHistory | None = None) -> None:
        self.solution = solution
        self.history = history
        self.kind = kind_of(solution.model)
        self.engine = ENGINES[solution.method]
        self.fitted = FittedDays(solution)

    @property
    def dates(self) -> pd.Index:
        """The fitted days, then those that `update` added."""
        fitted = self.solution.labels["dates"]
        return join_dates(fitted, self.history.dates) if self.history else fitted

    @property
    def assets(self) -> pd.Index:
        return self.solution.labels["assets"]

    @property
    def loadings(self) -> Tensor:
        """The fit's draws of the loadings, (draws, assets, factors)."""
        return loadings_of(self.solution.draws)

    @cached_property
    def draws(self) -> dict[str, Tensor]:
        """The draws whose states belong to the last of `dates`, (chain, draw, ...)."""
        if self.history:
            return self.history.state.draws(self.solution.seed)
        return self.solution.draws

    def position(self, date: Any) -> int:
        """Return the place of a date in `dates`. `None` means the last."""
        days = self.fitted.days + (self.history.days if self.history else 0)
        return days - 1 if date is None else date_position(self.dates, date)

    def by_date(self, values: Tensor, columns: pd.Index) -> pd.DataFrame:
        """Return a labelled copy of `values`, (days, columns)."""
        return pd.DataFrame(values.numpy(), self.dates, columns, copy=True)

    def path(self, name: str) -> Tensor:
        """Return one of `Solution.paths` on all days, or (days, 0) if the fit lacks it.

        It is NaN on the updated days if the filter does not give it.
        """
        fitted = self.fitted.path(name)
        return torch.cat([fitted, self.history.like(name, fitted)]) if self.history else fitted

    def volatility(self) -> pd.DataFrame:
        """Return the square root of the diagonal of each day's covariance, dates × assets."""
        variance = self.fitted.variance()
        if self.history:
            variance = torch.cat([variance, self.history.variance()])
        return self.by_date(variance.sqrt(), self.assets)

    def covariance_parts(self, day: int) -> tuple[Tensor, Tensor]:
        """Return columns C, (draws, assets, rank), and a diagonal d, (assets).

        The day's covariance is the mean of C C' over the draws, plus diag(d).
        """
        if self.history and day >= self.fitted.days:
            return self.history.covariance_parts(day - self.fitted.days)
        return self.fitted.covariance_parts(day)

    def drawn_parts(self, date: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Return draws of the loadings, the factors' variances and the residuals' variances."""
        day = self.position(date)
        if day == len(self.dates) - 1:
            return parts_of(self.draws, None)
        if day in self.fitted.kept:
            return parts_of(self.solution.draws, self.fitted.kept[day])
        raise KeyError(f"the states of {label(self.dates[day])} were not kept: see MCMC(keep=...)")

    def returns(self) -> pd.DataFrame | None:
        """Return all the returns, dates × assets. Only a variational fit keeps them."""
        if self.solution.variational_state is None:
            return None
        values = data_so_far(self.solution, self.history, "returns").numpy()
        return pd.DataFrame(values, self.dates, self.assets)

    def systematic_share(self) -> pd.DataFrame:
        """Return the share of each day's variance that is due to the factors, dates × assets."""
        return (1 - self.path("variance").numpy() / self.volatility() ** 2).clip(lower=0)

    def log_volatility_sd(self) -> np.ndarray:
        """Return the posterior sd of the log of each volatility, (days, assets)."""
        shares = self.systematic_share().to_numpy()
        own = self.path("h_sd").square() + self.path("common_h_sd").square().sum(1, keepdim=True)
        weights = (
            self.loadings.square().mean(0).T[None] * self.path("factor_h_mean").exp()[..., None]
        )
        variance = self.path("factor_h_sd").square()[..., None]
        total = weights.sum(1).square().clamp(min=1e-300)
        systematic = (weights.square() * variance).sum(1) / total
        rough = np.sqrt((1 - shares) ** 2 * own.numpy() + shares**2 * systematic.numpy()) / 2
        if "volatility_sd" not in self.solution.paths:
            return rough
        ratio = self.path("volatility_sd") / self.path("volatility_mean")
        return np.where(ratio.isnan(), rough, torch.log1p(ratio**2).sqrt())


def join_dates(first: pd.Index, later: pd.Index) -> pd.Index:
    """Append the later dates, and keep the names of the first."""
    return first.append(later).rename(first.names if first.nlevels > 1 else first.name)
