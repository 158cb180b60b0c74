"""The result of a fit."""

import math
import os
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor, nn

from torchfsv._utils import flag, one_of, resolve_seed, usable_device, whole_number
from torchfsv.data import date_position, label, named_regressors
from torchfsv.filtering import FilterHistory, data_so_far, new_days
from torchfsv.inference import Solution
from torchfsv.models import PREFIXES, STATES, Model, PanicFSV, network_of, predict_after
from torchfsv.posterior import _matrices, _storage
from torchfsv.posterior._arviz import to_arviz
from torchfsv.posterior._fitted_days import FittedDays, loadings_of, parts_of
from torchfsv.posterior._forecast import Forecast
from torchfsv.posterior._kinds import kind_of
from torchfsv.posterior._mean_path import Future
from torchfsv.posterior._panic_forecast import PanicForecast
from torchfsv.posterior._results import FitResults
from torchfsv.posterior._summary import inclusion, summarise
from torchfsv.variational import VB, Family, require_room, solution, update_by_vb

_LONGEST_HORIZON = 100_000


# For each quantity with daily moments: its name in the paths, and the labels of its columns.
_MOMENTS = {
    "log_variance": ("h", "assets"),
    "factor_log_variance": ("factor_h", "factors"),
    "common_log_variance": ("common_h", "common"),
    "panic_log_variance": ("panic_h", "factors"),
    "factors": ("factor", "factors"),
    "volatility": ("volatility", "assets"),
    "communality": ("communality", "assets"),
    "residuals": ("residual", "assets"),
    "comovement": ("comovement", "measures"),
    "covariance": ("covariance", "assets"),
    "correlation": ("correlation", "assets"),
}


_MEASURES = pd.Index(
    ["communality", "correlation", "communality_given_mixing", "correlation_given_mixing"]
)


class Moments(NamedTuple):
    """The result of `Posterior.moments`."""

    mean: pd.DataFrame
    sd: pd.DataFrame


class PanicProbability(NamedTuple):
    """The result of `Posterior.panic_probability`."""

    any: pd.Series
    """By date: that there is a panic."""
    assets: pd.DataFrame
    """dates × assets: that each is in one."""


class Posterior:
    """A fitted model, from `fit`, `load` or `from_family`. All is in the units of the returns."""

    def __init__(self, solution: Solution, track: FilterHistory | None = None, /) -> None:
        if not isinstance(solution, Solution):
            raise TypeError("a Posterior comes from fit, load or Posterior.from_family")
        self._solution, self._fitted, self._track = solution, FittedDays(solution), track
        self._results = FitResults(solution, track)

    @classmethod
    def from_family(cls, family: Family, *, draws: int = 1000) -> "Posterior":
        """The posterior that a family holds now, after training in your own loop."""
        if not isinstance(family, Family):
            kind = type(family).__name__
            raise TypeError(f"family must be a GaussianSites or a StructuredFamily, not {kind}")
        require_room(family, whole_number("draws", draws, 1))
        result = cls(solution(family, VB(draws=draws), torch.zeros(0, dtype=torch.float64), None))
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
        """The fitted days, then those that `update` added."""
        fitted = self._solution.labels["dates"]
        return _joined(fitted, self._track.dates) if self._track else fitted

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
        (assets, factors). A mean adds `coefficients`, (assets, regressors). docs/forecasting.md has
        the rest. The tensors are the posterior's own: copy one before changing it.

        After `update`, there is one chain: the filter's parameter sets, each with several states.
        """
        return dict(self._draws)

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
        variance = self._fitted.variance()
        if self._track:
            variance = torch.cat([variance, self._track.variance()])
        return self._by_date(variance.sqrt(), self.assets)

    def covariance(self, date: Any = None) -> pd.DataFrame:
        """The posterior mean of a day's covariance, given all days. By default the last day's.

        With lags in the mean, it is the covariance of the innovations.
        """
        return _matrices.covariance(*self._covariance_parts(self._position(date)), self.assets)

    def covariance_draws(self, date: Any = None) -> Tensor:
        """(chain, draw, assets, assets), on the last day or on one of `kept_dates`."""
        draws = self.draws if self._position(date) == len(self.dates) - 1 else self._solution.draws
        matrices = _matrices.covariance_draws(*self._drawn_parts(date))
        return matrices.unflatten(0, draws["mu"].shape[:2])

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

    def panic_probability(self, *, smoothed: bool = False) -> PanicProbability:
        """Of a `PanicFSV`: each day's, given the days up to it and the fit's parameters.

        With `smoothed`, a fitted day's is given all fitted days.
        """
        if not isinstance(self.model, PanicFSV):
            raise ValueError(f"a {type(self.model).__name__} has no panics: fit a PanicFSV")
        values = self._path("panic_smoothed" if flag("smoothed", smoothed) else "panic_filtered")
        anywhere = pd.Series(values[:, 0].numpy(), self.dates, name="panic", copy=True)
        return PanicProbability(anywhere, self._by_date(values[:, 1:], self.assets))

    def moments(self, name: str) -> Moments:
        """The posterior mean and sd, by date, of one quantity.

        It is `"log_variance"`, or that with the prefix `factor_`, `common_` or `panic_`; after MCMC
        also `"factors"`, `"volatility"`, `"communality"`, `"residuals"` or `"comovement"`; and with
        `MCMC(matrices=True)` also `"covariance"` or `"correlation"`, where `.loc[date]` gives a
        matrix. `"comovement"` has the assets' average communality and average correlation, then
        the same given the day's mixing variables (Li and Scharth, 2018, figure 3).
        """
        stem, kind = _MOMENTS[one_of("name", name, _MOMENTS)]
        columns = (self._solution.labels | {"measures": _MEASURES})[kind]
        if kind == "measures" and not len(self._solution.labels["factors"]):
            raise ValueError("a model without factors has no comovement")
        if len(columns) and f"{stem}_sd" not in self._solution.paths:
            if isinstance(self.model, PanicFSV) != (stem == "panic_h"):
                raise ValueError(f"a {type(self.model).__name__} has no moments of {name}")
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

    def update(
        self,
        new_returns: Any,
        method: str = "filter",
        *,
        covariates: Any = None,
        observed_factors: Any = None,
        particles: int | None = None,
        device: str | torch.device | None = None,
    ) -> "Posterior":
        """A new posterior that has also seen later days.

        Args:
            new_returns: one row or many. Columns are matched by name, and one that is absent is
                missing. The rows must come after the last of `dates`.
            method: `"filter"`, or `"exact"` for the joint particle filter, which suits only a few
                assets; both keep the parameters. `"vb"` continues a variational fit from its last
                optimum, so that they move too. docs/forecasting.md describes all three.
            covariates, observed_factors: those days' values, if the fit had them.
            particles: for each parameter set of the exact filter; by default 1,024.
            device: where to compute; by default the CPU.
        """
        exact = one_of("method", method, ("filter", "exact", "vb")) == "exact"
        if particles is not None and not exact:
            raise ValueError("only method='exact' uses particles")
        if method == "vb":
            given = new_returns, covariates, observed_factors
            usual = torch.tensor(self.volatility().iloc[-1].to_numpy())
            dates, rows = new_days(self._solution, self.dates[-1:], usual, *given)
            place = usable_device(device)
            if self._solution.variational_state is None:
                raise ValueError(
                    "method='vb' continues a variational fit, and this posterior holds none. Use "
                    "method='filter', or fit all days with MCMC(start=posterior)"
                )
            rows = {
                name: torch.cat([data_so_far(self._solution, self._track, name), x])
                for name, x in rows.items()
            }
            return Posterior(update_by_vb(self._solution, _joined(self.dates, dates), rows, place))
        count = whole_number("particles", 1024 if particles is None else particles, 1, 2**20)
        track = self._filter.extended(
            self._solution,
            new_returns,
            covariates,
            observed_factors,
            count if exact else None,
            usable_device(device),
        )
        return Posterior(self._solution, track)

    def log_scores(self) -> pd.DataFrame:
        """For each day filtered since the fit: its log density given the days before it, that
        figure's Monte Carlo error, and the effective draws of the average parameter set. Those
        are infinite where the filter integrates without drawing, as for an `SV`."""
        columns = ["log_score", "standard_error", "effective_draws"]
        values = self._track.rows("scores").numpy() if self._track else None
        return pd.DataFrame(values, self.dates[self._fitted.days :], columns, float, copy=True)

    def forecast(
        self,
        horizon: int = 1,
        *,
        covariates: Any = None,
        scenarios: int = 20_000,
        seed: int | None = None,
    ) -> Forecast:
        """The predictive distribution of the next `horizon` days. The default seed is the fit's.

        A `Regression` or a network needs those days' `covariates`, one row each. `scenarios` of the
        variances are simulated for value at risk and expected shortfall.
        """
        horizon = whole_number("horizon", horizon, 1, _LONGEST_HORIZON)
        scenarios = whole_number("scenarios", scenarios, 1)
        seed = self._solution.seed if seed is None else resolve_seed(seed)
        labels = self._solution.labels
        x = torch.tensor(
            named_regressors(covariates, labels["covariates"], "covariates", horizon).to_numpy()
        )
        future = Future(x, None)
        if (network := network_of(self.model.mean)) is not None:
            past = data_so_far(self._solution, self._track, "covariates")
            future = Future(x[:, :0], predict_after(network, past, x, len(self.assets)))
        if isinstance(self.model, PanicFSV):
            return PanicForecast(self._filter.state, labels, horizon, seed, future, scenarios)
        if self._track and self._track.state.particles is None:
            draws = self._track.state.forecast_draws()
        else:
            paths = {prefix + "h" for prefix in PREFIXES} | {"factors"}
            draws = {name: x.flatten(0, 1) for name, x in self.draws.items() if name not in paths}
        return Forecast(draws, labels, lambda: self._filter.state, horizon, seed, future, scenarios)

    def to_arviz(self) -> Any:
        """An `InferenceData`, or from ArviZ 1 on a `DataTree`, with names and dates as coordinates.

        Its group `posterior` has `draws`, and `daily` the volatilities, log-variances and factors.
        """
        return to_arviz(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file for `load`. An old file is replaced whole, or not at all."""
        _storage.write(self._solution, self._track, path)

    @property
    def _loadings(self) -> Tensor:
        return loadings_of(self._solution.draws)

    def _path(self, name: str) -> Tensor:
        """NaN on the updated days, if the filter does not give it."""
        fitted = self._fitted.path(name)
        return torch.cat([fitted, self._track.like(name, fitted)]) if self._track else fitted

    def _by_date(self, values: Tensor, columns: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values.numpy(), self.dates, columns, copy=True)

    def _position(self, date: Any) -> int:
        days = self._fitted.days + (self._track.days if self._track else 0)
        return days - 1 if date is None else date_position(self.dates, date)

    @cached_property
    def _filter(self) -> FilterHistory:
        return self._track or kind_of(self.model).history.first(self._solution)

    @cached_property
    def _draws(self) -> dict[str, Tensor]:
        track = self._track
        return track.state.draws(self._solution.seed) if track else self._solution.draws

    @cached_property
    def _summary(self) -> pd.DataFrame:
        draws = self._solution.draws
        current = {name: x for name, x in draws.items() if not (self._track and name in STATES)}
        return summarise(replace(self._solution, draws=current))

    def _drawn_parts(self, date: Any) -> tuple[Tensor, Tensor, Tensor]:
        if (day := self._position(date)) == len(self.dates) - 1:
            return parts_of(self.draws, None)
        if day in self._fitted.kept:
            return parts_of(self._solution.draws, self._fitted.kept[day])
        raise KeyError(f"the states of {label(self.dates[day])} were not kept: see MCMC(keep=...)")

    def _covariance_parts(self, day: int) -> tuple[Tensor, Tensor]:
        if self._track and day >= self._fitted.days:
            return self._track.covariance_parts(day - self._fitted.days)
        return self._fitted.covariance_parts(day)


def results_of(posterior: Posterior) -> FitResults:
    """Return the internal object behind a posterior."""
    return posterior._results


def _joined(first: pd.Index, later: pd.Index) -> pd.Index:
    return first.append(later).rename(first.names if first.nlevels > 1 else first.name)


def load(path: str | os.PathLike[str], *, mean: nn.Module | None = None) -> Posterior:
    """Open a file from `Posterior.save`. Nothing in it is executed.

    If the mean was a network, forecasts need one of the same design as `mean`. A copy of it gets
    the saved weights.
    """
    return Posterior(*_storage.read(path, mean))
