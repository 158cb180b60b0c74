"""The result of a fit."""

import os
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor, nn

from torchfsv._utils import DataWarning, cpu_tensor, flag, one_of, resolve_seed, warn, whole_number
from torchfsv.data import column_names, label, named_regressors
from torchfsv.filtering import FilterHistory, data_so_far
from torchfsv.inference import Solution
from torchfsv.models import PANIC, Model, network_of, predict_after, traits_of
from torchfsv.posterior._arviz import to_arviz
from torchfsv.posterior._dynamic_results import DynamicResults
from torchfsv.posterior._forecast import Forecast
from torchfsv.posterior._moments import Moments, daily_moments
from torchfsv.posterior._predictor import ForecastSettings
from torchfsv.posterior._residual_pairs import suspect_pairs
from torchfsv.posterior._results import FitResults
from torchfsv.posterior._storage import read_fit, write_fit
from torchfsv.posterior._summary import inclusion_table, summary_table
from torchfsv.posterior._supported_range import check_range
from torchfsv.posterior._update import (
    MOST_EXACT_PARTICLES,
    LaterDays,
    add_assets,
    continue_fit,
    filter_days,
)
from torchfsv.risk import Future, matrices
from torchfsv.variational import Family, solution_of_family

_LONGEST_HORIZON = 100_000
_DEFAULT_PARTICLES = 1024
_RESULTS = {"dynamic": DynamicResults}
"""The kinds of model whose results are not plain `FitResults`."""


class PanicProbability(NamedTuple):
    """The result of `Posterior.panic_probability`."""

    any: pd.Series
    """The probability that there is a panic, by date."""
    assets: pd.DataFrame
    """The probability that each asset is in one, dates × assets."""


class Posterior:
    """A fitted model, from `fit`, `load` or `from_family`. All is in the units of the returns."""

    def __init__(self, solution: Solution, history: FilterHistory | None = None, /) -> None:
        if not isinstance(solution, Solution):
            raise TypeError("a Posterior comes from fit, load or Posterior.from_family")
        results_type = _RESULTS.get(traits_of(solution.model).kind, FitResults)
        self._results = results_type(solution, history)

    @classmethod
    def from_family(cls, family: Family, *, draws: int = 1000) -> "Posterior":
        """Make the posterior that a family holds, after training in your own loop.

        Args:
            family: a `GaussianSites` or a `StructuredFamily`.
            draws: how many to take from it.

        Returns:
            A posterior whose `converged` is `None` and whose `elbo_trace` is empty.

        Raises:
            TypeError: if `family` is not a variational family.
            ValueError: if the family has diverged, or `draws` is below 1.
            TooLargeError: if the draws would not fit in memory.
        """
        return cls(solution_of_family(family, draws))

    def __repr__(self) -> str:
        factors = len(self._results.solution.labels["factors"])
        return (
            f"Posterior({type(self.model).__name__}, {len(self.dates)} days, "
            f"{len(self.assets)} assets, {factors} factors)"
        )

    @property
    def model(self) -> Model:
        """A copy of the model that was fitted."""
        return self._results.solution.model

    @property
    def dates(self) -> pd.Index:
        """The fitted days, then those that `update` added."""
        return self._results.dates

    @property
    def assets(self) -> pd.Index:
        """The names of the series, in the order of every asset axis."""
        return self._results.assets

    @property
    def active(self) -> pd.Series:
        """Whether each asset can be held: whether it has traded in the last 10 days.

        A return that is missing or exactly 0 is no trade, and the days end with the latest trade of
        any asset. So a delisted asset is not active, and a halted one is again once it trades.
        """
        return pd.Series(self._results.active.numpy(), self.assets, name="active")

    @property
    def kept_dates(self) -> pd.Index:
        """The days of `MCMC(keep=...)`, which label the third axis of the draws of paths."""
        return self._results.kept_dates

    @property
    def draws(self) -> dict[str, Tensor]:
        """Each parameter's float64 draws, (chain, draw, ...). Fixed parameters are included.

        `mu`, `phi`, `sigma`, `h_last`, and `nu`, `rho` and `skew` if the model has them, have one
        entry for each asset. A `FactorSV` adds the same with the prefix `factor_`, and `loadings`,
        (assets, factors). A mean adds `coefficients`, (assets, regressors). docs/forecasting.md has
        the rest. The tensors are the posterior's own: copy one before changing it.

        After `update`, there is one chain: the filter's parameter sets, each with several states.

        A `DynamicFSV` has one chain of the last day's states: `mu`, the `h_last` of each kind, and
        `loadings`. Its parameters, which docs/dynamic.md lists, are the same in every draw.
        """
        return dict(self._results.draws)

    @property
    def elbo(self) -> float | None:
        """A Monte Carlo estimate of the evidence lower bound, with every constant included.

        Only a fit by `VB` has one. With t tails and factors, the likelihood inside it is an
        importance-sampling estimate. The bound is then still valid, and a little looser.
        """
        return self._results.solution.elbo

    @property
    def elbo_trace(self) -> pd.Series:
        """The noisy estimate of the ELBO at each step of the fit."""
        trace = self._results.solution.elbo_trace.numpy()
        return pd.Series(trace, name="elbo", copy=True).rename_axis("step")

    @property
    def converged(self) -> bool | None:
        """Whether VB met its stopping rule, or the chains mixed. `None` if there is no rule."""
        return self._results.solution.converged

    def summary(self) -> pd.DataFrame:
        """Summarise the fit's draws of the parameters.

        Returns:
            Each value's mean, sd and quantiles, and after MCMC or PMMH its ESS and R-hat. The rows
            are (parameter, name), so `.loc["phi"]` picks one parameter out. The last day's states
            are included until `update` adds a later day. A `DynamicFSV` always has them, and its
            parameters have only a `mean`, which is their estimate.
        """
        return self._summary.copy()

    def inclusion(self) -> pd.DataFrame:
        """Show what the `SpikeSlab` priors selected.

        Returns:
            For each value with such a prior, the `probability` that it is not 0, and its
            `mean_if_included`. The rows are (parameter, name).

        Raises:
            ValueError: if no parameter has such a prior.
        """
        return inclusion_table(self._results)

    def volatility(self) -> pd.DataFrame:
        """Return the square root of the diagonal of each day's `covariance`, dates × assets."""
        return self._results.volatility()

    def covariance(self, date: Any = None) -> pd.DataFrame:
        """Compute the posterior mean of a day's covariance.

        A fitted day's is given all fitted days, and a later day's is given the days up to it, as
        every day's is under a `DynamicFSV`. With lags in the mean, it is that of the innovations.

        Args:
            date: one of `dates`, by default the last.

        Returns:
            The matrix, assets × assets.

        Raises:
            KeyError: if the date is not one of `dates`.
            TooLargeError: if the matrix would not fit in memory.
        """
        parts = self._results.covariance_parts(self._results.position(date))
        return matrices.by_assets(matrices.covariance(parts), self.assets)

    def covariance_draws(self, date: Any = None) -> Tensor:
        """Compute a day's covariance under each draw.

        Args:
            date: the last day, which is the default, or one of `kept_dates`.

        Returns:
            The matrices, (chain, draw, assets, assets).

        Raises:
            KeyError: if the date is any other.
            TooLargeError: if the matrices would not fit in memory.
        """
        results = self._results
        by_draw = matrices.covariance_draws(results.drawn_parts(date))
        is_last = results.position(date) == results.days - 1
        draws = results.draws if is_last else results.solution.draws
        return by_draw.unflatten(0, draws["mu"].shape[:2])

    def correlation(self, date: Any = None) -> pd.DataFrame:
        """Compute a day's correlations.

        Args:
            date: one of `dates`, by default the last.

        Returns:
            The correlations of `covariance(date)`, assets × assets.

        Raises:
            KeyError: if the date is not one of `dates`.
            TooLargeError: if the matrix would not fit in memory.
        """
        return matrices.correlation(self.covariance(date))

    def log_variance(self) -> pd.DataFrame:
        """Return the posterior mean of h, the idiosyncratic log-variance, dates × assets."""
        return self._results.by_date(self._results.path("h_mean"), self.assets)

    def factors(self) -> pd.DataFrame:
        """Return the posterior mean of the factors, dates × factors."""
        results = self._results
        return results.by_date(results.path("factor_mean"), results.solution.labels["factors"])

    def residuals(self) -> pd.DataFrame:
        """Return the posterior mean of each idiosyncratic error over its sd, dates × assets."""
        return self._results.by_date(self._results.path("residual_mean"), self.assets)

    def residual_correlations(self, pairs: int = 10) -> pd.DataFrame:
        """Find the pairs of assets whose residuals are more correlated than the model implies.

        It reads the fitted days, and none that a filter added. docs/diagnostics.md has the test.

        Args:
            pairs: the most rows to return.

        Returns:
            A row for each pair, `first` and `second`, with the `days` that they share, at least 20.
            `residual_correlation` is that of their errors, which the model takes to be 0.
            `missed_correlation` is what that adds to the correlation of their returns. `z_score`
            tests it, and `p_value` is corrected for the number of pairs. Those with a p-value below
            0.001 come first, by the size of what is missed, and then the rest, by that of z.

        Raises:
            TypeError: if `pairs` is not a whole number.
            ValueError: if `pairs` is below 1.
        """
        return suspect_pairs(self._results, whole_number("pairs", pairs, 1))

    def panic_probability(self, *, smoothed: bool = False) -> PanicProbability:
        """Give each day's probability of a panic, under a `PanicFSV`.

        Args:
            smoothed: whether a fitted day's is given all fitted days. If not, it is given the days
                up to it and the fit's parameters.

        Returns:
            By date, the probability of `any` panic, and that each of the `assets` is in one.

        Raises:
            TypeError: if `smoothed` is not a boolean.
            ValueError: if the model has no panics.
        """
        if PANIC not in self._results.solution.groups:
            raise ValueError(f"a {type(self.model).__name__} has no panics: fit a PanicFSV")
        name = "panic_smoothed" if flag("smoothed", smoothed) else "panic_filtered"
        any_panic, by_asset = self._results.path(name).split([1, len(self.assets)], dim=1)
        return PanicProbability(
            any=pd.Series(any_panic.squeeze(1).numpy(), self.dates, name="panic", copy=True),
            assets=self._results.by_date(by_asset, self.assets),
        )

    def moments(self, name: str) -> Moments:
        """Give the posterior mean and sd of one quantity, by date.

        Args:
            name: `"log_variance"`, or that with the prefix `factor_`, `common_` or `panic_`; after
                MCMC also `"factors"`, `"volatility"`, `"communality"`, `"residuals"` or
                `"comovement"`; and with `MCMC(matrices=True)` also `"covariance"` or
                `"correlation"`.

        Returns:
            The `mean` and the `sd`, each with a row for each date. For a matrix, `.loc[date]` gives
            that day's. `"comovement"` has the assets' average communality and average correlation,
            then the same given the day's mixing variables (Li and Scharth, 2018, figure 3). On days
            that `update` added, a moment that the filter does not give is NaN.

        Raises:
            ValueError: if the name is unknown, or the fit did not keep that quantity.
        """
        return daily_moments(self._results, name)

    def loadings(self, date: Any = None) -> pd.DataFrame:
        """Give the posterior mean of the loadings. Only those of a `DynamicFSV` differ by day.

        Its first factor is the market, and a day's loadings are given the days up to it. In the
        other models, the order of the factors is arbitrary unless they are restricted.

        Args:
            date: one of `dates`, by default the last.

        Returns:
            The loadings, assets × factors.

        Raises:
            KeyError: if the date is not one of `dates`.
        """
        values = self._results.loadings_on(self._results.position(date)).numpy()
        return pd.DataFrame(values, self.assets, self._results.solution.labels["factors"])

    def eigenvalues(self) -> pd.DataFrame:
        """Return the eigenvalues of B'B for each draw of the loadings B, draws × rank.

        The largest comes first. Fit too many factors, and the eigenvalues that lie near 0 show how
        many are not needed.
        """
        loadings = self._results.loadings
        values = torch.linalg.eigvalsh(loadings.mT @ loadings).flip(1).clamp(min=0)
        ranks = pd.RangeIndex(1, values.shape[1] + 1, name="rank")
        return pd.DataFrame(values.numpy(), columns=ranks)

    def update(
        self,
        new_returns: Any,
        method: str = "filter",
        *,
        new_assets: str = "error",
        covariates: Any = None,
        observed_factors: Any = None,
        particles: int | None = None,
        device: str | torch.device | None = None,
    ) -> "Posterior":
        """Take in later days.

        Args:
            new_returns: one row or many. Columns are matched by name, and one that is absent is
                missing. The rows must come after the last of `dates`.
            method: `"filter"`, or `"exact"` for the joint particle filter, which suits only a few
                assets; both keep the parameters. `"vb"` continues a variational fit from its last
                optimum, so that they move too. docs/forecasting.md describes all three. For a
                `DynamicFSV`, `"filter"` moves the loadings and levels, and `"vb"` fits all again.
            new_assets: what a column that was not fitted causes: an `"error"`, or with `"add"` a
                new asset after the others. Only a `DynamicFSV` can add one without a new fit.
            covariates, observed_factors: those days' values, if the fit had them.
            particles: for each parameter set of the exact filter; by default 1,024.
            device: where to compute; by default the CPU, even after a fit on a GPU.

        Returns:
            A new posterior that has also seen those days. This one is unchanged.

        Raises:
            DataError: if the new rows cannot be used. The message says where and why.
            ValueError: if the regressors are not those of the fit, `particles` are given to another
                method than `"exact"`, or `"vb"` follows a fit that is not variational.
        """
        one_of("method", method, ("filter", "exact", "vb"))
        if method == "exact":
            particles = _DEFAULT_PARTICLES if particles is None else particles
            particles = whole_number("particles", particles, 1, MOST_EXACT_PARTICLES)
        elif particles is not None:
            raise ValueError("only method='exact' uses particles")
        results = self._results
        if one_of("new_assets", new_assets, ("error", "add")) == "add":
            results = self._with_columns_of(new_returns, device)._results
        later = LaterDays(new_returns, covariates, observed_factors)
        if method == "vb":
            return Posterior(continue_fit(results, later, device))
        return Posterior(*filter_days(results, later, particles, device))

    def log_scores(self) -> pd.DataFrame:
        """Score the days that were filtered since the fit.

        Returns:
            A row for each such day. `log_score` is its log density given the days before it, and
            `standard_error` is that figure's Monte Carlo error. `effective_draws` are those of the
            average parameter set. They are infinite where the filter integrates without drawing, as
            for an `SV`.
        """
        history = self._results.history
        values = None if history is None else history.rows("scores").numpy()
        dates = self.dates[self._results.fitted.days :]
        columns = ["log_score", "standard_error", "effective_draws"]
        return pd.DataFrame(values, dates, columns, dtype=float, copy=True)

    def forecast(
        self,
        horizon: int = 1,
        *,
        covariates: Any = None,
        scenarios: int = 20_000,
        seed: int | None = None,
    ) -> Forecast:
        """Forecast the days after the last of `dates`.

        It gives a `ForecastWarning` if a variance leaves the range that the data support.

        Args:
            horizon: how many days, at most 100,000.
            covariates: one row for each of those days, if the mean is a `Regression` or a network.
            scenarios: how many paths of the variances are simulated for value at risk and expected
                shortfall.
            seed: of everything that the forecast simulates; by default the fit's.

        Returns:
            The predictive distribution of those days' returns.

        Raises:
            ValueError: if a count is out of range, or the covariates are not those of the fit.
            TooLargeError: if the forecast of an `AR` mean would not fit in memory.
        """
        results = self._results
        horizon = whole_number("horizon", horizon, 1, _LONGEST_HORIZON)
        settings = ForecastSettings(
            horizon=horizon,
            scenarios=whole_number("scenarios", scenarios, 1),
            seed=results.solution.seed if seed is None else resolve_seed(seed),
            future=self._future(covariates, horizon),
            assets=self.assets,
            active=results.active,
        )
        predictor = results.kind.predictor(results.last_day, settings)
        check_range(results, predictor)
        return Forecast(predictor)

    def to_arviz(self) -> Any:
        """Convert the results for ArviZ, with the names and the dates as coordinates.

        Returns:
            An `InferenceData`, or from ArviZ 1 on a `DataTree`. Its group `posterior` has `draws`,
            and its group `daily` has the volatilities, the log-variances and the factors.

        Raises:
            ImportError: if ArviZ is not installed.
        """
        return to_arviz(self._results)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file for `load`. docs/file-format.md says what it holds.

        Args:
            path: the file. An old one is replaced whole, or not at all.

        Raises:
            OSError: if the file cannot be written.
        """
        write_fit(path, self._results.solution, self._results.history)

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return summary_table(self._results)

    def _with_columns_of(self, new_returns: Any, device: str | torch.device | None) -> "Posterior":
        """Return the posterior of the same days, with the assets of `new_returns` that it lacks."""
        columns = column_names(new_returns, self.assets)
        names = columns[~columns.isin(self.assets)].unique()
        if names.empty:
            return self
        if len(names) == len(columns):
            warn(
                f"every column is new, such as {label(names[0])}, and none is like the fit's "
                f"{label(self.assets[0])}. If they are the same assets, give them the same labels",
                DataWarning,
            )
        solution, history = add_assets(self._results, names, device)
        return Posterior(solution, history if history.blocks else None)

    def _future(self, covariates: Any, horizon: int) -> Future:
        """Check the forecast days' covariates, and pass them through any network."""
        solution = self._results.solution
        table = named_regressors(covariates, solution.labels["covariates"], "covariates", horizon)
        values = cpu_tensor(table)
        network = network_of(self.model.mean)
        if network is None:
            return Future(covariates=values)
        past = data_so_far(solution, self._results.history, "covariates")
        network_mean = predict_after(network, past, values, len(self.assets))
        return Future(covariates=values[:, :0], network_mean=network_mean)


def results_of(posterior: Posterior) -> FitResults:
    """Return the internal object behind a posterior."""
    return posterior._results


def load(path: str | os.PathLike[str], *, mean: nn.Module | None = None) -> Posterior:
    """Open a file from `Posterior.save`. Nothing in it is executed.

    A fit of format version 1 keeps the default prior that it had, and gives a `ForecastWarning` if
    the present default is better.

    Args:
        path: the file.
        mean: if the fit's mean was a network, one of the same design. A copy of it gets the saved
            weights. Forecasts and updates need it.

    Returns:
        The posterior, with any days that `update` had added.

    Raises:
        FileNotFoundError: if there is no such file.
        FormatError: if the file is damaged, is not a fit, or comes from a newer version.
        ValueError: if `mean` is given but the fit's mean is not a network of that design.
        TypeError: if `mean` is not a module.
    """
    solution, history = read_fit(path, mean)
    return Posterior(solution, history)
