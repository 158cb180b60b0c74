"""The mean-field family's blocks, with the interfaces of the other families'."""

import math

import torch
from torch import Tensor, nn

from torchfsv.variational._conditional import ConditionalDraw
from torchfsv.variational._copula import CopulaDraw
from torchfsv.variational._gaussians import GAIN

# How many sds a unit step moves the mean of a path.
_PATH_GAIN = 2


class DiagonalGaussian(nn.Module):
    """Independent entries of a matrix. Those whose `sd` is 0 are fixed."""

    start: Tensor
    sd: Tensor

    def __init__(self, loc: Tensor, sd: Tensor, gain: float = GAIN) -> None:
        """A unit step moves the mean by `gain` sds."""
        super().__init__()
        self.register_buffer("start", loc.contiguous())
        self.register_buffer("sd", sd.contiguous())
        self.shift = nn.Parameter(torch.zeros_like(self.start))
        self.log_sd = nn.Parameter(torch.zeros_like(self.start))
        self.gain = gain
        self.noise_shape = tuple(loc.shape)
        self.parameter_count = 2 * int(sd.count_nonzero())

    def forward(self, noise: Tensor) -> CopulaDraw:
        """Return a draw, whose `log_prob` is summed over the rows."""
        with torch.no_grad():
            free = self.sd > 0
            constant = (noise.square() + math.log(2 * math.pi)) / 2 + self.sd.log()
        return CopulaDraw(self.value(noise), -(self.log_sd + constant).where(free, 0).sum(-2))

    def value(self, noise: Tensor, rows: slice = slice(None)) -> Tensor:
        """Return start + sd (gain shift + exp(log_sd) noise), in these rows."""
        standard = (self.log_sd[rows].exp() * noise).add(self.shift[rows], alpha=self.gain)
        return self.start[rows].addcmul(self.sd[rows], standard)


class DiagonalPaths(nn.Module):
    """Independent parameters and days, with the methods of `ConditionalPaths`."""

    def __init__(self, loc: Tensor, sd: Tensor, path_sd: Tensor) -> None:
        super().__init__()
        self.outer = DiagonalGaussian(loc, sd)
        self.path = DiagonalGaussian(torch.zeros_like(path_sd), path_sd, _PATH_GAIN)
        self.parameter_count = self.outer.parameter_count + self.path.parameter_count

    def forward(self, noise: Tensor) -> ConditionalDraw:
        parameter_noise, path_noise = noise.tensor_split([len(self.outer.start)])
        parameters = self.outer(parameter_noise)
        path = self.path(path_noise)
        return ConditionalDraw(parameters.value, path.value, parameters.log_prob + path.log_prob)

    def draw_parameters(self, noise: Tensor) -> Tensor:
        return self.outer.value(noise)

    def path_moments(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        path = self.path
        mean = path.value(path.sd.new_zeros(()))
        return mean, (path.sd * path.log_sd.exp()).square()

    def draw_last_days(self, parameters: Tensor, noise: Tensor) -> Tensor:
        return self.path.value(noise, slice(-noise.shape[1], None))

    def extend_after(self, last: int) -> Tensor:
        for parameter in self.path.parameters():
            parameter.data[last + 1 :] = parameter.data[last]
        return self.path.shift.data
