"""The forecasts of an `SV` or a `FactorSV`."""

import math
from itertools import islice

import torch
from torch import Generator, Tensor

from torchfsv._utils import random_stream
from torchfsv.filtering import Estimate, FilterState, log_mean
from torchfsv.models import FACTOR, RESIDUAL, VARIABLES
from torchfsv.posterior._innovations import Innovations, SimulatedComponents
from torchfsv.posterior._last_day import LastDay
from torchfsv.posterior._matrices import CovarianceParts, DrawnParts
from torchfsv.posterior._mean_path import MeanPath
from torchfsv.posterior._predictor import ForecastSettings, Predictor
from torchfsv.posterior._risk import NormalMixture

_LARGEST_SIMULATED = 1000
"""A scenario's variance is limited to this many times the median, as `cap_variance_draws` limits
expected variances."""
_REPEATS = 8
"""How many paths are simulated from each of the filter's beliefs, which are few."""
_KEPT_PATHS = {name for name, variable in VARIABLES.items() if "kept_dates" in variable.axes}


class FactorPredictor(Predictor):
    """Returns as a `MeanPath` driven by `Innovations`. Densities come from the fast filter."""

    def __init__(self, last_day: LastDay, settings: ForecastSettings) -> None:
        super().__init__(last_day, settings)
        self._last_day = last_day
        self._future = settings.future
        self._groups = last_day.solution.groups
        self._regressors = len(last_day.solution.labels["regressors"])
        draws = _starting_draws(last_day)
        self._innovations = Innovations(draws, self._groups)
        self._path = MeanPath(draws, self._regressors, self._future)

    def mean(self, steps: range) -> Tensor:
        return self._path.mean(steps).mean(0)

    def covariance_parts(self, steps: range) -> CovarianceParts:
        """Return the covariance of the draws' means, plus the mean of the draws' covariances.

        A draw's covariance is the sum of R (B diag(v) B' + diag(u)) R over the steps whose
        innovations enter. v and u are that step's expected variances, and the diagonal matrix R
        holds the mean's response to it.
        """
        loadings = self._innovations.loadings
        means = self._path.mean(steps)
        columns = [(means - means.mean(0))[..., None]]
        diagonal = torch.zeros_like(means)
        # Without lags R is the identity, so all steps can share one set of columns.
        summed_factor_variance = torch.zeros_like(loadings[:, 0])
        for origin in self._path.origins(steps):
            residual_variance = self._innovations.expected_variance(RESIDUAL, origin)
            factor_variance = self._innovations.expected_variance(FACTOR, origin)
            if self._path.lags:
                response = self._path.response(steps, origin)
                diagonal = diagonal + response.square() * residual_variance
                columns.append(response[..., None] * loadings * factor_variance.sqrt()[:, None])
            else:
                diagonal = diagonal + residual_variance
                summed_factor_variance = summed_factor_variance + factor_variance
        columns.append(loadings * summed_factor_variance.sqrt()[:, None])
        return torch.cat(columns, 2), diagonal.mean(0)

    def innovation_variance(self, step: int) -> Tensor:
        factor_variance = self._innovations.expected_variance(FACTOR, step)
        systematic = (self._innovations.loadings.square() @ factor_variance[..., None])[..., 0]
        return (systematic + self._innovations.expected_variance(RESIDUAL, step)).mean(0)

    def _log_density(self, y: Tensor, step: int) -> Estimate:
        state = self._last_day.filter.state
        estimates = [
            state.log_density(y - mean, step, self._seed + repeat)
            for repeat, mean in enumerate(self._conditional_means(state, step))
        ]
        return log_mean(torch.cat(estimates))

    def _conditional_means(self, state: FilterState, step: int) -> Tensor:
        """Return a step's mean under each of the filter's draws, (repeats, draws, assets).

        With lags it depends on the innovations before that step. They are drawn, independently of
        the step's own log-variances.
        """
        steps = self.steps(step)
        draws = state.forecast_draws()
        path = MeanPath(draws, self._regressors, self._future)
        means = path.mean(steps)[None]
        if step == 1 or not path.lags:
            return means
        innovations = Innovations(draws, self._groups)
        generator = random_stream(self._seed, "lags")
        earlier_days = islice(innovations.simulate(_REPEATS, generator), step - 1)
        for origin, day in enumerate(earlier_days, 1):
            means = means + path.response(steps, origin) * day.draw(innovations.loadings, generator)
        return means

    def _draw_parts(self, step: int, generator: Generator) -> DrawnParts:
        repeats = _REPEATS if self._innovations.starts_from_beliefs else 1
        days = self._innovations.simulate(repeats, generator)
        day = next(islice(days, step - 1, None))
        return DrawnParts(
            loadings=self._innovations.loadings.repeat(repeats, 1, 1),
            factor_variance=day.factors.log_variance.flatten(0, 1).exp(),
            residual_variance=day.residuals.log_variance.flatten(0, 1).exp(),
        )

    def _draw_returns(self, count: int, generator: Generator) -> Tensor:
        """Simulate from the draws in a random order, and go round again if they are too few."""
        chosen = torch.randperm(self._innovations.count, generator=generator)[:count]
        repeats = math.ceil(count / self._innovations.count)
        loadings = self._innovations.loadings[chosen]
        lag_slopes = self._path.lag_slopes[chosen]
        days = self._innovations.simulate(repeats, generator, chosen)

        returns = loadings.new_empty(count, self.horizon, len(self.assets))
        earlier_surprises: list[Tensor] = []  # newest first
        for step in self.steps():
            # A surprise is the return less its forecast from the last day.
            surprise = next(days).draw(loadings, generator)
            for lag, earlier in enumerate(earlier_surprises):
                surprise += lag_slopes[..., lag] * earlier
            earlier_surprises = [surprise, *earlier_surprises][: self._path.lags]
            mean = self._path.mean(self.steps(step))[chosen]
            returns[:, step - 1] = (mean + surprise).flatten(0, 1)[:count]
        return returns

    def _draw_portfolio(self, weights: Tensor, generator: Generator) -> NormalMixture:
        """Sum the Gaussian moments of each step's residuals and factors, by their exposures."""
        steps = self.steps()
        repeats = math.ceil(self._scenarios / self._innovations.count)
        days = self._innovations.simulate(repeats, generator)
        mean = self._path.mean(steps) @ weights
        variance = weights.new_zeros(())
        for step in steps:
            day = next(days)
            to_residuals = weights
            if self._path.lags:
                to_residuals = weights * self._path.response(steps, step)
            to_factors = (to_residuals[..., None] * self._innovations.loadings).sum(1)
            for exposure, components in ((to_residuals, day.residuals), (to_factors, day.factors)):
                limited = exposure * _sd_limiter(components)
                mean = mean + (limited * components.conditional.mean).sum(2)
                variance = variance + (limited.square() * components.conditional.variance).sum(2)
        return NormalMixture(mean, variance.sqrt())


def _starting_draws(last_day: LastDay) -> dict[str, Tensor]:
    """Return the draws to forecast from, (draws, ...). The fast filter gives its beliefs whole."""
    history = last_day.history
    if history is not None and history.state.particles is None:
        return history.state.forecast_draws()
    return {name: x.flatten(0, 1) for name, x in last_day.draws.items() if name not in _KEPT_PATHS}


def _sd_limiter(components: SimulatedComponents) -> Tensor:
    """Return the factor, at most 1, by which each simulated sd must shrink to keep to the limit."""
    h = components.log_variance
    ceiling = h[0].median(0).values + math.log(_LARGEST_SIMULATED)
    return ((ceiling - h).clamp(max=0) / 2).exp()
