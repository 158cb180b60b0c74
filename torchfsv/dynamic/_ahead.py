"""The days after the last: their expected variances, their densities, and simulations of them."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv._utils import random_stream
from torchfsv.distributions import Noise
from torchfsv.dynamic._noise import score_noise
from torchfsv.dynamic._state import DynamicState, draw_parts
from torchfsv.filtering import Estimate, log_mean
from torchfsv.models import market_errors
from torchfsv.ops.internal import (
    LEAST_VARIANCE,
    DayCovariance,
    DynamicBelief,
    bounded_shock,
    day_covariance,
    dynamic_filter,
    expected_variance,
    geometric_sum,
    predict_belief,
)

_SHOCK_PATHS = 32
# A density leaves out the shocks that lie further back than this.
_MOST_SHOCK_LAGS = 2000


class SimulatedDay(NamedTuple):
    """One day of `DaysAhead.simulate`, in the filter's units."""

    belief: DynamicBelief
    """Its loadings are not drawn: their uncertainty adds to the variances."""
    variance: Tensor
    """(scenarios, columns): exp(h + c g)."""
    market_error: Tensor
    """(scenarios, 1): the market's return over its sd."""


class DaysAhead:
    """The model's future, from a state. The market's shocks are centred on their own mean."""

    def __init__(self, state: DynamicState) -> None:
        self.state = state
        self.market = market_errors(state.rows, len(state.scale))

    def belief(self, step: int) -> DynamicBelief:
        """Return the belief about a step, without the effect of the shocks before it."""
        return predict_belief(self.state.belief, self.state.rows, step)

    def covariance_parts(self, step: int) -> tuple[Tensor, Tensor]:
        """Return a step's covariance, as `DynamicState.covariance_parts` does."""
        return self.state.covariance_parts(self._covariance(step))

    def summed_covariance(self, steps: range) -> DayCovariance:
        """Return the covariance of the sum of those steps, with a lower triangular root as a day's.

        The assets' direct loadings are expected to stay, so only the factors' covariances add.
        """
        if len(steps) == 1:
            return self._covariance(steps[0])
        factor_covariance = specific = self.state.scale.new_zeros(())
        for step in steps:
            day = self._covariance(step)
            factor_covariance = factor_covariance + day.root @ day.root.T
            specific = specific + day.specific
        return DayCovariance(torch.linalg.cholesky(factor_covariance), specific)

    def _covariance(self, step: int) -> DayCovariance:
        belief = self.belief(step)
        spread = self._leverage_variance(step - 1) if step > 1 else 0
        return day_covariance(belief, expected_variance(belief.parts, self.state.rows, spread))

    def simulate(self, scenarios: int, generator: Noise) -> Iterator[SimulatedDay]:
        """Yield step 1, step 2 and so on without end."""
        rows = self.state.rows
        step = 1
        belief = self.belief(step)
        parts = draw_parts(belief, scenarios, generator)
        while True:
            error = self.market.draw((scenarios, 1), generator)
            yield SimulatedDay(belief, parts.variance(rows) + LEAST_VARIANCE, error)
            parts = parts.advance(rows, self._centred_shock(error), generator)
            step += 1
            belief = self.belief(step)

    def log_density(self, y: Tensor, step: int, seed: int) -> Estimate:
        """Return the log density of a step's returns, (assets). At step 1, `update` agrees."""
        state = self.state
        starts = state.packed_belief[None] if step == 1 else self._beliefs_before(step, seed)
        day = state.day + step - 1
        noise = score_noise(range(day, day + 1), state.belief.factors, seed)
        returns = (y / state.scale).expand(len(starts), 1, -1)
        run = dynamic_filter(returns, state.packed_rows.expand(len(starts), -1, -1), starts, noise)
        scores = state.scores(y, run.log_density[:, 0], run.effective_draws[:, 0])
        if step == 1:
            return Estimate(scores.log_score[0], scores.standard_error[0])
        # The paths share their noise, so its error does not average out.
        mean = log_mean(scores.log_score)
        return Estimate(mean.value, mean.standard_error.hypot(scores.standard_error.mean()))

    def _beliefs_before(self, step: int, seed: int) -> Tensor:
        """Return packed beliefs about the day before a step, each given a path of shocks."""
        rows = self.state.rows
        lags = min(step - 2, _MOST_SHOCK_LAGS)
        errors = self.market.draw((_SHOCK_PATHS, 1 + lags), random_stream(seed, "shocks"))
        last, earlier = self._centred_shock(errors).tensor_split([1], 1)
        powers = torch.arange(lags, device=errors.device)[:, None]
        beliefs = self.belief(step - 1).pack().repeat(_SHOCK_PATHS, 1, 1)
        parts = DynamicBelief.unpack(beliefs).parts
        parts.slow.add_(rows.slow_leverage * (earlier @ rows.slow_phi**powers))
        parts.fast.add_(rows.fast_leverage * (earlier @ rows.fast_phi**powers))
        parts.shock.add_(last)
        return beliefs

    @cached_property
    def _shock_moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the market's bounded shock."""
        nodes, weights = self.market.quadrature()
        shocks = bounded_shock(nodes)
        mean = weights @ shocks
        return mean, weights @ (shocks - mean).square()

    def _centred_shock(self, error: Tensor) -> Tensor:
        mean, _ = self._shock_moments
        return bounded_shock(error) - mean

    def _leverage_variance(self, shocks: int) -> Tensor:
        """Return the variance that so many days of shocks add to each h + c g, (columns).

        A shock moves four parts, the column's own two and the common two. After l days its effect
        is the sum of leverage phi^l over those. The sum of many shocks is taken to be normal.
        """
        rows = self.state.rows
        own = torch.stack([rows.slow_leverage, rows.fast_leverage])
        leverage = torch.cat([own, rows.common_loading * own[:, -1:]])
        own_phi = torch.stack([rows.slow_phi, rows.fast_phi])
        phi = torch.cat([own_phi, own_phi[:, -1:].expand_as(own_phi)])
        products = leverage[:, None] * leverage * geometric_sum(phi[:, None] * phi, shocks)
        _, variance = self._shock_moments
        return variance * products.sum((0, 1))
