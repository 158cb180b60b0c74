"""The result of a fit."""

import os
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfsv._checks import whole_number
from torchfsv._random import resolve_seed
from torchfsv.data._table import label
from torchfsv.models._model import Model, factor_names
from torchfsv.models._problem import Solution
from torchfsv.posterior import _matrices, _storage
from torchfsv.posterior._forecast import Forecast
from torchfsv.posterior._summary import summarise
from torchfsv.variational import GaussianSites
from torchfsv.variational._solution import require_room, solution

_LONGEST_HORIZON = 100_000


class Posterior:
    """A fitted model, from `fit`, `load` or `from_family`. All is in the units of the returns."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution

    @classmethod
    def from_family(cls, family: GaussianSites, *, draws: int = 1000) -> "Posterior":
        """The posterior that a family holds now, after training in your own loop."""
        if not isinstance(family, GaussianSites):
            raise TypeError(f"family must be a GaussianSites, not {type(family).__name__}")
        require_room(family, whole_number("draws", draws, 1))
        return cls(solution(family, draws, torch.zeros(0, dtype=torch.float64), None))

    def __repr__(self) -> str:
        return (
            f"Posterior({type(self.model).__name__}, {len(self.dates)} days, "
            f"{len(self.assets)} assets, {self._loadings.shape[2]} factors)"
        )

    @property
    def model(self) -> Model:
        """A copy of the model that was fitted."""
        return self._solution.model

    @property
    def dates(self) -> pd.Index:
        return self._solution.dates

    @property
    def assets(self) -> pd.Index:
        return self._solution.assets

    @property
    def draws(self) -> dict[str, Tensor]:
        """Each parameter's float64 draws, (chain, draw, ...). Fixed parameters are included.

        `mu`, `phi`, `sigma`, `h_last` and, with t tails, `nu` have one entry for each asset. A
        `FactorSV` adds the same with the prefix `factor_`, and `loadings`, (assets, factors). A
        mean adds `coefficients`, (assets, 1).
        """
        return dict(self._solution.draws)

    @property
    def elbo(self) -> float | None:
        """A Monte Carlo estimate of the evidence lower bound, with every constant included.

        With t tails and factors, the likelihood inside it is an importance-sampling estimate. The
        bound is then still valid, and a little looser.
        """
        return self._solution.elbo

    @property
    def elbo_trace(self) -> pd.Series:
        """The noisy estimate at each step of the fit."""
        trace = self._solution.elbo_trace.numpy()
        return pd.Series(trace, name="elbo", copy=True).rename_axis("step")

    @property
    def converged(self) -> bool | None:
        """Whether the fit met its stopping rule. `None` for a family that you trained."""
        return self._solution.converged

    def summary(self) -> pd.DataFrame:
        """The mean, sd and quantiles of each parameter. `.loc["phi"]` picks one out."""
        return summarise(self._solution.draws, self.assets)

    def volatility(self) -> pd.DataFrame:
        """dates × assets: the square root of the diagonal of each day's `covariance`."""
        common = self._path("factor_variance") @ self._loadings.square().mean(0).T
        return self._by_date((common + self._path("variance")).sqrt(), self.assets)

    def covariance(self, date: Any = None) -> pd.DataFrame:
        """The posterior mean of a day's covariance, given all days. By default the last day's."""
        day = self._position(date)
        columns = self._loadings * self._path("factor_variance")[day].sqrt()
        return _matrices.covariance(columns, self._path("variance")[day], self.assets)

    def correlation(self, date: Any = None) -> pd.DataFrame:
        """The correlations of `covariance(date)`."""
        return _matrices.correlation(self.covariance(date))

    def log_variance(self) -> pd.DataFrame:
        """dates × assets: the posterior mean of h, the idiosyncratic log-variance."""
        return self._by_date(self._path("h_mean"), self.assets)

    def factors(self) -> pd.DataFrame:
        """dates × factors: the posterior mean of the factors."""
        values = self._path("factor_mean")
        return self._by_date(values, factor_names(values.shape[1]))

    def loadings(self) -> pd.DataFrame:
        """assets × factors: the posterior mean. Without restrictions, their order is arbitrary."""
        values = self._loadings.mean(0)
        return pd.DataFrame(values.numpy(), self.assets, factor_names(values.shape[1]))

    def forecast(self, horizon: int = 1, *, seed: int | None = None) -> Forecast:
        """The predictive distribution of the next `horizon` days. The default seed is the fit's."""
        horizon = whole_number("horizon", horizon, 1, _LONGEST_HORIZON)
        seed = self._solution.seed if seed is None else resolve_seed(seed)
        return Forecast(self._solution.draws, self.assets, horizon, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file for `load`. An old file is replaced whole, or not at all."""
        _storage.write(self._solution, path)

    @property
    def _loadings(self) -> Tensor:
        """(draws, assets, factors)"""
        draws = self._solution.draws
        return draws.get("loadings", draws["mu"][..., None][..., :0]).flatten(0, 1)

    def _path(self, name: str) -> Tensor:
        paths = self._solution.paths
        return paths.get(name, paths["variance"][:, :0])

    def _by_date(self, values: Tensor, columns: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values.numpy(), self.dates, columns, copy=True)

    def _position(self, date: Any) -> int:
        if date is None:
            return -1
        dates = self.dates
        # Dates may be given, and may have been fitted, as text or as any kind of date.
        for convert in (lambda x: x, pd.to_datetime):
            with suppress(KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
                found = np.arange(len(dates))[convert(dates).get_loc(convert(date))]
                if found.size == 1:
                    return int(found.item())
            if pd.api.types.is_numeric_dtype(dates):
                break
        raise KeyError(
            f"{label(date)} is not one of the fitted days, which run from {label(dates[0])} to "
            f"{label(dates[-1])}"
        )


def load(path: str | os.PathLike[str]) -> Posterior:
    """Open a file from `Posterior.save`. Nothing in it is executed."""
    return Posterior(_storage.read(path))
