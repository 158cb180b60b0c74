"""A fit and the days filtered since, as tensors. `Posterior` is its public face."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfsv.data import date_position, is_active, label
from torchfsv.engines import ENGINES
from torchfsv.filtering import FilterHistory, WeightedHistory, data_so_far, fit_idle_days
from torchfsv.inference import Solution
from torchfsv.models import FACTOR, RESIDUAL, ProcessGroup
from torchfsv.posterior._drawn_days import loadings_of
from torchfsv.posterior._fitted_days import fitted_days
from torchfsv.posterior._kinds import kind_of
from torchfsv.posterior._last_day import LastDay
from torchfsv.risk import CovarianceParts, DrawnParts, variances

_SMALLEST_DIVISOR = 1e-300


class FitResults:
    """An engine's solution, joined to the filter's history of any later days."""

    def __init__(self, solution: Solution, history: FilterHistory | None = None) -> None:
        self.solution = solution
        self.history = history
        self.kind = kind_of(solution.model)
        self.engine = ENGINES[solution.method]
        self.fitted = fitted_days(solution)
        self.last_day = LastDay(solution, history, self.kind.history)

    @property
    def dates(self) -> pd.Index:
        """The fitted days, then those that `update` added."""
        fitted = self.solution.labels["dates"]
        return fitted if self.history is None else join_dates(fitted, self.history.dates)

    @property
    def days(self) -> int:
        """How many `dates` there are."""
        return self.fitted.days + (0 if self.history is None else self.history.days)

    @property
    def kept_dates(self) -> pd.Index:
        """The fitted days on which the draws hold every state."""
        return self.solution.labels.get("kept_dates", self.dates[:0])

    @property
    def assets(self) -> pd.Index:
        return self.solution.labels["assets"]

    @property
    def idle_days(self) -> Tensor:
        """The days since each asset last traded."""
        if self.history is None:
            return fit_idle_days(self.solution)
        return self.history.idle_days_after(self.solution)

    @property
    def active(self) -> Tensor:
        """A mask of the assets that have traded of late."""
        return torch.from_numpy(is_active(self.idle_days.numpy()))

    @property
    def summarised_draws(self) -> dict[str, Tensor]:
        """The draws that tables and figures of the parameters show, (chain, draw, ...)."""
        return self.solution.draws

    @property
    def summarised_are_old(self) -> bool:
        """Whether the states in `summarised_draws` belong to a day before the last."""
        return self.history is not None

    @property
    def loadings(self) -> Tensor:
        """The draws of the last day's loadings, (draws, assets, factors)."""
        return loadings_of(self.summarised_draws)

    def loadings_on(self, day: int) -> Tensor:
        """Return the posterior mean of a day's loadings, (assets, factors)."""
        return self.loadings.mean(0)

    @property
    def draws(self) -> dict[str, Tensor]:
        """The draws whose states belong to the last of `dates`, (chain, draw, ...)."""
        return self.last_day.draws

    def position(self, date: Any) -> int:
        """Return the place of a date in `dates`. `None` means the last."""
        return self.days - 1 if date is None else date_position(self.dates, date)

    def by_date(self, values: Tensor, columns: pd.Index) -> pd.DataFrame:
        """Return a labelled copy of `values`, (days, columns)."""
        return pd.DataFrame(values.numpy(), self.dates, columns, copy=True)

    def path(self, name: str) -> Tensor:
        """Return one of `Solution.paths` on all days, or (days, 0) if the fit lacks it.

        It is NaN on the updated days if the filter does not give it.
        """
        fitted = self.fitted.path(name)
        if self.history is None:
            return fitted
        return self.history.continue_path(name, fitted)

    def volatility(self) -> pd.DataFrame:
        """Return the square root of the diagonal of each day's covariance, dates × assets."""
        variance = self.fitted.variance()
        if self.history is not None:
            variance = torch.cat([variance, self.history.variance()])
        return self.by_date(variance.sqrt(), self.assets)

    def covariance_parts(self, day: int) -> CovarianceParts:
        """Return columns C, (draws, assets, rank), and a diagonal d, (assets).

        The day's covariance is the mean of C C' over the draws, plus diag(d).
        """
        if isinstance(self.history, WeightedHistory) and day >= self.fitted.days:
            return self.history.covariance_parts(day - self.fitted.days)
        return self.fitted.covariance_parts(day)

    def present_sd(self) -> Tensor:
        """Return each asset's sd on the last day."""
        return variances(self.covariance_parts(self.days - 1)).sqrt()

    def drawn_parts(self, date: Any) -> DrawnParts:
        """Return draws of the loadings, the factors' variances and the residuals' variances.

        The date must be the last, or a kept one. Any other raises a `KeyError`.
        """
        groups = self.solution.groups
        day = self.position(date)
        if day == self.days - 1:
            return self.kind.drawn_parts(self.draws, groups, None)
        if day in self.fitted.kept:
            return self.kind.drawn_parts(self.solution.draws, groups, self.fitted.kept[day])
        raise KeyError(f"the states of {label(self.dates[day])} were not kept: see MCMC(keep=...)")

    def all_data(self, name: str) -> Tensor | None:
        """Return every day's `returns`, `covariates` or `observed`, if the fit keeps its data."""
        if self.solution.variational_state is None:
            return None
        return data_so_far(self.solution, self.history, name)

    def returns(self) -> pd.DataFrame | None:
        """Return all the returns, dates × assets, if the fit keeps them."""
        values = self.all_data("returns")
        return None if values is None else pd.DataFrame(values.numpy(), self.dates, self.assets)

    def systematic_share(self) -> pd.DataFrame:
        """Return the share of each day's variance that is due to the factors, dates × assets."""
        return (1 - self.path("variance").numpy() / self.volatility() ** 2).clip(lower=0)

    def log_volatility_sd(self) -> np.ndarray:
        """Return the posterior sd of the log of each volatility, (days, assets).

        Where the fit kept the volatility's own moments, it is that of a lognormal with them:
        sqrt(log(1 + (sd / mean)²)). Elsewhere it comes from those of the log-variances.
        """
        approximate = self._delta_method_sd()
        if "volatility_sd" not in self.solution.paths:
            return approximate
        variation = self.path("volatility_sd") / self.path("volatility_mean")
        return np.where(variation.isnan(), approximate, torch.log1p(variation**2).sqrt())

    def _delta_method_sd(self) -> np.ndarray:
        """Return `log_volatility_sd` to first order, as if the processes were independent.

        With the systematic share s, the variance of the log of a return's variance is
        (1 - s)² var(log idiosyncratic) + s² var(log systematic). The sd here is half its root.
        """
        share = self.systematic_share().to_numpy()
        idiosyncratic = self.solution.groups.with_offsets(RESIDUAL, self._h_variance).numpy()
        systematic = self._log_systematic_variance().numpy()
        return np.sqrt((1 - share) ** 2 * idiosyncratic + share**2 * systematic) / 2

    def _log_systematic_variance(self) -> Tensor:
        """Return the posterior variance of the log of the systematic variance, (days, assets).

        With factor k's part w_k = E(B_k²) exp(E h_k), it is sum(w_k² var(h_k)) / sum(w_k)². An
        offset scales every part alike, so its variance is added whole.
        """
        squared_loadings = self.loadings.square().mean(0).T
        parts = squared_loadings[None] * self.path(FACTOR.key("h_mean")).exp()[..., None]
        h_variance = self.path(FACTOR.key("h_sd")).square()[..., None]
        squared_total = parts.sum(1).square().clamp(min=_SMALLEST_DIVISOR)
        variance = (parts.square() * h_variance).sum(1) / squared_total
        for offset in self.solution.groups.offsets_of(FACTOR):
            variance = variance + self._h_variance(offset)
        return variance

    def _h_variance(self, group: ProcessGroup) -> Tensor:
        return self.path(group.key("h_sd")).square()


def join_dates(first: pd.Index, later: pd.Index) -> pd.Index:
    """Append the later dates, and keep the names of the first."""
    return first.append(later).rename(first.names if first.nlevels > 1 else first.name)
