"""The spike-and-slab prior."""

from dataclasses import dataclass
from numbers import Real

import torch
from torch import Generator, Tensor, nn
from torch.distributions import Beta, Distribution

from torchfsv.distributions import Prior, cast_distribution
from torchfsv.models._specs import describe


class SpikeSlab(nn.Module):
    """A prior for `rho` or `skew` under which each component's value may be exactly 0.

    Args:
        slab: the prior of a value that is not 0. By default, the parameter's usual prior.
        inclusion: the probability that a value is not 0: a number, or a `Beta` to learn it. The
            default is `Beta(2, 2)`. All series share it. Factors and residuals share it too, if
            they are given the same `Beta` for the same parameter.

    Raises:
        TypeError: if `slab` is not a distribution.
        ValueError: if `inclusion` is neither a `Beta` of one number nor a number between 0 and 1.
    """

    def __init__(
        self, slab: Distribution | None = None, inclusion: Beta | float | None = None
    ) -> None:
        super().__init__()
        if slab is not None and not isinstance(slab, Distribution):
            raise TypeError(f"slab must be a torch or Pyro distribution, not {slab!r}")
        self.slab = None if slab is None else cast_distribution(slab, None)
        self.inclusion = _checked_inclusion(inclusion)

    def extra_repr(self) -> str:
        return ", ".join(describe(self, "slab", "inclusion"))


def _checked_inclusion(inclusion: Beta | float | None) -> Beta | float:
    if inclusion is None:
        inclusion = Beta(*torch.tensor([2.0, 2.0], device="cpu"))
    if isinstance(inclusion, Beta):
        if inclusion.batch_shape.numel() != 1:
            raise ValueError("the Beta prior on inclusion must be of one number")
        return cast_distribution(inclusion, None)
    if isinstance(inclusion, Real) and 0 < float(inclusion) < 1:
        return float(inclusion)
    raise ValueError(
        f"inclusion must be a Beta, or a number above 0 and below 1, not {inclusion!r}"
    )


@dataclass(frozen=True)
class Inclusion:
    """The probability that a parameter is not 0: `fixed`, or Beta(`included`, `excluded`)."""

    included: float = 0
    excluded: float = 0
    fixed: float | None = None

    @classmethod
    def of(cls, prior: SpikeSlab) -> "Inclusion":
        """Read the inclusion probability of a user's prior."""
        law = prior.inclusion
        if isinstance(law, Beta):
            return cls(float(law.concentration1), float(law.concentration0))
        return cls(fixed=law)

    @property
    def mean(self) -> float:
        return self.fixed or self.included / (self.included + self.excluded)

    def sample(self, generator: Generator) -> Tensor:
        """Draw the probability, as a float64 scalar."""
        if self.fixed:
            return torch.tensor(self.fixed, dtype=torch.float64, device="cpu")
        law = Beta(*torch.tensor([self.included, self.excluded], dtype=torch.float64, device="cpu"))
        return Prior("inclusion", law, 0, 1).sample(generator)
