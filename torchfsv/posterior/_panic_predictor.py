"""The forecasts of a `PanicFSV`."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfsv.distributions import Process, standard_normal
from torchfsv.filtering import Estimate, PanicState, dense_parts, draw_regimes, log_mean
from torchfsv.models import next_regime
from torchfsv.ops.internal import predict_regimes
from torchfsv.posterior._drawn_days import with_panic_loadings
from torchfsv.posterior._last_day import LastDay
from torchfsv.posterior._matrices import CovarianceParts, DrawnParts
from torchfsv.posterior._predictor import ForecastSettings, Predictor
from torchfsv.posterior._risk import NormalMixture

_DRAWN_MATRICES = 1024


class _Starts(NamedTuple):
    """Where in the filter's cloud each scenario starts. Both are indices, (scenarios)."""

    draw: Tensor
    particle: Tensor


class PanicPredictor(Predictor):
    """Forecasts from the filter's cloud, whose draws of the parameters stand for the posterior."""

    def __init__(self, last_day: LastDay, settings: ForecastSettings) -> None:
        super().__init__(last_day, settings)
        self._state: PanicState = last_day.filter.state
        self._parameters = self._state.parameters
        self._h, self._regime_probs = self._parameters.unpack(self._state.cloud)

    def mean(self, steps: range) -> Tensor:
        return (len(steps) * self._parameters.mean).mean(0)

    def covariance_parts(self, steps: range) -> CovarianceParts:
        """Return the covariance of the draws' means, plus each step's expected covariance."""
        parameters = self._parameters
        deviations = len(steps) * (parameters.mean - parameters.mean.mean(0))
        total = deviations.T @ deviations / parameters.count
        for step in steps:
            total = total + self._innovation_covariance(step)
        return dense_parts(total)

    def innovation_variance(self, step: int) -> Tensor:
        return self._innovation_covariance(step).diagonal()

    def _innovation_covariance(self, step: int) -> Tensor:
        """Return the expected covariance of a step's returns around their mean."""
        parameters = self._parameters
        variance = parameters.process.expected_variance(self._h, step)
        regime_probs = predict_regimes(self._regime_probs, parameters.stay[:, None, None], step)
        return parameters.covariance(variance, regime_probs)

    def _log_density(self, y: Tensor, step: int) -> Estimate:
        return log_mean(self._state.log_density(y, step, self._seed))

    def _draw_parts(self, step: int, generator: Generator) -> DrawnParts:
        starts = self._draw_starts(_DRAWN_MATRICES, generator)
        return next(islice(self._simulate(starts, generator), step - 1, None))

    def _draw_returns(self, count: int, generator: Generator) -> Tensor:
        starts = self._draw_starts(count, generator)
        mean = self._parameters.mean[starts.draw]
        returns = []
        for day in self._simulate(starts, generator):
            factors = _draw_normal(day.factor_variance, generator)
            residuals = _draw_normal(day.residual_variance, generator)
            returns.append(mean + (day.loadings @ factors[..., None])[..., 0] + residuals)
        return torch.stack(returns, 1)

    def _draw_portfolio(self, weights: Tensor, generator: Generator) -> NormalMixture:
        starts = self._draw_starts(self._scenarios, generator)
        variance = weights.new_zeros(())
        for day in self._simulate(starts, generator):
            systematic = ((weights @ day.loadings).square() * day.factor_variance).sum(1)
            idiosyncratic = day.residual_variance @ weights.square()
            variance = variance + (systematic + idiosyncratic)
        daily_mean = self._parameters.mean[starts.draw] @ weights
        return NormalMixture(self.horizon * daily_mean, variance.sqrt())

    def _draw_starts(self, count: int, generator: Generator) -> _Starts:
        """Take the particles of all draws in a random order, and again if they are too few."""
        draws, particles, _ = self._regime_probs.shape
        order = torch.randperm(draws * particles, generator=generator)
        places = order[torch.arange(count) % len(order)]
        return _Starts(draw=places // particles, particle=places % particles)

    def _simulate(self, starts: _Starts, generator: Generator) -> Iterator[DrawnParts]:
        """Yield each step's loadings [B, D B] and variances, with the scenarios as the draws."""
        parameters = self._parameters
        by_draw = parameters.process
        process = Process(
            mu=by_draw.mu[starts.draw, 0],
            phi=by_draw.phi[starts.draw, 0],
            sigma=by_draw.sigma[starts.draw, 0],
        )
        loadings = parameters.loadings[starts.draw]
        stay = parameters.stay[starts.draw]
        residual_variance = parameters.residual_variance[starts.draw]
        regimes = self._regime_probs.shape[2]

        h = self._h[starts.draw, starts.particle]
        regime = draw_regimes(self._regime_probs, generator)[starts.draw, starts.particle]
        for _ in self.steps():
            h = process.advance(h, standard_normal(h, generator))
            regime = next_regime(regime, stay, regimes, generator)
            yield DrawnParts(
                loadings=with_panic_loadings(loadings, parameters.panicking(regime)),
                factor_variance=h.exp(),
                residual_variance=residual_variance,
            )


def _draw_normal(variance: Tensor, generator: Generator) -> Tensor:
    return variance.sqrt() * standard_normal(variance, generator)
