"""Scenarios of the days ahead. In each, the variances are drawn and the returns are normal.

Every model simulates itself in this one form, and all that is simulated of a portfolio reads it.
Tensors are (repeats, draws, ...), and either axis may have the size 1 where it makes no difference.
A draw has parameters of its own, and its repeats share them.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfsv.distributions import standard_normal
from torchfsv.risk._mean_path import MeanPath
from torchfsv.risk._mixture import Slopes


class Normal(NamedTuple):
    """Independent normal variables."""

    mean: Tensor
    variance: Tensor

    def draw(self, shape: tuple[int, int], generator: Generator) -> Tensor:
        """Draw them for each scenario, (*shape, variables)."""
        variance = self.variance.expand(*shape, -1)
        return self.mean + self.variance.sqrt() * standard_normal(variance, generator)


class NormalDay(NamedTuple):
    """A day's innovations, B f + u."""

    loadings: Tensor
    """B, (draws, assets, factors)"""
    factors: Normal
    residuals: Normal

    def combine(self, factors: Tensor, residuals: Tensor) -> Tensor:
        """Return B `factors` + `residuals`, (..., draws, assets)."""
        return torch.einsum("...dk,dik->...di", factors, self.loadings) + residuals

    def mean(self) -> Tensor:
        """Return the innovations' means, (repeats, draws, assets)."""
        return self.combine(self.factors.mean, self.residuals.mean)

    def to_factors(self, exposure: Tensor) -> Tensor:
        """Turn an exposure to the innovations, (..., draws, assets), into one to the factors."""
        return torch.einsum("...di,dik->...dk", exposure, self.loadings)

    def draw(self, shape: tuple[int, int], generator: Generator) -> Tensor:
        """Draw the innovations, (*shape, assets)."""
        residuals = self.residuals.draw(shape, generator)
        return self.combine(self.factors.draw(shape, generator), residuals)

    def moments(self, exposure: Tensor) -> Normal:
        """Return the law of the innovations' sum, weighted by `exposure`, (draws, assets)."""
        to_factors = self.to_factors(exposure)
        mean = _dot(self.residuals.mean, exposure) + _dot(self.factors.mean, to_factors)
        specific = _dot(self.residuals.variance, exposure.square())
        return Normal(mean, specific + _dot(self.factors.variance, to_factors.square()))

    def covariance_with(self, exposure: Tensor) -> Tensor:
        """Return each innovation's covariance with that weighted sum, (repeats, draws, assets)."""
        of_factors = self.factors.variance * self.to_factors(exposure)
        return self.combine(of_factors, self.residuals.variance * exposure)


class Scenarios(NamedTuple):
    """A batch of scenarios. Its days are simulated as they are read, and only once."""

    shape: tuple[int, int]
    """(repeats, draws)"""
    path: MeanPath
    days: Iterator[NormalDay]

    def summed_days(self, steps: range | None = None) -> Iterator[tuple[NormalDay, Tensor]]:
        """Yield each day that enters the sum of those steps' returns, by default of all steps.

        With it comes the weight of its innovations in that sum, (draws, assets).
        """
        steps = steps or self.path.all_steps
        origins = self.path.origins(steps)
        days = islice(self.days, origins.start - 1, origins.stop - 1)
        for origin, day in zip(origins, days, strict=True):
            yield day, self.path.response(steps, origin)

    def summed_mean(self) -> Tensor:
        """Return the horizon's summed returns if every innovation is 0, (draws, assets)."""
        return self.path.mean(self.path.all_steps)


def portfolio_moments(scenarios: Scenarios, weights: Tensor) -> Normal:
    """Return the law of a portfolio's return over the horizon, flat over the scenarios."""
    mean = scenarios.summed_mean() @ weights
    variance = weights.new_zeros(())
    for day, response in scenarios.summed_days():
        of_day = day.moments(response * weights)
        mean = mean + of_day.mean
        variance = variance + of_day.variance
    return Normal(*(x.expand(scenarios.shape).flatten() for x in (mean, variance)))


def portfolio_gradient(scenarios: Scenarios, weights: Tensor, slopes: Slopes) -> Tensor:
    """Return the gradient in the weights, (assets), of a figure with those `slopes`.

    The slopes are in the `portfolio_moments` of this batch. A scenario's mean has the gradient m,
    and its variance the gradient 2 S w, where m and S are the moments of the assets' returns in it.
    """
    of_mean = slopes.mean.view(scenarios.shape)
    of_variance = 2 * slopes.variance.view(scenarios.shape)
    gradient = _sum_of_repeats(of_mean, scenarios.summed_mean()[None]).sum(0)
    for day, response in scenarios.summed_days():
        exposure = response * weights
        by_factor = _sum_of_repeats(of_variance, day.factors.variance) * day.to_factors(exposure)
        by_factor = by_factor + _sum_of_repeats(of_mean, day.factors.mean)
        by_residual = _sum_of_repeats(of_variance, day.residuals.variance) * exposure
        by_residual = by_residual + _sum_of_repeats(of_mean, day.residuals.mean)
        gradient = gradient + (response * day.combine(by_factor, by_residual)).sum(0)
    return gradient


def draw_paths(scenarios: Scenarios, generator: Generator) -> Iterator[Tensor]:
    """Yield each step's returns in each scenario, (scenarios, assets)."""
    path = scenarios.path
    earlier_surprises: list[Tensor] = []  # newest first
    for step, day in zip(path.all_steps, scenarios.days, strict=False):
        # A surprise is the return less its forecast from the last day.
        surprise = day.draw(scenarios.shape, generator)
        for lag, earlier in enumerate(earlier_surprises):
            surprise += path.lag_slopes[..., lag] * earlier
        earlier_surprises = [surprise, *earlier_surprises][: path.lags]
        yield (path.mean(range(step, step + 1)) + surprise).flatten(0, 1)


def _dot(values: Tensor, exposure: Tensor) -> Tensor:
    return torch.einsum("rdi,di->rd", values, exposure)


def _sum_of_repeats(slope: Tensor, values: Tensor) -> Tensor:
    """Return the sum over the repeats of `slope`, (repeats, draws), times `values`."""
    return torch.einsum("rd,rdi->di", slope, values)
