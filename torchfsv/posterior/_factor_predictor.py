"""The forecasts of an `SV` or a `FactorSV`."""

import math
from collections.abc import Iterator
from itertools import islice

import torch
from torch import Generator, Tensor

from torchfsv.distributions import Noise
from torchfsv.filtering import Estimate, FilterState, log_mean
from torchfsv.models import FACTOR, RESIDUAL, VARIABLES
from torchfsv.posterior._innovations import Innovations, SimulatedComponents
from torchfsv.posterior._last_day import LastDay
from torchfsv.posterior._predictor import (
    ALL,
    LARGEST_SIMULATED,
    ForecastSettings,
    ModelPredictor,
    VarianceSources,
)
from torchfsv.risk import (
    CovarianceParts,
    DrawnParts,
    MeanFactors,
    MeanPath,
    Normal,
    NormalDay,
    Scenarios,
)

_REPEATS = 8
"""How many paths are simulated from each of the filter's beliefs, which are few."""
_CELLS_PER_BATCH = 2**22
_KEPT_PATHS = {name for name, variable in VARIABLES.items() if "kept_dates" in variable.axes}


class FactorPredictor(ModelPredictor):
    """Returns as a `MeanPath` driven by `Innovations`. Densities come from the fast filter."""

    def __init__(self, last_day: LastDay, settings: ForecastSettings) -> None:
        super().__init__(settings, last_day.solution.labels["factors"])
        self._last_day = last_day
        self._future = settings.future
        self._groups = last_day.solution.groups
        self._regressors = len(last_day.solution.labels["regressors"])
        self._draws = _starting_draws(last_day)
        self._innovations = Innovations(self._draws, self._groups)
        self._path = MeanPath(self._draws, self._regressors, self._future)

    @property
    def start_count(self) -> int:
        return self._innovations.count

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

    def mean_factors(self, steps: range) -> MeanFactors:
        variance = sum(self._innovations.expected_variance(FACTOR, step) for step in steps)
        assert isinstance(variance, Tensor)
        return MeanFactors(self._innovations.loadings.mean(0), variance.mean(0))

    def variance_sources(self, weights: Tensor, steps: range) -> VarianceSources:
        """The first of the covariance's columns is the mean's. The rest go round the factors."""
        columns, diagonal = self.covariance_parts(steps)
        of_mean, of_factors = (weights @ columns).square().mean(0).tensor_split([1])
        if len(self.factor_names):
            of_factors = of_factors.view(-1, len(self.factor_names)).sum(0)
        return VarianceSources(of_factors, diagonal @ weights.square(), of_mean[0])

    def simulate(self, starts: Tensor, noise: Noise, assets: Tensor | slice = ALL) -> Scenarios:
        return self._simulate(starts, 1, noise, assets)

    def innovation_variance(self, step: int) -> Tensor:
        factor_variance = self._innovations.expected_variance(FACTOR, step)
        systematic = (self._innovations.loadings.square() @ factor_variance[..., None])[..., 0]
        return (systematic + self._innovations.expected_variance(RESIDUAL, step)).mean(0)

    def _log_density(self, y: Tensor, step: int) -> Estimate:
        state = self._last_day.filter.state
        estimates = [
            state.log_density(y - mean, step, self.settings.seed + repeat)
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
        generator = self.stream("lags")
        days = _normal_days(innovations, _REPEATS, generator, limited=False)
        for origin, day in enumerate(islice(days, step - 1), 1):
            drawn = day.draw((_REPEATS, innovations.count), generator)
            means = means + path.response(steps, origin) * drawn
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

    def _path_scenarios(self, count: int, generator: Generator) -> Scenarios:
        """Take the draws in a random order, and repeat them if they are too few."""
        starts = torch.randperm(self.start_count, generator=generator, device="cpu")[:count]
        return self._simulate(starts, math.ceil(count / self.start_count), generator)

    def _risk_scenarios(self, generator: Generator) -> Iterator[Scenarios]:
        repeats = math.ceil(self.settings.scenarios / self.start_count)
        size = max(1, _CELLS_PER_BATCH // (self.start_count * len(self.assets)))
        for done in range(0, repeats, size):
            shape = (min(size, repeats - done), self.start_count)
            days = _normal_days(self._innovations, shape[0], generator, limited=True)
            yield Scenarios(shape, self._path, days)

    def _simulate(
        self, starts: Tensor, repeats: int, noise: Noise, assets: Tensor | slice = ALL
    ) -> Scenarios:
        draws = {
            name: (x[:, assets] if _is_by_asset(name) else x)[starts]
            for name, x in self._draws.items()
        }
        future = self._future
        if future.network_mean is not None:
            future = future._replace(network_mean=future.network_mean[:, assets])
        path = MeanPath(draws, self._regressors, future)
        days = _normal_days(Innovations(draws, self._groups), repeats, noise, limited=False)
        return Scenarios((repeats, len(starts)), path, days)


def _normal_days(
    innovations: Innovations, repeats: int, noise: Noise, *, limited: bool
) -> Iterator[NormalDay]:
    """Yield the simulated days. If they are `limited`, no variance is far above the median."""

    def normal(components: SimulatedComponents) -> Normal:
        mean, variance, _ = components.conditional
        if not limited:
            return Normal(mean, variance)
        limiter = _sd_limiter(components)
        return Normal(limiter * mean, limiter.square() * variance)

    for day in innovations.simulate(repeats, noise):
        yield NormalDay(innovations.loadings, normal(day.factors), normal(day.residuals))


def _is_by_asset(name: str) -> bool:
    """Tell whether a draw's first axis is the assets'."""
    return name == RESIDUAL.key("h_next_sd") or (
        name in VARIABLES and VARIABLES[name].axes[:1] == ("assets",)
    )


def _starting_draws(last_day: LastDay) -> dict[str, Tensor]:
    """Return the draws to forecast from, (draws, ...). The fast filter gives its beliefs whole."""
    history = last_day.history
    if history is not None and history.state.particles is None:
        return history.state.forecast_draws()
    return {name: x.flatten(0, 1) for name, x in last_day.draws.items() if name not in _KEPT_PATHS}


def _sd_limiter(components: SimulatedComponents) -> Tensor:
    """Return the factor, at most 1, by which each simulated sd must shrink to keep to the limit."""
    h = components.log_variance
    ceiling = h[0].median(0).values + math.log(LARGEST_SIMULATED)
    return ((ceiling - h).clamp(max=0) / 2).exp()
