"""The forecasts of a `DynamicFSV`."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfsv.distributions import Noise, draw_mixing
from torchfsv.dynamic import DaysAhead, DynamicState, SimulatedDay
from torchfsv.filtering import Estimate
from torchfsv.ops.internal import factor_response, innovation_variance, loading_noise
from torchfsv.posterior._last_day import LastDay
from torchfsv.posterior._predictor import ALL, ForecastSettings, ModelPredictor, VarianceSources
from torchfsv.risk import (
    CovarianceParts,
    DrawnParts,
    MeanFactors,
    MeanPath,
    Normal,
    NormalDay,
    Scenarios,
    variances,
)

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


class DynamicPredictor(ModelPredictor):
    """Returns with mean 0 that are uncorrelated from day to day."""

    def __init__(self, last_day: LastDay, settings: ForecastSettings) -> None:
        super().__init__(settings, last_day.solution.labels["factors"])
        self._state = last_day.filter.state
        self._ahead = DaysAhead(self._state)

    @property
    def start_count(self) -> int:
        return 1

    def mean(self, steps: range) -> Tensor:
        return torch.zeros_like(self._state.scale)

    def covariance_parts(self, steps: range) -> CovarianceParts:
        """Return a column for each factor: its part beyond the factors before it."""
        return self._state.covariance_parts(self._ahead.summed_covariance(steps))

    def mean_factors(self, steps: range) -> MeanFactors:
        covariance = self._ahead.summed_covariance(steps)
        columns, _ = self._state.covariance_parts(covariance)
        sd = covariance.root.diagonal()
        return MeanFactors(columns[0] / sd, sd.square())

    def variance_sources(self, weights: Tensor, steps: range) -> VarianceSources:
        columns, diagonal = self.covariance_parts(steps)
        specific = diagonal @ weights.square()
        return VarianceSources(
            (weights @ columns[0]).square(), specific, torch.zeros_like(specific)
        )

    def innovation_variance(self, step: int) -> Tensor:
        return variances(self._ahead.covariance_parts(step))

    def simulate(self, starts: Tensor, noise: Noise, assets: Tensor | slice = ALL) -> Scenarios:
        ahead = (
            self._ahead if isinstance(assets, slice) else DaysAhead(self._state.of_assets(assets))
        )
        return self._scenarios(ahead, (1, len(starts)), noise)

    def _log_density(self, y: Tensor, step: int) -> Estimate:
        return self._ahead.log_density(y, step, self.settings.seed)

    def _draw_parts(self, step: int, generator: Generator) -> DrawnParts:
        day = next(islice(self._ahead.simulate(_COVARIANCE_DRAWS, generator), step - 1, None))
        found = _variances(self._state, day, day.variance)
        loadings = found.loadings.expand(_COVARIANCE_DRAWS, -1, -1)
        return DrawnParts(loadings, found.factors, found.residuals)

    def _risk_scenarios(self, generator: Generator) -> Iterator[Scenarios]:
        count = self.settings.scenarios
        size = max(1, _CELLS_PER_BATCH // len(self.assets))
        for done in range(0, count, size):
            yield self._scenarios(self._ahead, (_MARKET_DRAWS, min(size, count - done)), generator)

    def _scenarios(self, ahead: DaysAhead, shape: tuple[int, int], noise: Noise) -> Scenarios:
        path = MeanPath.constant(torch.zeros_like(ahead.state.scale)[None], self.horizon)
        return Scenarios(shape, path, self._normal_days(ahead, shape, noise))

    def _normal_days(
        self, ahead: DaysAhead, shape: tuple[int, int], noise: Noise
    ) -> Iterator[NormalDay]:
        """The market's return is drawn. Given their mixing variables, the rest are normal.

        The repeats differ only in the market's return on the last day.
        """
        repeats, count = shape
        state = ahead.state
        assets = len(state.scale)
        nu = state.rows.nu.expand(count, -1)
        for step, day in zip(self.steps(), ahead.simulate(count, noise), strict=False):
            mixing = draw_mixing(nu, noise)
            mixing[:, assets] = 1
            found = _variances(state, day, day.variance * mixing)
            error = day.market_error[None]
            if repeats > 1 and step == self.horizon:
                error = ahead.market.draw((repeats, count, 1), noise)
            market, minor = found.factors[None].tensor_split([1], 2)
            factors = Normal(
                mean=pad(market.sqrt() * error, (0, state.factors - 1)), variance=pad(minor, (1, 0))
            )
            residuals = Normal(error.new_zeros(1, 1, assets), found.residuals[None])
            yield NormalDay(found.loadings[None], factors, residuals)


def _variances(state: DynamicState, day: SimulatedDay, own: Tensor) -> _Variances:
    """Add the loadings' uncertainty to each column's `own` variance, (scenarios, columns)."""
    belief = day.belief
    assets = len(state.scale)
    factors = innovation_variance(belief, own)
    correlated = factors @ factor_response(belief).square().T
    residuals = own[:, :assets] + loading_noise(correlated, belief.loading_variance[:, :assets])
    return _Variances(state.loadings(belief), factors, residuals * state.scale.square())
