"""Gaussians with learned means and structured covariances.

Each is an affine map of standard normal noise, whose leading axes are a batch. The entropy of the
free entries is the log volume plus `constant`.
"""

import math

import torch
from torch import Tensor, nn

from torchfsv.ops.internal import GaussianBlock, draw_low_rank

UNIT_ENTROPY = (math.log(2 * math.pi) + 1) / 2
"""The entropy of a standard normal."""
GAIN = 10.0
"""How many sds a unit step moves a mean."""


def checked_start(loc: Tensor, sd: Tensor | float) -> tuple[Tensor, Tensor]:
    """Check a user's first mean and sd, and return copies of one shape."""
    if not isinstance(loc, Tensor) or not loc.is_floating_point() or not loc.dim():
        raise TypeError("loc must be a tensor of floats, with at least one axis")
    sd = torch.as_tensor(sd, dtype=loc.dtype, device=loc.device).expand_as(loc)
    if not (loc.isfinite() & sd.isfinite() & (sd >= 0)).all():
        raise ValueError("loc and sd must be finite, and sd cannot be negative")
    return loc.detach().contiguous().clone(), sd.detach().contiguous().clone()


class BlockGaussian(nn.Module):
    """Independent columns of a (rows, columns) matrix, each with a full covariance."""

    free: Tensor
    below: Tensor
    gain: Tensor

    def __init__(self, start: Tensor, sd: Tensor, free: Tensor, gain: Tensor) -> None:
        """A unit step of the parameters moves the mean by `gain`."""
        super().__init__()
        rows, columns = start.shape
        free = free.contiguous()  # or each launch would copy it
        self.register_buffer("gain", gain)
        self.loc = nn.Parameter(start / gain)
        self.log_sd = nn.Parameter(sd.log())
        self.coupling = nn.Parameter(start.new_zeros(rows, rows, columns))
        below = start.new_ones(rows, rows).tril(-1)[..., None] * (free[:, None] & free)
        self.register_buffer("free", free.to(start.dtype), persistent=False)
        self.register_buffer("below", below * (sd[:, None] / sd).clamp(max=1), persistent=False)
        self.constant = int(free.sum()) * UNIT_ENTROPY

    @property
    def mean(self) -> Tensor:
        return self.gain * self.loc

    @property
    def parameter_count(self) -> int:
        return 2 * int(self.free.count_nonzero()) + int(self.below.count_nonzero())

    @property
    def block(self) -> GaussianBlock:
        return GaussianBlock(self.loc, self.log_sd, self.coupling, self.gain, self.below, self.free)

    def deviation(self, noise: Tensor) -> Tensor:
        """Return a draw less the mean."""
        return self.block.deviation(noise)

    def noise_of(self, deviation: Tensor) -> Tensor:
        """Return the noise that gives this `deviation`."""
        lower = (self.coupling * self.below).permute(2, 0, 1)
        scaled = torch.linalg.solve_triangular(
            lower, deviation.mT[..., None], upper=False, unitriangular=True
        )
        return scaled[..., 0].mT / self.log_sd.exp()


class LowRankGaussian(nn.Module):
    """Independent columns of a matrix, each with a covariance that is low rank plus diagonal.

    Independent entries are stretched, by a full covariance, within the span of `basis`. For
    loadings and means that is the span of the loadings, since an error in the factors moves every
    asset along it. Learning the span too costs more in gradient noise than it gains.

    `sd` guesses each entry's posterior sd, and is 0 where the entry is fixed at its start. `basis`,
    (rows, rank), guesses the size of the common errors. The parameters are in those units, so one
    learning rate suits every asset.
    """

    start: Tensor
    sd: Tensor
    free: Tensor
    axes: Tensor
    stretch: Tensor

    def __init__(self, start: Tensor, sd: Tensor, basis: Tensor, data_sd: Tensor) -> None:
        """`data_sd`, (rows), is what `sd` would be without the prior, which damps common errors."""
        super().__init__()
        free = sd > 0
        whitened = (sd / data_sd[:, None] ** 2).T[..., None] * basis
        axes, lengths, _ = torch.linalg.svd(whitened, full_matrices=False)
        used = lengths.T > 1e-3
        stretch = (1 + lengths.T.square()).sqrt().where(used, 1)
        buffers = {
            "start": start,
            "sd": sd,
            "free": free,
            "axes": axes.permute(2, 1, 0) * used[:, None],  # (rank, rows, columns), orthonormal
            "stretch": stretch,
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.to(start.dtype).contiguous())
        self.shift = nn.Parameter(torch.zeros_like(self.start))
        self.log_sd = nn.Parameter(torch.zeros_like(self.start))
        zeros = torch.zeros_like(self.stretch)
        self.common = BlockGaussian(zeros, sd=zeros + 1, free=used, gain=zeros + GAIN)
        self.constant = float((sd[free].log() + UNIT_ENTROPY).sum() + stretch.log().sum())
        self.parameter_count = 2 * int(free.sum()) + self.common.parameter_count

    def forward(self, noise: Tensor) -> tuple[Tensor, ...]:
        """Map noise, (draws, rows, columns), to draws and their log volumes, (draws, columns)."""
        constants = (self.start, self.sd, self.axes, self.stretch)
        return draw_low_rank((self.shift, self.log_sd), self.common.block, constants, noise, GAIN)
