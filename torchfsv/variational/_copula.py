"""The Yeo-Johnson copula with a factor covariance (Smith, Loaiza-Maya and Nott, 2020)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfsv._utils import whole_number
from torchfsv.ops.internal import copula_margins, yeo_johnson
from torchfsv.variational._gaussians import GAIN, checked_start


class CopulaDraw(NamedTuple):
    """The result of calling a `YeoJohnsonCopula`."""

    value: Tensor
    log_prob: Tensor
    """One for each vector. Its gradient is unbiased for that of the expected log density."""


class YeoJohnsonCopula(nn.Module):
    """Vectors whose entries, each under its own Yeo-Johnson transformation, are N(mu, BB' + D²).

    B has `rank` columns and zeros above its diagonal, and D is diagonal. This is section 3.3 of
    Gunawan, Kohn and Nott (2021). Calling it gives a reparameterised draw.

    Args:
        loc: the first median, (..., size). Leading axes hold independent vectors.
        rank: may be 0.
        sd: the first sd, which also scales the steps of the median. Where it is 0, an entry is
            fixed at `loc`.
    """

    start: Tensor
    sd: Tensor
    free: Tensor
    below: Tensor

    def __init__(self, loc: Tensor, rank: int = 4, *, sd: Tensor | float = 0.1) -> None:
        super().__init__()
        loc, sd = checked_start(loc, sd)
        free, columns = sd > 0, torch.arange(whole_number("rank", rank, 0), device=loc.device)
        below = free[..., None] & (free.cumsum(-1)[..., None] > columns)
        self.register_buffer("start", loc)
        self.register_buffer("sd", sd)
        self.register_buffer("free", free.to(loc), persistent=False)
        self.register_buffer("below", below.to(loc), persistent=False)
        # mu, B and D are held on the scale of the value, so that a change of skew moves none of it.
        self.shift, self.log_sd, self.skew = (nn.Parameter(torch.zeros_like(loc)) for _ in range(3))
        self.columns = nn.Parameter(torch.zeros_like(self.below))

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """(..., size + rank)"""
        return *self.start.shape[:-1], sum(self.columns.shape[-2:])

    @property
    def parameter_count(self) -> int:
        """How many numbers shape the distribution."""
        return 3 * int(self.free.count_nonzero()) + int(self.below.count_nonzero())

    def forward(self, noise: Tensor | None = None) -> CopulaDraw:
        """`noise` is standard normal, of `noise_shape` after any axes of a batch. By default torch
        draws it."""
        noise = self.start.new_empty(self.noise_shape).normal_() if noise is None else noise
        if noise.shape[-self.start.dim() :] != self.noise_shape:
            raise ValueError(f"noise must end in {self.noise_shape}, not {tuple(noise.shape)}")
        own, common = noise.tensor_split([self.start.shape[-1]], -1)
        median, log_sd, skew, columns = self._parts()
        u = own * self.free + (columns * common[..., None, :]).sum(-1)
        flat = median.flatten(), log_sd.flatten(), skew.flatten(), u.reshape(-1, median.numel())
        value, log_slope = (x.view_as(u) for x in copula_margins(*flat))
        # At a draw, the quadratic form has a constant mean, and so needs no gradient.
        density, slope = self._log_density(u.detach(), log_slope, columns.detach())
        volume = (columns * slope.mT).sum((-2, -1))
        return CopulaDraw(
            value.where(self.free > 0, self.start), density - (volume - volume.detach())
        )

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of the free entries of each vector."""
        skew, centre, log_sd, columns = self._gaussian()
        xi, log_slope = yeo_johnson(value, skew)
        u = (xi - centre) / log_sd.exp() * self.free
        return self._log_density(u, log_slope - log_sd, columns)[0]

    def _parts(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The median, the log sd around it, gamma - 1 and D⁻¹ B."""
        median = self.start.addcmul(self.sd, self.shift, value=GAIN)
        log_sd = self.log_sd + self.sd.where(self.free > 0, 1).log()
        return median, log_sd, self.skew.tanh(), self.columns * self.below

    def _gaussian(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """gamma - 1, mu, log D and D⁻¹ B."""
        median, log_sd, skew, columns = self._parts()
        centre, log_slope = yeo_johnson(median, skew)
        return skew, centre, log_sd + log_slope, columns

    def _log_density(self, u: Tensor, log_slope: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """u is N(0, I + columns columns'). Also half its log determinant's slope in columns'."""
        density = ((log_slope - (u.square() + math.log(2 * math.pi)) / 2) * self.free).sum(-1)
        if not (rank := columns.shape[-1]):
            return density, columns.mT
        identity = torch.eye(rank, dtype=u.dtype, device=u.device)
        lower = torch.linalg.cholesky_ex(identity + columns.mT @ columns).L
        solved, rows = torch.cholesky_solve(columns.mT, lower), u[..., None, :]
        along = ((solved * rows).sum(-1) * (columns.mT * rows).sum(-1)).sum(-1)
        return density + (along / 2 - lower.diagonal(0, -2, -1).log().sum(-1)), solved
