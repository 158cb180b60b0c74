"""The random numbers of a simulation. They come from a generator, or are chosen for it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchfsv.ops.internal import counter_normal


class ChosenNoise(ABC):
    """Stands in for a generator, so that a sampler can steer a simulation."""

    @abstractmethod
    def normal(self, shape: Sequence[int]) -> Tensor:
        """Return the next standard normals, in float64."""

    @abstractmethod
    def gamma(self, concentration: Tensor) -> Tensor:
        """Return the next gamma variables, with rate 1."""


Noise = Generator | ChosenNoise


def standard_normal(like: Tensor, generator: Noise) -> Tensor:
    """Draw noise with the shape, dtype and device of `like`. It takes one key from `generator`."""
    if isinstance(generator, ChosenNoise):
        return generator.normal(like.shape)
    key = int(torch.randint(2**63 - 1, (), generator=generator, device="cpu"))
    return counter_normal(like, like.numel(), key).view(like.shape)


def standard_gamma(concentration: Tensor, generator: Noise) -> Tensor:
    """Draw a gamma variable with rate 1 for each `concentration`."""
    if isinstance(generator, ChosenNoise):
        return generator.gamma(concentration)
    return torch._standard_gamma(concentration, generator)


def standard_uniform(
    shape: Sequence[int], generator: Noise, dtype: torch.dtype | None = None
) -> Tensor:
    """Draw values between 0 and 1."""
    if isinstance(generator, ChosenNoise):
        return torch.special.ndtr(generator.normal(shape))
    return torch.rand(tuple(shape), generator=generator, dtype=dtype, device="cpu")


def uniform_integers(low: int, high: int, shape: Sequence[int], generator: Noise) -> Tensor:
    """Draw integers from `low` to `high - 1`."""
    if isinstance(generator, ChosenNoise):
        drawn = low + (high - low) * standard_uniform(shape, generator)
        return drawn.long().clamp(max=high - 1)
    return torch.randint(low, high, tuple(shape), generator=generator, device="cpu")


def gamma_of_normal(concentration: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """Turn standard normals into nearly gamma variables, with log weights that make them exact.

    With d = concentration - 1/3, a variable is d (1 + z / sqrt(9 d))³ (Marsaglia and Tsang, 2000).
    Its weight is the density of z under the gamma law, over the normal density.
    """
    d = concentration - 1 / 3
    cube = (1 + z / (9 * d).sqrt()).clamp(min=1e-6) ** 3
    log_constant = (concentration - 0.5) * d.log() - concentration.lgamma()
    log_density = log_constant + d * (cube.log() - cube)
    return d * cube, log_density + (z.square() + math.log(2 * math.pi)) / 2
