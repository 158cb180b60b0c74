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


class _Margins(NamedTuple):
    """A copula's distribution on the scale of its values."""

    median: Tensor
    log_sd: Tensor
    """The log of D, for small steps from the median."""
    skew: Tensor
    """The power of the transformation, less 1."""
    columns: Tensor
    """D⁻¹ B"""


class YeoJohnsonCopula(nn.Module):
    """Vectors whose entries, each under its own Yeo-Johnson transformation, are N(mu, BB' + D²).

    B has `rank` columns and zeros above its diagonal, and D is diagonal. This is section 3.3 of
    Gunawan, Kohn and Nott (2021). Calling it gives a reparameterised draw.

    Args:
        loc: the first median, (..., size). Leading axes hold independent vectors.
        rank: may be 0.
        sd: the first sd, which also scales the steps of the median. Where it is 0, an entry is
            fixed at `loc`.

    Raises:
        TypeError: if `loc` is not a tensor of floats, or `rank` is not a whole number.
        ValueError: if `loc` or `sd` is not finite, or `sd` or `rank` is negative.
    """

    start: Tensor
    sd: Tensor
    free: Tensor
    below: Tensor

    def __init__(self, loc: Tensor, rank: int = 4, *, sd: Tensor | float = 0.1) -> None:
        super().__init__()
        loc, sd = checked_start(loc, sd)
        free = sd > 0
        columns = torch.arange(whole_number("rank", rank, 0), device=loc.device)
        below = free[..., None] & (free.cumsum(-1)[..., None] > columns)
        self.register_buffer("start", loc)
        self.register_buffer("sd", sd)
        self.register_buffer("free", free.to(loc), persistent=False)
        self.register_buffer("below", below.to(loc), persistent=False)
        # mu, B and D are held on the scale of the value, so that a change of skew moves none of it.
        self.shift = nn.Parameter(torch.zeros_like(loc))
        self.log_sd = nn.Parameter(torch.zeros_like(loc))
        self.skew = nn.Parameter(torch.zeros_like(loc))
        self.columns = nn.Parameter(torch.zeros_like(self.below))

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """The shape of a draw's noise: (..., size + rank)."""
        *vectors, size, rank = self.columns.shape
        return *vectors, size + rank

    @property
    def parameter_count(self) -> int:
        """How many numbers shape the distribution."""
        return 3 * int(self.free.count_nonzero()) + int(self.below.count_nonzero())

    def forward(self, noise: Tensor | None = None) -> CopulaDraw:
        """Draw the vectors.

        Args:
            noise: standard normal, of `noise_shape` after any axes of a batch. By default torch
                draws it.

        Returns:
            The values, and each vector's log density there.

        Raises:
            ValueError: if the shape of `noise` does not end in `noise_shape`.
        """
        if noise is None:
            noise = self.start.new_empty(self.noise_shape).normal_()
        if noise.shape[-self.start.dim() :] != self.noise_shape:
            raise ValueError(f"noise must end in {self.noise_shape}, not {tuple(noise.shape)}")
        own_noise, shared_noise = noise.tensor_split([self.start.shape[-1]], -1)
        median, log_sd, skew, columns = self._margins()
        u = own_noise * self.free + (columns * shared_noise[..., None, :]).sum(-1)
        flat = copula_margins(
            median.flatten(), log_sd.flatten(), skew.flatten(), u.reshape(-1, median.numel())
        )
        value, log_slope = (result.view_as(u) for result in flat)
        # At a draw, the quadratic form has a constant mean, and so needs no gradient.
        density, volume_slope = self._log_density(u.detach(), log_slope, columns.detach())
        volume = (columns * volume_slope.mT).sum((-2, -1))
        value = value.where(self.free > 0, self.start)
        return CopulaDraw(value, density - (volume - volume.detach()))

    def log_prob(self, value: Tensor) -> Tensor:
        """Evaluate the log density.

        Args:
            value: shaped as `loc`, after any axes of a batch.

        Returns:
            The log density of the free entries of each vector.
        """
        skew, centre, log_sd, columns = self._gaussian()
        transformed, log_slope = yeo_johnson(value, skew)
        u = (transformed - centre) / log_sd.exp() * self.free
        density, _ = self._log_density(u, log_slope - log_sd, columns)
        return density

    def _margins(self) -> _Margins:
        return _Margins(
            median=self.start.addcmul(self.sd, self.shift, value=GAIN),
            log_sd=self.log_sd + self.sd.where(self.free > 0, 1).log(),
            skew=self.skew.tanh(),
            columns=self.columns * self.below,
        )

    def _gaussian(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the transformation's power less 1, and the mu, log D and D⁻¹ B of its result."""
        median, log_sd, skew, columns = self._margins()
        centre, log_slope = yeo_johnson(median, skew)
        return skew, centre, log_sd + log_slope, columns

    def _log_density(self, u: Tensor, log_slope: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return log N(u; 0, I + W W') + sum(log_slope), where W is `columns`.

        Also returns (I + W'W)⁻¹ W', which is the slope in W' of half the log determinant.
        """
        density = ((log_slope - (u.square() + math.log(2 * math.pi)) / 2) * self.free).sum(-1)
        rank = columns.shape[-1]
        if not rank:
            return density, columns.mT
        identity = torch.eye(rank, dtype=u.dtype, device=u.device)
        lower = torch.linalg.cholesky_ex(identity + columns.mT @ columns).L
        solved = torch.cholesky_solve(columns.mT, lower)
        # Woodbury's identity takes this from u'u.
        rows = u[..., None, :]
        explained = ((solved * rows).sum(-1) * (columns.mT * rows).sum(-1)).sum(-1)
        return density + (explained / 2 - lower.diagonal(0, -2, -1).log().sum(-1)), solved
