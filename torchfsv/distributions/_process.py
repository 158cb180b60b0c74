"""The one SV process, batched over a last axis: a series, a factor or a residual."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfsv.distributions._skew_t import skew_t_scaling
from torchfsv.ops.internal import counter_normal


def standard_normal(like: Tensor, generator: Generator) -> Tensor:
    key = int(torch.randint(2**63 - 1, (), generator=generator))
    return counter_normal(like, like.numel(), key).view(like.shape)


class ConditionalReturn(NamedTuple):
    """A day's z is Gaussian, given its mixing variable and the next day's log-variance."""

    mean: Tensor
    variance: Tensor
    next_h: Tensor

    def draw(self, generator: Generator) -> Tensor:
        return self.mean + self.variance.sqrt() * standard_normal(self.variance, generator)


@dataclass(frozen=True)
class Process:
    """z_t = exp(h_t / 2) e_t, where h is an AR(1) and e has unit variance. Shapes are equal."""

    mu: Tensor
    phi: Tensor
    sigma: Tensor
    nu: Tensor | None = None
    rho: Tensor | None = None
    skew: Tensor | None = None

    def start(self, generator: Generator, initial_variance: float | None = None) -> Tensor:
        """A draw of the first day's h: stationary, or with that variance on the day before."""
        if initial_variance is None:
            variance = self.sigma**2 / (1 - self.phi**2)
        else:
            variance = self.phi**2 * initial_variance + self.sigma**2
        return self.mu + variance.sqrt() * standard_normal(self.mu, generator)

    def advance(self, h: Tensor, eta: Tensor) -> Tensor:
        return self.mu + self.phi * (h - self.mu) + self.sigma * eta

    def day(self, h: Tensor, generator: Generator) -> ConditionalReturn:
        """Draws what follows from a day's log-variance h."""
        variance, eta = h.exp(), standard_normal(h, generator)
        mean = h.new_zeros(()).expand_as(h)
        if self.nu is not None:
            omega = torch._standard_gamma((self.nu / 2).expand_as(h), generator) / (self.nu / 2 - 1)
            mean, variance = self.given_mixing(h, omega)
        if self.rho is not None:
            mean, variance = mean + variance.sqrt() * self.rho * eta, variance * (1 - self.rho**2)
        return ConditionalReturn(mean, variance, self.advance(h, eta))

    def given_mixing(self, h: Tensor, omega: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of z given h and the mixing variable, E W / W."""
        if self.nu is None or self.skew is None:
            return h.new_zeros(()).expand_as(h), h.exp() / omega
        s, b = skew_t_scaling(self.nu, self.skew)
        return (h / 2).exp() * s * b * (1 / omega - 1), h.exp() * s**2 / omega

    def expected_variance(self, h: Tensor, steps: int, sd: Tensor | float = 0) -> Tensor:
        """Of z, `steps` days after a day whose log-variance is N(h, sd²), and z unknown."""
        decay = self.phi**steps
        total = ((1 - decay**2) / (1 - self.phi**2)).where(self.phi.abs() != 1, steps)
        return (
            self.mu + decay * (h - self.mu) + (self.sigma**2 * total + (decay * sd) ** 2) / 2
        ).exp()
