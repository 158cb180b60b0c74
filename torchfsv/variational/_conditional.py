"""The conditionally structured Gaussian (Tan, Bhaskaran and Nott, 2020)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfsv._utils import whole_number
from torchfsv.ops.internal import banded_log_density, bands, draw_banded, recur
from torchfsv.variational._gaussians import BlockGaussian, checked_start


class ConditionalDraw(NamedTuple):
    """The result of calling a `ConditionalGaussian`."""

    parameters: Tensor
    """(parameters, series)"""
    path: Tensor
    """(days, series)"""
    log_prob: Tensor
    """(series). Its gradient is a quiet, unbiased estimate of that of the expected log density."""


class ConditionalGaussian(nn.Module):
    """For each of many independent series: Gaussian parameters, and a Gaussian path given them.

        path = d + C⁻ᵀ (D gap + noise)        gap = the parameters' mean less their draw

    C is lower bidiagonal, and the logs of its diagonal and the entries below are affine in the gap.
    This is section 3.2 of Gunawan, Kohn and Nott (2021). Calling it gives a reparameterised draw.

    Args:
        loc: the parameters' first mean, (parameters, series). The path starts as white noise.
        days: the length of the path.
        sd: the parameters' first sd. Where it is 0, a parameter is fixed.
    """

    start: Tensor

    def __init__(self, loc: Tensor, days: int, *, sd: Tensor | float = 0.1) -> None:
        super().__init__()
        loc, sd = checked_start(loc, sd)
        if loc.dim() != 2:
            raise ValueError(f"loc must be (parameters, series), not {tuple(loc.shape)}")
        self.register_buffer("start", loc)
        size = sd.where(sd > 0, 1)
        self.outer = BlockGaussian(loc, size, sd > 0, (10 * size).clamp(max=1))
        shape = whole_number("days", days, 1), 3, 1 + len(loc), loc.shape[1]
        self.weights = nn.Parameter(loc.new_zeros(shape))

    @property
    def noise_shape(self) -> tuple[int, int]:
        """(parameters + days, series)"""
        return len(self.outer.loc) + len(self.weights), self.weights.shape[3]

    @property
    def parameter_count(self) -> int:
        """How many numbers shape the distribution."""
        free = self.outer.free.sum(0).long()
        return int((free * (free + 3) // 2 + (1 + free) * (3 * len(self.weights) - 1)).sum())

    def forward(self, noise: Tensor | None = None) -> ConditionalDraw:
        """`noise` is standard normal, of `noise_shape`. By default torch draws it."""
        noise = self.weights.new_empty(self.noise_shape).normal_() if noise is None else noise
        if noise.shape != self.noise_shape:
            raise ValueError(f"noise must have shape {self.noise_shape}, not {tuple(noise.shape)}")
        first, rest = noise.tensor_split([len(self.outer.loc)])
        centre, gap = self._outer(first)
        path, log_prob = draw_banded(self.weights, gap, rest)
        return ConditionalDraw(centre - gap, path, log_prob + self._outer_log_prob(first))

    def log_prob(self, parameters: Tensor, path: Tensor) -> Tensor:
        """(..., series): the log density of (..., parameters, series) and (..., days, series)."""
        gap = self._gap(parameters)
        inner = banded_log_density(self.weights, gap, path)
        return inner + self._outer_log_prob(self.outer.noise_of(-gap))

    def _gap(self, parameters: Tensor) -> Tensor:
        return (self.outer.mean - parameters) * self.outer.free

    def _outer(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the gap."""
        mean = self.outer.mean.where(self.outer.free > 0, self.start)
        return mean, self.outer.deviation(noise) * -self.outer.free

    def _outer_log_prob(self, noise: Tensor) -> Tensor:
        terms = self.outer.log_sd + (noise.square() + math.log(2 * math.pi)) / 2
        return -(terms * self.outer.free).sum(-2)

    def _moments(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The path's mean and variance, given the parameters."""
        centre, pull, log_diagonal, below = bands(self.weights, self._gap(parameters))
        inverse = (-log_diagonal).exp()
        mean = centre + recur(pull * inverse, -below * inverse, backward=True)
        return mean, recur(inverse.square(), (below * inverse).square(), backward=True)

    def _end(self, parameters: Tensor, noise: Tensor) -> Tensor:
        """A batch of draws of the last days. `noise` is (draws, a few days, series)."""
        days = noise.shape[1]
        centre, pull, log_diagonal, below = bands(self.weights[-days:], self._gap(parameters))
        u = torch.zeros_like(noise)
        for t in reversed(range(days)):
            after = u[:, (t + 1) % days]  # still 0 on the last day
            u[:, t] = (pull[:, t] + noise[:, t] - below[:, t] * after) / log_diagonal[:, t].exp()
        return centre + u
