"""The mean-field family's blocks, with the interfaces of the other families'."""

import math

import torch
from torch import Tensor, nn

from torchfsv.variational._conditional import ConditionalDraw
from torchfsv.variational._copula import CopulaDraw
from torchfsv.variational._gaussians import GAIN


class DiagonalGaussian(nn.Module):
    """Independent entries of a matrix. Those whose `sd` is 0 are fixed."""

    start: Tensor
    sd: Tensor

    def __init__(self, loc: Tensor, sd: Tensor, gain: float = GAIN) -> None:
        """A unit step moves the mean by `gain` sds."""
        super().__init__()
        self.register_buffer("start", loc.contiguous())
        self.register_buffer("sd", sd.contiguous())
        self.shift, self.log_sd = (nn.Parameter(torch.zeros_like(self.start)) for _ in range(2))
        self.gain, self.noise_shape = gain, tuple(loc.shape)
        self.parameter_count = 2 * int(sd.count_nonzero())

    def forward(self, noise: Tensor) -> CopulaDraw:
        """`log_prob` sums over the rows."""
        with torch.no_grad():
            free = self.sd > 0
            rest = (noise.square() + math.log(2 * math.pi)) / 2 + self.sd.log()
        return CopulaDraw(self.value(noise), -(self.log_sd + rest).where(free, 0).sum(-2))

    def value(self, noise: Tensor, rows: slice = slice(None)) -> Tensor:
        standard = (self.log_sd[rows].exp() * noise).add(self.shift[rows], alpha=self.gain)
        return self.start[rows].addcmul(self.sd[rows], standard)


class DiagonalPaths(nn.Module):
    """As `ConditionalGaussian`, with no dependence at all."""

    def __init__(self, loc: Tensor, sd: Tensor, path_sd: Tensor) -> None:
        super().__init__()
        self.outer = DiagonalGaussian(loc, sd)
        self.path = DiagonalGaussian(torch.zeros_like(path_sd), path_sd, 2)
        self.noise_shape = len(loc) + len(path_sd), loc.shape[1]
        self.parameter_count = self.outer.parameter_count + self.path.parameter_count

    def forward(self, noise: Tensor) -> ConditionalDraw:
        first, rest = noise.tensor_split([len(self.outer.start)])
        outer, path = self.outer(first), self.path(rest)
        return ConditionalDraw(outer.value, path.value, outer.log_prob + path.log_prob)

    def _outer(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        return self.outer.value(noise), torch.zeros_like(noise)

    def _moments(self, _: Tensor) -> tuple[Tensor, Tensor]:
        path = self.path
        return path.value(path.sd.new_zeros(())), (path.sd * path.log_sd.exp()).square()

    def _end(self, _: Tensor, noise: Tensor) -> Tensor:
        return self.path.value(noise, slice(-noise.shape[1], None))
