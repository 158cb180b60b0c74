"""The default priors of phi and sigma in a factor model whose `FactorScales` has a `spread`."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, HalfNormal

from torchfsv.models._groups import COMMON, RESIDUAL, ProcessGroup, Role
from torchfsv.models._specs import resolve
from torchfsv.models._spread import SpreadPrior
from torchfsv.models._structure import Structure
from torchfsv.models._sv import SV

_SLOW_PHI = (100.0, 1.5)
"""The Beta of a residual's (phi + 1) / 2 when a common volatility takes the quick moves."""


def with_default_dynamics(
    structure: Structure, processes: Mapping[Role, SV], spread: float
) -> Structure:
    """Return the structure with these priors wherever the user's `processes` name none."""
    structure = replace(structure, specs=dict(structure.specs))
    covered = structure.factor_scale.new_zeros(structure.groups.size)
    for group in structure.groups:
        process = processes[group.role]
        if process.initial_variance is not None:  # it need not be stationary
            continue
        if process.sigma is None and process.sigma2 is None:
            mask = _varying(structure, group)
            covered[group.columns] = mask
            width = torch.ones_like(mask, dtype=covered.dtype).masked_fill(mask, spread)
            _set_prior(structure, group, "sigma", HalfNormal(width))
        if process.phi is None and group.role == RESIDUAL and COMMON in structure.groups:
            _set_prior(structure, group, "phi", Beta(*covered.new_tensor(_SLOW_PHI)))
    if not covered.any():
        return structure
    return replace(structure, spread_prior=SpreadPrior(covered, spread))


def _varying(structure: Structure, group: ProcessGroup) -> Tensor:
    """Return a mask of the group's processes that have no constant variance."""
    mask = torch.ones(group.size, dtype=torch.bool, device="cpu")
    constant = structure.pinned.get(group.key("sigma"))
    return mask if constant is None else mask & ~constant


def _set_prior(structure: Structure, group: ProcessGroup, name: str, prior: Distribution) -> None:
    key = group.key(name)
    structure.specs[key] = resolve(key, prior, (group.size,), structure.domains[key])
