"""The rows of the dynamic filter's packed tensors, as in csrc/core/dynamic/layout.hpp.

The last axis has a column for each asset, then one for each factor, then one for the common
log-variance. Returns are in units of each asset's typical size.
"""

from typing import NamedTuple

import torch
from torch import Tensor

LEAST_VARIANCE = 1e-4
"""What is added to every variance, so that a peg or two identical columns cannot take it to 0."""
LARGEST_SHOCK = 4.0
SHOCK_MEMORY = 500.0
"""Leverage acts on the market's shock less its mean over about this many days."""


class DynamicRows(NamedTuple):
    """The filter's parameters, each (..., columns). A noise is the variance of a daily step."""

    level_noise: Tensor
    slow_noise: Tensor
    fast_noise: Tensor
    slow_phi: Tensor
    fast_phi: Tensor
    slow_leverage: Tensor
    fast_leverage: Tensor
    tail: Tensor
    """1 / (nu - 2)"""
    skew: Tensor
    common_loading: Tensor
    drift: Tensor
    """The noise of this column's loadings, relative to its own variance."""
    drift_weight: Tensor
    """A factor's multiplier of that noise, for the loadings on it."""
    loadings_phi: Tensor

    @property
    def nu(self) -> Tensor:
        """The degrees of freedom of each column's errors."""
        return 2 + 1 / self.tail


class PartMoments(NamedTuple):
    """The means and the covariances of a log-variance's three parts, each (..., columns)."""

    level: Tensor
    slow: Tensor
    fast: Tensor
    level_level: Tensor
    level_slow: Tensor
    level_fast: Tensor
    slow_slow: Tensor
    slow_fast: Tensor
    fast_fast: Tensor
    shock: Tensor
    """The market's last shock, in every column."""
    shock_variance: Tensor
    usual_shock: Tensor
    """The running mean of its earlier ones."""

    @property
    def mean(self) -> Tensor:
        """The mean of the log-variance, which is the parts' sum."""
        return self.level + self.slow + self.fast

    @property
    def variance(self) -> Tensor:
        """The variance of the log-variance."""
        cross = self.level_slow + self.level_fast + self.slow_fast
        return self.level_level + self.slow_slow + self.fast_fast + 2 * cross


class DynamicBelief(NamedTuple):
    """What the filter believes: independent Gaussians for each process and for each loading."""

    parts: PartMoments
    loadings: Tensor
    """(..., factors, columns). A factor has loadings on the factors before it."""
    loading_variance: Tensor

    @classmethod
    def unpack(cls, packed: Tensor) -> "DynamicBelief":
        """Name the rows of (..., rows, columns), without a copy."""
        count = len(PartMoments._fields)
        loadings, variance = packed[..., count:, :].chunk(2, -2)
        return cls(PartMoments(*packed[..., :count, :].unbind(-2)), loadings, variance)

    def pack(self) -> Tensor:
        """Return the rows as one tensor, (..., rows, columns)."""
        return torch.cat([torch.stack(self.parts, -2), self.loadings, self.loading_variance], -2)

    @property
    def factors(self) -> int:
        return self.loadings.shape[-2]

    @property
    def assets(self) -> int:
        return self.loadings.shape[-1] - self.factors - 1

    @property
    def factor_columns(self) -> slice:
        return slice(self.assets, -1)

    def free_loadings(self) -> Tensor:
        """Return (factors, columns): 1 where a column has a loading on a factor, and else 0."""
        of_assets = self.loadings.new_ones(self.factors, self.assets)
        of_factors = self.loadings.new_ones(self.factors, self.factors).triu(1)
        return torch.cat([of_assets, of_factors, of_assets.new_zeros(self.factors, 1)], 1)


class DynamicFigures(NamedTuple):
    """What the filter reports of a day, given the days up to it. Each is (..., columns)."""

    h_mean: Tensor
    h_variance: Tensor
    value: Tensor
    """An asset's residual over its sd, or a factor's innovation."""
    specific_variance: Tensor
    """That of the residual, with what the loadings' uncertainty adds."""
    systematic_variance: Tensor


def bounded_shock(error: Tensor) -> Tensor:
    """Return the shock that leverage passes on. It is bounded, since E exp(a t) is infinite."""
    return error / (1 + (error / LARGEST_SHOCK).square()).sqrt()
