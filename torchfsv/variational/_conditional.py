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


class _Bands(NamedTuple):
    """The second axis of `ConditionalGaussian.weights`. The third is an intercept, then slopes."""

    mean: Tensor
    """d, whose slopes are D."""
    log_diagonal: Tensor
    """The log of C's diagonal."""
    below: Tensor
    """The entries below that diagonal."""


class ConditionalGaussian(nn.Module):
    """For each of many independent series: Gaussian parameters, and a Gaussian path given them.

        path = d + C⁻ᵀ (D gap + noise)        gap = the parameters' mean less their draw

    C is lower bidiagonal, and the logs of its diagonal and the entries below are affine in the gap.
    This is section 3.2 of Gunawan, Kohn and Nott (2021). Calling it gives a reparameterised draw.

    Args:
        loc: the parameters' first mean, (parameters, series). The path starts as white noise.
        days: the length of the path.
        sd: the parameters' first sd. Where it is 0, a parameter is fixed.

    Raises:
        TypeError: if `loc` is not a tensor of floats, or `days` is not a whole number.
        ValueError: if `loc` is not a finite matrix, `sd` is negative, or `days` is below 1.
    """

    start: Tensor

    def __init__(self, loc: Tensor, days: int, *, sd: Tensor | float = 0.1) -> None:
        super().__init__()
        loc, sd = checked_start(loc, sd)
        if loc.dim() != 2:
            raise ValueError(f"loc must be (parameters, series), not {tuple(loc.shape)}")
        self.register_buffer("start", loc)
        free = sd > 0
        positive_sd = sd.where(free, 1)
        self.outer = BlockGaussian(loc, positive_sd, free, gain=(10 * positive_sd).clamp(max=1))
        days = whole_number("days", days, 1)
        parameters, series = loc.shape
        self.weights = nn.Parameter(
            loc.new_zeros(days, len(_Bands._fields), 1 + parameters, series)
        )

    @property
    def noise_shape(self) -> tuple[int, int]:
        """The shape of a draw's noise: (parameters + days, series)."""
        parameters, series = self.start.shape
        return parameters + len(self.weights), series

    @property
    def parameter_count(self) -> int:
        """How many numbers shape the distribution."""
        free = self.outer.free.sum(0).long()
        of_parameters = free * (free + 3) // 2
        band_entries = len(_Bands._fields) * len(self.weights) - 1  # none is below the last day
        return int((of_parameters + (1 + free) * band_entries).sum())

    def forward(self, noise: Tensor | None = None) -> ConditionalDraw:
        """Draw the parameters and a path of each series.

        Args:
            noise: standard normal, of `noise_shape`. By default torch draws it.

        Returns:
            The parameters, the path, and each series' log density there.

        Raises:
            ValueError: if `noise` has another shape.
        """
        if noise is None:
            noise = self.weights.new_empty(self.noise_shape).normal_()
        if noise.shape != self.noise_shape:
            raise ValueError(f"noise must have shape {self.noise_shape}, not {tuple(noise.shape)}")
        parameter_noise, path_noise = noise.tensor_split([len(self.start)])
        mean, gap = self._mean_and_gap(parameter_noise)
        path, log_prob = draw_banded(self.weights, gap, path_noise)
        return ConditionalDraw(mean - gap, path, log_prob + self._outer_log_prob(parameter_noise))

    def log_prob(self, parameters: Tensor, path: Tensor) -> Tensor:
        """Evaluate the log density.

        Args:
            parameters: (..., parameters, series).
            path: (..., days, series).

        Returns:
            (..., series): the log density of each series' free parameters and path.
        """
        gap = self._gap(parameters)
        of_path = banded_log_density(self.weights, gap, path)
        return of_path + self._outer_log_prob(self.outer.noise_of(-gap))

    def _gap(self, parameters: Tensor) -> Tensor:
        return (self.outer.mean - parameters) * self.outer.free

    def _mean_and_gap(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the parameters' mean, and the gap of the draw that this noise gives."""
        mean = self.outer.mean.where(self.outer.free > 0, self.start)
        return mean, self.outer.deviation(noise) * -self.outer.free

    def _outer_log_prob(self, noise: Tensor) -> Tensor:
        terms = self.outer.log_sd + (noise.square() + math.log(2 * math.pi)) / 2
        return -(terms * self.outer.free).sum(-2)


class ConditionalPaths(ConditionalGaussian):
    """A `ConditionalGaussian`, with what a structured family needs beyond the public methods."""

    def start_as_ar1(self, precision: Tensor, phi: Tensor) -> None:
        """Make C the Cholesky factor of a long tridiagonal matrix, with -phi off its diagonal.

        `precision`, (series), is that diagonal. On the last day it is smaller by phi².
        """
        diagonal = ((precision + (precision**2 - 4 * phi**2).sqrt()) / 2).sqrt()
        intercepts = self._intercepts()
        intercepts.log_diagonal[:] = diagonal.log()
        intercepts.log_diagonal[-1] = (diagonal**2 - phi**2).log() / 2
        intercepts.below[:] = -phi / diagonal

    def draw_parameters(self, noise: Tensor) -> Tensor:
        """Map standard normal noise, (..., parameters, series), to the parameters alone."""
        mean, gap = self._mean_and_gap(noise)
        return mean - gap

    def path_moments(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Return the path's mean and variance, each (days, series), given the parameters."""
        centre, pull, log_diagonal, below = bands(self.weights, self._gap(parameters))
        inverse = (-log_diagonal).exp()
        mean = centre + recur(pull * inverse, -below * inverse, backward=True)
        return mean, recur(inverse.square(), (below * inverse).square(), backward=True)

    def draw_last_days(self, parameters: Tensor, noise: Tensor) -> Tensor:
        """Draw the path's end for a batch of parameters. `noise` is (draws, a few days, series)."""
        days = noise.shape[1]
        centre, pull, log_diagonal, below = bands(self.weights[-days:], self._gap(parameters))
        deviation = torch.zeros_like(noise)
        next_day = torch.zeros_like(noise[:, 0])
        for day in reversed(range(days)):
            scaled = pull[:, day] + noise[:, day] - below[:, day] * next_day
            deviation[:, day] = scaled / log_diagonal[:, day].exp()
            next_day = deviation[:, day]
        return centre + deviation

    def extend_after(self, last: int) -> Tensor:
        """Start the days after `last` at its mean, and return a view of the mean's parameters.

        The last day of a path has a form of its own, which moves to the new end. The days between
        take the form of the day before `last`.
        """
        weights = self.weights.data
        mean = self._intercepts().mean
        last_mean = mean[last].clone()
        end = weights[last].clone()
        weights[last:-1] = weights[last - 1].clone()
        weights[-1] = end
        mean[last:] = last_mean
        return mean

    def _intercepts(self) -> _Bands:
        """Return views, each (days, series), of the bands at a gap of 0."""
        return _Bands(*self.weights.data[:, :, 0].unbind(1))
