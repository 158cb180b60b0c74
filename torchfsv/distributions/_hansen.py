"""Hansen's (1994) skew t: two halves of a t with different scales, at mean 0 and variance 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.distributions._error_laws import StudentErrors
from torchfsv.distributions._noise import Noise, standard_gamma, standard_normal, standard_uniform
from torchfsv.ops.internal import hansen_log_density, hansen_shape

# The quadrature's nodes are sinh(x), for evenly spaced x up to this size.
_REACH = 8.0
_NODES = 801


class HansenSkewT(NamedTuple):
    """The law at `nu` above 2, and `skew` between -1 and 1. A negative skew widens the left."""

    nu: Tensor
    skew: Tensor

    def draw(self, shape: tuple[int, ...], generator: Noise) -> Tensor:
        """Draw that many values. The right half has the probability (1 + skew) / 2."""
        mixing = draw_mixing(self.nu.expand(shape), generator)
        size = (standard_normal(mixing, generator) * mixing.sqrt()).abs()
        is_right = standard_uniform(shape, generator, size.dtype) < (1 + self.skew) / 2
        offset, stretch, _ = hansen_shape(self.nu, self.skew)
        return (size * torch.where(is_right, self.skew + 1, self.skew - 1) - offset) / stretch

    def quadrature(self) -> tuple[Tensor, Tensor]:
        """Return nodes, and weights that sum to 1, for the mean of a bounded function."""
        x = torch.linspace(-_REACH, _REACH, _NODES, dtype=self.nu.dtype, device=self.nu.device)
        weights = hansen_log_density(x.sinh(), self.nu, self.skew).exp() * x.cosh()
        return x.sinh(), weights / weights.sum()


def draw_mixing(nu: Tensor, generator: Noise) -> Tensor:
    """Draw W = (nu - 2) / chi²(nu), so that sqrt(W) times a normal is a t with unit variance."""
    law = StudentErrors(nu)
    return law.mixing_rate / standard_gamma(law.mixing_shape, generator)
