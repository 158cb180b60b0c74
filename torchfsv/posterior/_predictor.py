"""What a forecast needs of each kind of model, in tensors. `Forecast` is its public face."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
import torch
from torch import Generator, Tensor

from torchfsv._utils import random_stream, require_memory, resolve_seed, whole_number
from torchfsv.distributions import Noise
from torchfsv.filtering import Estimate, log_mean
from torchfsv.risk import (
    CovarianceParts,
    DrawnParts,
    Future,
    MeanFactors,
    Scenarios,
    draw_paths,
    variances,
)

ALL = slice(None)
"""Picks every asset."""
LARGEST_SIMULATED = 1000
"""A scenario's variance is limited to this many times the median, as `cap_variance_draws` limits
expected variances."""


class ForecastSettings(NamedTuple):
    """The arguments of `Posterior.forecast`, checked, and the assets that it is of."""

    horizon: int
    scenarios: int
    seed: int
    future: Future
    assets: pd.Index
    active: Tensor
    """A mask of the assets that can be held."""


class VarianceSources(NamedTuple):
    """The parts of a portfolio's variance, which sum to it."""

    factors: Tensor
    """(factors)"""
    specific: Tensor
    mean: Tensor
    """Due to the uncertainty of the expected returns."""


class Predictor(ABC):
    """The predictive distribution of the days after the last, in the units of the returns.

    Steps count from 1, and a `range` of them stands for the sum of their returns. Each simulated
    result has a random stream of its own, so that none depends on what was asked before.
    """

    def __init__(self, settings: ForecastSettings, factor_names: pd.Index) -> None:
        self.settings = settings
        self.assets = settings.assets
        self.horizon = settings.horizon
        self.factor_names = factor_names
        self._sample_stream = self.stream("samples")

    def stream(self, purpose: str) -> Generator:
        """Return a new generator, which is the same at each call with that purpose."""
        return random_stream(self.settings.seed, purpose)

    def steps(self, step: int | None = None) -> range:
        """Check a user's step, and return it as a range. `None` means the whole horizon."""
        if step is None:
            return range(1, self.horizon + 1)
        step = whole_number("step", step, 1, self.horizon)
        return range(step, step + 1)

    @property
    def given(self) -> Tensor:
        """(assets): the returns over the horizon that are taken as known, and NaN for the rest."""
        return torch.full((len(self.assets),), torch.nan, dtype=torch.float64, device="cpu")

    @property
    @abstractmethod
    def unconditional(self) -> "ModelPredictor":
        """The same forecast with nothing `given`."""

    @abstractmethod
    def mean(self, steps: range) -> Tensor:
        """Return the expected sum of those steps' returns, (assets)."""

    @abstractmethod
    def covariance_parts(self, steps: range) -> CovarianceParts:
        """Return the covariance of the sum of those steps' returns."""

    @abstractmethod
    def mean_factors(self, steps: range) -> MeanFactors:
        """Return the loadings, and the variances of the factors' sums over those steps."""

    @abstractmethod
    def variance_sources(self, weights: Tensor, steps: range) -> VarianceSources:
        """Split the variance of a portfolio's return over those steps."""

    def volatility(self, steps: range) -> Tensor:
        """Return the sd of the sum of those steps' returns, (assets)."""
        return variances(self.covariance_parts(steps)).sqrt()

    def drawn_parts(self, step: int) -> DrawnParts:
        """Return draws of the covariance of a step's innovations. Every call gives the same."""
        return self._draw_parts(step, self.stream("covariances"))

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
        generator = self._sample_stream
        if seed is not None:
            generator = random_stream(resolve_seed(seed), "samples")
        shape = (count, self.horizon, len(self.assets))
        returns = torch.empty(shape, dtype=torch.float64, device="cpu")
        for place, day in enumerate(draw_paths(self._path_scenarios(count, generator), generator)):
            returns[:, place] = day[:count]
        return returns

    def risk_scenarios(self) -> Iterator[Scenarios]:
        """Yield the scenarios behind the measures of risk, in batches. Read each before the next.

        Every call gives the same, so the risks of two portfolios differ by no noise of their own.
        """
        return self._risk_scenarios(self.stream("risk"))

    @abstractmethod
    def _log_density(self, y: Tensor, step: int) -> Estimate:
        """Estimate the log density of returns that are not all missing."""

    @abstractmethod
    def _draw_parts(self, step: int, generator: Generator) -> DrawnParts:
        """Simulate the variances up to a step, and return that step's."""

    @abstractmethod
    def _path_scenarios(self, count: int, generator: Generator) -> Scenarios:
        """Return at least `count` scenarios, whose variances are drawn apart."""

    @abstractmethod
    def _risk_scenarios(self, generator: Generator) -> Iterator[Scenarios]:
        """Yield about `settings.scenarios` scenarios, in batches of a bounded size."""


class ModelPredictor(Predictor):
    """A model's own forecast, which can be simulated from any noise."""

    @property
    def unconditional(self) -> "ModelPredictor":
        return self

    @property
    @abstractmethod
    def start_count(self) -> int:
        """How many draws of the parameters and the last day there are to start a scenario from."""

    @abstractmethod
    def innovation_variance(self, step: int) -> Tensor:
        """Return the expected variance of a step's returns around their mean, (assets)."""

    @abstractmethod
    def simulate(self, starts: Tensor, noise: Noise, assets: Tensor | slice = ALL) -> Scenarios:
        """Return a scenario of those assets from each of the `starts`, with one repeat.

        The noise must be asked for in the shapes that `ReplayedNoise` describes.
        """

    def _path_scenarios(self, count: int, generator: Generator) -> Scenarios:
        return self.simulate(spread_places(self.start_count, count, generator), generator)


def spread_places(available: int, count: int, generator: Generator) -> Tensor:
    """Take `count` of the `available` places in a random order, and again if they are too few."""
    order = torch.randperm(available, generator=generator, device="cpu")
    return order[torch.arange(count, device="cpu") % available]
