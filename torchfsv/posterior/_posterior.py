"""The result of a fit."""

import math
import os
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchfsv._checks import one_of, whole_number
from torchfsv._random import resolve_seed
from torchfsv.data._table import label, position
from torchfsv.models._model import Model
from torchfsv.models._problem import Solution
from torchfsv.posterior import _matrices, _storage
from torchfsv.posterior._forecast import Forecast
from torchfsv.posterior._summary import inclusion, summarise
from torchfsv.variational import GaussianSites
from torchfsv.variational._solution import require_room, solution

_LONGEST_HORIZON = 100_000


# For each quantity with daily moments: its name in the paths, and the labels of its columns.
_MOMENTS = {
    "log_variance": ("h", "assets"),
    "factor_log_variance": ("factor_h", "factors"),
    "factors": ("factor", "factors"),
    "volatility": ("volatility", "assets"),
    "communality": ("communality", "assets"),
    "residuals": ("residual", "assets"),
    "comovement": ("comovement", "measures"),
    "covariance": ("covariance", "assets"),
    "correlation": ("correlation", "assets"),
}


_MEASURES = pd.Index(
    ["factor_share", "correlation", "factor_share_given_mixing", "correlation_given_mixing"]
)


class Moments(NamedTuple):
    """The result of `Posterior.moments`."""

    mean: pd.DataFrame
    sd: pd.DataFrame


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
        result = cls(solution(family, draws, torch.zeros(0, dtype=torch.float64), None))
        if result.elbo is None or not math.isfinite(result.elbo):
            raise ValueError(
                "the family has diverged: its ELBO is not finite. Lower the learning rate"
            )
        return result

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
        return self._solution.labels["dates"]

    @property
    def assets(self) -> pd.Index:
        return self._solution.labels["assets"]

    @property
    def kept_dates(self) -> pd.Index:
        """The days of `MCMC(keep=...)`, which label the third axis of the draws of paths."""
        return self._solution.labels.get("kept_dates", self.dates[:0])

    @property
    def draws(self) -> dict[str, Tensor]:
        """Each parameter's float64 draws, (chain, draw, ...). Fixed parameters are included.

        `mu`, `phi`, `sigma`, `h_last`, and `nu`, `rho` and `skew` if the model has them, have one
        entry for each asset. A `FactorSV` adds the same with the prefix `factor_`, and `loadings`,
        (assets, factors). A mean adds `coefficients`, (assets, regressors). docs/results.md has the
        rest. The tensors are the posterior's own: copy one before changing it.
        """
        return dict(self._solution.draws)

    @property
    def elbo(self) -> float | None:
        """A Monte Carlo estimate of the evidence lower bound, with every constant included.

        It is `None` after MCMC. With t tails and factors, the likelihood inside it is an
        importance-sampling estimate. The bound is then still valid, and a little looser.
        """
        return self._solution.elbo

    @property
    def elbo_trace(self) -> pd.Series:
        """The noisy estimate at each step of the fit."""
        trace = self._solution.elbo_trace.numpy()
        return pd.Series(trace, name="elbo", copy=True).rename_axis("step")

    @property
    def converged(self) -> bool | None:
        """Whether VB met its stopping rule, or the chains mixed. `None` after `from_family`."""
        return self._solution.converged

    def summary(self) -> pd.DataFrame:
        """Each parameter's mean, sd and quantiles, and after MCMC its ESS and R-hat.

        `.loc["phi"]` picks one parameter out.
        """
        return self._summary.copy()

    def inclusion(self) -> pd.DataFrame:
        """For each value with a `SpikeSlab` prior: how likely it is not 0, and its mean if so."""
        return inclusion(self._solution)

    def volatility(self) -> pd.DataFrame:
        """dates × assets: the square root of the diagonal of each day's `covariance`."""
        paths = self._solution.paths
        if "common_variance" not in paths:
            common = self._path("factor_variance") @ self._loadings.square().mean(0).T
            return self._by_date((common + paths["variance"]).sqrt(), self.assets)
        variance = paths["common_variance"] + paths["variance"]
        for day in self._kept:
            columns, own = self._covariance_parts(day)
            variance[day] = columns.square().sum(2).mean(0) + own
        return self._by_date(variance.sqrt(), self.assets)

    def covariance(self, date: Any = None) -> pd.DataFrame:
        """The posterior mean of a day's covariance, given all days. By default the last day's.

        With lags in the mean, it is the covariance of the innovations.
        """
        return _matrices.covariance(*self._covariance_parts(self._position(date)), self.assets)

    def covariance_draws(self, date: Any = None) -> Tensor:
        """(chain, draw, assets, assets), on the last day or on one of `kept_dates`."""
        day = self._position(date)
        if day not in self._kept:
            raise KeyError(
                f"the states of {label(self.dates[day])} were not kept: see MCMC(keep=...)"
            )
        matrices = _matrices.covariance_draws(self._loadings, *self._variances(day))
        return matrices.unflatten(0, self._solution.draws["mu"].shape[:2])

    def correlation(self, date: Any = None) -> pd.DataFrame:
        """The correlations of `covariance(date)`."""
        return _matrices.correlation(self.covariance(date))

    def log_variance(self) -> pd.DataFrame:
        """dates × assets: the posterior mean of h, the idiosyncratic log-variance."""
        return self._by_date(self._path("h_mean"), self.assets)

    def factors(self) -> pd.DataFrame:
        """dates × factors: the posterior mean of the factors."""
        return self._by_date(self._path("factor_mean"), self._solution.labels["factors"])

    def residuals(self) -> pd.DataFrame:
        """dates × assets: the posterior mean of each idiosyncratic error over its sd."""
        return self._by_date(self._path("residual_mean"), self.assets)

    def moments(self, name: str) -> Moments:
        """The posterior mean and sd, by date, of one quantity.

        It is `"log_variance"` or `"factor_log_variance"`; after MCMC also `"factors"`,
        `"volatility"`, `"communality"`, `"residuals"` or `"comovement"`; and with
        `MCMC(matrices=True)` also `"covariance"` or `"correlation"`, where `.loc[date]` gives a
        matrix. `"comovement"` has the assets' average communality and average correlation, then
        the same given the day's mixing variables (Li and Scharth, 2018, figure 3).
        """
        stem, kind = _MOMENTS[one_of("name", name, _MOMENTS)]
        columns = (self._solution.labels | {"measures": _MEASURES})[kind]
        if kind == "measures" and not len(self._solution.labels["factors"]):
            raise ValueError("a model without factors has no comovement")
        if len(columns) and f"{stem}_sd" not in self._solution.paths:
            needed = "MCMC(matrices=True)" if stem in ("covariance", "correlation") else "'mcmc'"
            raise ValueError(f"the moments of {name} were not kept: fit with method={needed}")
        mean, sd = self._path(f"{stem}_mean"), self._path(f"{stem}_sd")
        if mean.dim() == 2:
            return Moments(self._by_date(mean, columns), self._by_date(sd, columns))
        rows = pd.MultiIndex.from_product([self.dates.to_flat_index(), columns.to_flat_index()])
        return Moments(
            *(pd.DataFrame(x.flatten(0, 1).numpy(), rows, columns, copy=True) for x in (mean, sd))
        )

    def loadings(self) -> pd.DataFrame:
        """assets × factors: the posterior mean. Without restrictions, their order is arbitrary."""
        values = self._loadings.mean(0).numpy()
        return pd.DataFrame(values, self.assets, self._solution.labels["factors"])

    def eigenvalues(self) -> pd.DataFrame:
        """draws × rank: those of loadings' loadings, largest first.

        Fit too many factors, and the eigenvalues that lie near 0 show which are not needed.
        """
        values = torch.linalg.eigvalsh(self._loadings.mT @ self._loadings).flip(1).clamp(min=0)
        return pd.DataFrame(
            values.numpy(), columns=pd.RangeIndex(1, values.shape[1] + 1, name="rank")
        )

    def forecast(
        self, horizon: int = 1, *, covariates: Any = None, seed: int | None = None
    ) -> Forecast:
        """The predictive distribution of the next `horizon` days. The default seed is the fit's.

        A `Regression` mean needs those days' `covariates`, one row each.
        """
        horizon = whole_number("horizon", horizon, 1, _LONGEST_HORIZON)
        seed = self._solution.seed if seed is None else resolve_seed(seed)
        return Forecast(self._solution, horizon, seed, covariates)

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
        return len(self.dates) - 1 if date is None else position(self.dates, date)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return summarise(self._solution)

    @cached_property
    def _kept(self) -> dict[int, int | None]:
        """The days whose states were drawn, each with its place among `kept_dates`."""
        days = self.dates.get_indexer(self.kept_dates).tolist()
        return {len(self.dates) - 1: None} | {day: place for place, day in enumerate(days)}

    def _variances(self, day: int) -> tuple[Tensor, Tensor]:
        """Draws of the factors' and the residuals' variances on a kept day."""
        draws, place = self._solution.draws, self._kept[day]
        name = "h_last" if place is None else "h"
        both = draws.get(f"factor_{name}", draws[name][..., :0]), draws[name]
        factors, own = ((h if place is None else h[:, :, place]).flatten(0, 1).exp() for h in both)
        return factors, own

    def _covariance_parts(self, day: int) -> tuple[Tensor, Tensor]:
        """As `_matrices.covariance` takes them."""
        paths = self._solution.paths
        if "common_variance" not in paths:
            return self._loadings * self._path("factor_variance")[day].sqrt(), paths["variance"][
                day
            ]
        if day in self._kept:
            factors, own = self._variances(day)
            return self._loadings * factors.sqrt()[:, None], own.mean(0)
        # The snapshots give the correlations, and the running moments the more precise variances.
        columns = paths["snapshot_loadings"] * paths["snapshot_variance"][:, day, None].sqrt()
        ratio = (paths["common_variance"][day] / columns.square().sum(2).mean(0)).nan_to_num(0, 0)
        return columns * ratio.sqrt()[:, None], paths["variance"][day]


def load(path: str | os.PathLike[str]) -> Posterior:
    """Open a file from `Posterior.save`. Nothing in it is executed."""
    return Posterior(_storage.read(path))
