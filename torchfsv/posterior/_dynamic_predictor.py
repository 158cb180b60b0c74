"""The forecasts of a `DynamicFSV`."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfsv.distributions import draw_mixing, standard_normal
from torchfsv.dynamic import DaysAhead, SimulatedDay
from torchfsv.filtering import Estimate
from torchfsv.ops.internal import factor_response, innovation_variance, loading_noise
from torchfsv.posterior._last_day import LastDay
from torchfsv.posterior._matrices import CovarianceParts, DrawnParts, variances
from torchfsv.posterior._predictor import ForecastSettings, Predictor
from torchfsv.posterior._risk import NormalMixture

_COVARIANCE_DRAWS = 1000
_CELLS_PER_BATCH = 2**20
_MARKET_DRAWS = 8
"""A scenario's last day is tried with this many returns of the market, which is not normal."""


class _Variances(NamedTuple):
    """A simulated day's variances, in the user's units."""

    loadings: Tensor
    """(assets, factors)"""
    factors: Tensor
    """(scenarios, factors)"""
    residuals: Tensor
    """(scenarios, assets)"""


class DynamicPredictor(Predictor):
    """Returns with mean 0 that are uncorrelated from day to day."""

    def __init__(self, last_day: LastDay, settings: ForecastSettings) -> None:
        super().__init__(last_day, settings)
        self._state = last_day.filter.state
        self._ahead = DaysAhead(self._state)

    def mean(self, steps: range) -> Tensor:
        return torch.zeros_like(self._state.scale)

    def covariance_parts(self, steps: range) -> CovarianceParts:
        """Add the steps' covariances. Their columns span one space, so they stay as few."""
        if len(steps) == 1:
            return self._ahead.covariance_parts(steps[0])
        return self._ahead.summed_parts(steps)

    def innovation_variance(self, step: int) -> Tensor:
        return variances(self._ahead.covariance_parts(step))

    def _log_density(self, y: Tensor, step: int) -> Estimate:
        return self._ahead.log_density(y, step, self._seed)

    def _draw_parts(self, step: int, generator: Generator) -> DrawnParts:
        day = next(islice(self._ahead.simulate(_COVARIANCE_DRAWS, generator), step - 1, None))
        found = self._variances(day, day.variance)
        loadings = found.loadings.expand(_COVARIANCE_DRAWS, -1, -1)
        return DrawnParts(loadings, found.factors, found.residuals)

    def _draw_returns(self, count: int, generator: Generator) -> Tensor:
        returns = self._state.scale.new_empty(count, self.horizon, len(self.assets))
        for place, (day, found) in enumerate(self._normal_days(count, generator)):
            errors = standard_normal(found.factors, generator)
            errors[:, 0] = day.market_error
            residuals = found.residuals.sqrt() * standard_normal(found.residuals, generator)
            returns[:, place] = (found.factors.sqrt() * errors) @ found.loadings.T + residuals
        return returns

    def _draw_portfolio(self, weights: Tensor, generator: Generator) -> NormalMixture:
        size = max(1, _CELLS_PER_BATCH // len(weights))
        counts = [min(size, self._scenarios - done) for done in range(0, self._scenarios, size)]
        batches = [self._portfolio_batch(weights, count, generator) for count in counts]
        return NormalMixture(*(torch.cat(parts, 1) for parts in zip(*batches, strict=True)))

    def _portfolio_batch(self, weights: Tensor, count: int, generator: Generator) -> NormalMixture:
        """The market's part of the return is drawn. Given the variances, the rest is normal."""
        mean = variance = weights.new_zeros(count)
        for step, (day, found) in enumerate(self._normal_days(count, generator), 1):
            exposure = weights @ found.loadings
            error = day.market_error
            if step == self.horizon:
                error = self._ahead.market.draw((_MARKET_DRAWS, count), generator)
            mean = mean + exposure[0] * found.factors[:, 0].sqrt() * error
            of_factors = found.factors[:, 1:] @ exposure[1:].square()
            variance = variance + of_factors + found.residuals @ weights.square()
        return NormalMixture(mean, variance.sqrt().expand_as(mean))

    def _normal_days(
        self, count: int, generator: Generator
    ) -> Iterator[tuple[SimulatedDay, _Variances]]:
        """Yield each step, with its variances given the mixing variables of all but the market."""
        nu = self._state.rows.nu.expand(count, -1)
        for day in islice(self._ahead.simulate(count, generator), self.horizon):
            mixing = draw_mixing(nu, generator)
            mixing[:, len(self.assets)] = 1
            yield day, self._variances(day, day.variance * mixing)

    def _variances(self, day: SimulatedDay, own: Tensor) -> _Variances:
        """Add the loadings' uncertainty to each column's `own` variance, (scenarios, columns)."""
        belief = day.belief
        assets = len(self.assets)
        factors = innovation_variance(belief, own)
        correlated = factors @ factor_response(belief).square().T
        residuals = own[:, :assets] + loading_noise(correlated, belief.loading_variance[:, :assets])
        scale = self._state.scale
        return _Variances(self._state.loadings(belief), factors, residuals * scale.square())
