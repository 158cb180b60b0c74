"""The models that the sweep has kernels for, and the refusal of all others."""

from typing import NamedTuple

from torch.distributions import Normal

from torchfsv.distributions import ErrorLaw, NormalErrors, Prior, SkewTErrors, StudentErrors
from torchfsv.models import COMMON, FACTOR, RESIDUAL, ProcessGroups, Structure


class TailKernel(NamedTuple):
    """What an error law asks of the sweep."""

    heavy_tails: bool
    """Whether the errors have mixing variables."""
    skewed: bool
    steps: int
    """How many random-walk steps its parameters take in a sweep."""


TAIL_KERNELS: dict[type[ErrorLaw], TailKernel] = {
    NormalErrors: TailKernel(heavy_tails=False, skewed=False, steps=2),
    StudentErrors: TailKernel(heavy_tails=True, skewed=False, steps=2),
    SkewTErrors: TailKernel(heavy_tails=True, skewed=True, steps=4),
}

OFFSET_KERNELS = {COMMON: "common_volatility"}
"""The offsets that the sweep can draw, each with the flag that turns its kernel on.

An offset's path is the array that has the role's name. Its other arrays have the role's keys for
`parameters`, `priors`, `settings` and `work`. All are empty if the model lacks the offset.
"""


def require_kernels(groups: ProcessGroups) -> None:
    """Raise a `ValueError` if the sweep has no kernel for a group's role or error law."""
    groups.require_supported("MCMC", (RESIDUAL, FACTOR, *OFFSET_KERNELS), TAIL_KERNELS)


def require_conjugate_regression(structure: Structure) -> None:
    """Raise a `ValueError` unless the mean is linear, and it and the loadings are conjugate."""
    if structure.inputs:
        raise ValueError("MCMC cannot fit a network as the mean: use method='vb', without refine")
    for name in ("loadings", "coefficients"):
        spec = structure.specs.get(name)
        if isinstance(spec, Prior) and type(spec.distribution).log_prob is not Normal.log_prob:
            raise ValueError(
                f"MCMC cannot use {spec.title}. It takes a Normal; for loadings also a "
                "FactorScales or a NormalGamma, and for an AR or Regression mean a "
                "MultivariateNormal. method='vb' takes any on the whole real line"
            )
