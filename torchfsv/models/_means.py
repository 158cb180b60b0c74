"""Means of the returns."""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from torchfsv.models._beliefs import Belief, Spec, describe, resolve, store


class Constant(nn.Module):
    """One constant mean for each asset, in the returns' units.

    `prior` is a distribution, or a number or one for each asset to fix it. The default is a normal
    around 0 whose sd is the series' root mean square.
    """

    prior: Distribution | Tensor | None

    def __init__(self, prior: Spec = None) -> None:
        super().__init__()
        store(self, "prior", prior, "the mean")

    def extra_repr(self) -> str:
        return ", ".join(describe(self, "prior"))

    def _belief(self, size: Tensor) -> Belief:
        prior = Normal(torch.zeros_like(size), size) if self.prior is None else self.prior
        return resolve("the mean", prior, tuple(size.shape))


def checked_mean(mean: object) -> Constant | None:
    if mean is not None and not isinstance(mean, Constant):
        raise TypeError(f"mean must be None or Constant(), not {mean!r}")
    return mean
