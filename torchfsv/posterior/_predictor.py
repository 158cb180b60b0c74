"""What a forecast needs of each kind of model, in tensors. `Forecast` is its public face."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Generator, Tensor

from torchfsv._utils import random_stream, require_memory, resolve_seed, whole_number
from torchfsv.filtering import Estimate, log_mean
from torchfsv.posterior._last_day import LastDay
from torchfsv.posterior._matrices import CovarianceParts, DrawnParts, variances
from torchfsv.posterior._mean_path import Future
from torchfsv.posterior._risk import NormalMixture


class ForecastSettings(NamedTuple):
    """The arguments of `Posterior.forecast`, checked."""

    horizon: int
    scenarios: int
    seed: int
    future: Future


class Predictor(ABC):
    """The predictive distribution of the days after the last, in the units of the returns.

    Steps count from 1, and a `range` of them stands for the sum of their returns. Each simulated
    result has a random stream of its own, so that none depends on what was asked before.
    """

    def __init__(self, last_day: LastDay, settings: ForecastSettings) -> None:
        self.assets = last_day.solution.labels["assets"]
        self.horizon = settings.horizon
        self._scenarios = settings.scenarios
        self._seed = settings.seed
        self._sample_stream = random_stream(settings.seed, "samples")

    def steps(self, step: int | None = None) -> range:
        """Check a user's step, and return it as a range. `None` means the whole horizon."""
        if step is None:
            return range(1, self.horizon + 1)
        step = whole_number("step", step, 1, self.horizon)
        return range(step, step + 1)

    @abstractmethod
    def mean(self, steps: range) -> Tensor:
        """Return the expected sum of those steps' returns, (assets)."""

    @abstractmethod
    def covariance_parts(self, steps: range) -> CovarianceParts:
        """Return the covariance of the sum of those steps' returns."""

    @abstractmethod
    def innovation_variance(self, step: int) -> Tensor:
        """Return the expected variance of a step's returns around their mean, (assets)."""

    def volatility(self, steps: range) -> Tensor:
        """Return the sd of the sum of those steps' returns, (assets)."""
        return variances(self.covariance_parts(steps)).sqrt()

    def drawn_parts(self, step: int) -> DrawnParts:
        """Return draws of the covariance of a step's innovations. Every call gives the same."""
        return self._draw_parts(step, random_stream(self._seed, "covariances"))

    def log_density(self, y: Tensor, step: int) -> Estimate:
        """Return the log density of a step's returns, (assets), with any NaN integrated out."""
        if y.isnan().all():
            # The density of nothing is 1. Two equal estimates give it a standard error of 0.
            return log_mean(y.new_zeros(2))
        return self._log_density(y, step)

    def sample(self, count: int, seed: int | None) -> Tensor:
        """Draw returns, (count, horizon, assets). Without a seed, each call gives new ones."""
        require_memory(
            8 * count * (self.horizon + 16) * len(self.assets),
            f"{count:,} draws of {self.horizon:,} days and {len(self.assets):,} assets",
            "Lower draws or horizon",
        )
        if seed is None:
            return self._draw_returns(count, self._sample_stream)
        return self._draw_returns(count, random_stream(resolve_seed(seed), "samples"))

    def portfolio(self, weights: Tensor) -> NormalMixture:
        """Return the distribution of a portfolio's return over the horizon.

        Given the variances that return is normal, so only they are simulated. Every call uses the
        same scenarios, so that the risks of two portfolios differ by no noise of their own.
        """
        return self._draw_portfolio(weights, random_stream(self._seed, "risk"))

    @abstractmethod
    def _log_density(self, y: Tensor, step: int) -> Estimate:
        """Estimate the log density of returns that are not all missing."""

    @abstractmethod
    def _draw_parts(self, step: int, generator: Generator) -> DrawnParts:
        """Simulate the variances up to a step, and return that step's."""

    @abstractmethod
    def _draw_returns(self, count: int, generator: Generator) -> Tensor:
        """Simulate returns, (count, horizon, assets)."""

    @abstractmethod
    def _draw_portfolio(self, weights: Tensor, generator: Generator) -> NormalMixture:
        """Simulate the scenarios, and return the portfolio's mean and sd in each."""
