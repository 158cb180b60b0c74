"""The one SV process, batched over a last axis: a series, a factor or a residual."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchfsv.ops._normal import normal


def standard_normal(like: Tensor, generator: Generator) -> Tensor:
    key = int(torch.randint(2**63 - 1, (), generator=generator))
    return normal(like, like.numel(), key).view(like.shape)


@dataclass(frozen=True)
class Process:
    """z_t = exp(h_t / 2) e_t, where h is an AR(1) and e has unit variance. Shapes are equal."""

    mu: Tensor
    phi: Tensor
    sigma: Tensor
    nu: Tensor | None = None

    def start(self, generator: Generator) -> Tensor:
        """A draw of h from its stationary distribution."""
        sd = self.sigma / (1 - self.phi**2).sqrt()
        return self.mu + sd * standard_normal(self.mu, generator)

    def advance(self, h: Tensor, generator: Generator) -> Tensor:
        """A draw of the next day's h."""
        return self.mu + self.phi * (h - self.mu) + self.sigma * standard_normal(h, generator)

    def variance(self, h: Tensor, generator: Generator) -> Tensor:
        """A draw of the variance given which z is Gaussian. Its mean is exp(h)."""
        if self.nu is None:
            return h.exp()
        gamma = torch._standard_gamma((self.nu / 2).expand_as(h), generator)
        return h.exp() * (self.nu - 2) / (2 * gamma)

    def expected_variance(self, h: Tensor, steps: int) -> Tensor:
        """The variance of z, `steps` days after a day with log-variance h."""
        decay = self.phi**steps
        spread = self.sigma**2 * (1 - decay**2) / (1 - self.phi**2)
        return (self.mu + decay * (h - self.mu) + spread / 2).exp()
