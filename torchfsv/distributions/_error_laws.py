"""The laws of e_t in z_t = exp(h_t / 2) e_t. Each has mean 0 and variance 1.

A class is a law, and an instance is that law with values for its parameters. Every law is a normal
mixture: given a mixing variable omega with mean nu / (nu - 2), z is Gaussian.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Exponential, Normal

from torchfsv.distributions._domain import REAL, Domain
from torchfsv.distributions._noise import Noise, standard_gamma
from torchfsv.distributions._skew_t import skew_t_scaling


class ErrorLaw(ABC):
    """What a model needs to know of its errors. An engine maps each law to a kernel of its own."""

    name: ClassVar[str]
    """The value of `SV(tails=...)` that chooses the law."""
    parameters: ClassVar[tuple[str, ...]] = ()
    """The law's parameters, which are the constructor's arguments."""

    @classmethod
    def default_priors(cls) -> dict[str, Distribution]:
        """Return a float64 prior for each parameter."""
        return {}

    @classmethod
    def domains(cls, fixed: Mapping[str, Tensor]) -> dict[str, Domain]:
        """Return each parameter's domain, which may depend on the values that are `fixed`."""
        return {}

    def check(self, prefix: str) -> None:
        """Raise a `ValueError` if the values conflict. It names them with `prefix` in front."""
        return

    @abstractmethod
    def draw_moments(self, h: Tensor, generator: Noise) -> tuple[Tensor, Tensor]:
        """Draw any mixing variable, and return the mean and variance of z given it and h."""


@dataclass(frozen=True)
class NormalErrors(ErrorLaw):
    """e is standard normal."""

    name = "normal"

    def draw_moments(self, h: Tensor, generator: Noise) -> tuple[Tensor, Tensor]:
        return _zeros_like(h), h.exp()


@dataclass(frozen=True)
class StudentErrors(ErrorLaw):
    """e = epsilon / sqrt(omega), with omega ~ Gamma(nu / 2, rate nu / 2 - 1): a scaled t."""

    name = "t"
    parameters: ClassVar[tuple[str, ...]] = ("nu",)

    nu: Tensor

    @classmethod
    def default_priors(cls) -> dict[str, Distribution]:
        return {"nu": Exponential(_float64(0.1))}

    @classmethod
    def domains(cls, fixed: Mapping[str, Tensor]) -> dict[str, Domain]:
        return {"nu": Domain(lower=2)}

    @property
    def mixing_shape(self) -> Tensor:
        return self.nu / 2

    @property
    def mixing_rate(self) -> Tensor:
        return self.nu / 2 - 1

    def draw_moments(self, h: Tensor, generator: Noise) -> tuple[Tensor, Tensor]:
        unit_rate = standard_gamma(self.mixing_shape.expand_as(h), generator)
        return self.given_mixing(h, unit_rate / self.mixing_rate)

    def given_mixing(self, h: Tensor, omega: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of z given h and omega: 0 and exp(h) / omega."""
        return _zeros_like(h), h.exp() / omega


@dataclass(frozen=True)
class SkewTErrors(StudentErrors):
    """e = s (b (1 / omega - 1) + epsilon / sqrt(omega)), which is a `SkewT`.

    s and b follow from nu and skew, by `skew_t_scaling`. The other laws are special cases, so the
    kernels' table of parameters can always be read as this one.
    """

    name = "skew-t"
    parameters: ClassVar[tuple[str, ...]] = ("nu", "skew")

    skew: Tensor

    @classmethod
    def default_priors(cls) -> dict[str, Distribution]:
        return super().default_priors() | {"skew": Normal(_float64(0), _float64(1))}

    @classmethod
    def domains(cls, fixed: Mapping[str, Tensor]) -> dict[str, Domain]:
        if "skew" in fixed and not fixed["skew"].any():
            return super().domains(fixed) | {"skew": REAL}
        reason = "With skew, the variance is finite only above 4"
        return {"nu": Domain(lower=4, reason=reason), "skew": REAL}

    def check(self, prefix: str) -> None:
        if ((self.skew != 0) & (self.nu <= 4)).any():
            raise ValueError(f"{prefix}nu must be above 4 where {prefix}skew is not 0")

    def given_mixing(self, h: Tensor, omega: Tensor) -> tuple[Tensor, Tensor]:
        """Return z's mean, exp(h / 2) s b (1 / omega - 1), and variance, exp(h) s² / omega."""
        s, b = skew_t_scaling(self.nu, self.skew)
        mean = (h / 2).exp() * s * b * (1 / omega - 1)
        return mean, h.exp() * s**2 / omega


ERROR_LAWS: dict[str, type[ErrorLaw]] = {
    law.name: law for law in (NormalErrors, StudentErrors, SkewTErrors)
}


def _float64(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def _zeros_like(h: Tensor) -> Tensor:
    return h.new_zeros(()).expand_as(h)
