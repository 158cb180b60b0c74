"""The forecast days' returns as their mean plus a weighted sum of innovations.

    y_t = slopes x_t + lag_slopes (y_{t-1}, ..., y_{t-p}) + network(x)_t + innovation_t

A model has either the linear terms or the network, or neither.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv._utils import require_memory


class Future(NamedTuple):
    """What is known of the forecast days."""

    covariates: Tensor
    """(steps, covariates), of a regression."""
    network_mean: Tensor | None = None
    """(steps, assets)"""


class MeanPath:
    """The mean under each draw of the coefficients. Results are (draws, assets).

    Steps count from 1, and a `range` of them stands for the sum of their returns.
    """

    def __init__(self, draws: dict[str, Tensor], regressors: int, future: Future) -> None:
        """`draws` are (draws, ...). `regressors` counts the intercept, covariates and lags."""
        mu = draws["mu"]
        latest_returns = draws.get("lags", mu.new_zeros(*mu.shape, 0))
        self.lags = latest_returns.shape[2]
        """How many lags the mean has."""
        shared = regressors - self.lags
        intercepts = shared - future.covariates.shape[1]
        self._regressors = pad(future.covariates, (intercepts, 0), value=1)
        self._network_mean = future.network_mean

        coefficients = draws.get("coefficients", mu.new_zeros(*mu.shape, 0))
        self._slopes, self.lag_slopes = coefficients.tensor_split([shared], 2)
        if self.lags:
            horizon = len(future.covariates)
            require_memory(
                32 * horizon * mu.numel(), f"An AR forecast of {horizon:,} days", "Lower horizon"
            )
            levels = [self._slopes @ row for row in self._regressors]
            self._means = self._autoregress(levels, latest_returns)
            impulse = [torch.ones_like(mu)] + [torch.zeros_like(mu)] * (horizon - 1)
            self._responses = self._autoregress(impulse, torch.zeros_like(latest_returns))

    @classmethod
    def constant(cls, mean: Tensor, horizon: int) -> "MeanPath":
        """Return the path that has the same `mean`, (draws, assets), at every step."""
        draws = {"mu": mean, "coefficients": mean[..., None]}
        return cls(draws, regressors=1, future=Future(mean.new_empty(horizon, 0)))

    @property
    def all_steps(self) -> range:
        return range(1, len(self._regressors) + 1)

    def mean(self, steps: range) -> Tensor:
        """Return the expected sum of those steps' returns."""
        rows = slice(steps.start - 1, steps.stop - 1)
        if self.lags:
            return self._means[rows].sum(0)
        linear = self._slopes @ self._regressors[rows].sum(0)
        if self._network_mean is None:
            return linear
        return linear + self._network_mean[rows].sum(0)

    def origins(self, steps: range) -> range:
        """Return the steps whose innovations enter that sum."""
        return range(1, steps.stop) if self.lags else steps

    def response(self, steps: range, origin: int) -> Tensor:
        """Return the weight in that sum of the innovation of step `origin`.

        Without lags, the weight of each of `origins` is 1, and the result has one row.
        """
        if not self.lags:
            return self._slopes.new_ones(1, self._slopes.shape[1])
        delays = slice(max(steps.start - origin, 0), steps.stop - origin)
        return self._responses[delays].sum(0)

    def _autoregress(self, inputs: list[Tensor], past: Tensor) -> Tensor:
        """Return y_t = input_t + lag_slopes (y_{t-1}, ..., y_{t-p}), (steps, draws, assets).

        `past`, (draws, assets, lags), holds the values before the first, newest first.
        """
        values = []
        for level in inputs:
            value = level + (self.lag_slopes * past).sum(2)
            values.append(value)
            past = torch.cat([value[..., None], past[..., :-1]], 2)
        return torch.stack(values)
