"""The loadings and the variances of a day whose states were drawn: the last day, or a kept one."""

import torch
from torch import Tensor

from torchfsv.models import COMMON, FACTOR, PANIC, RESIDUAL, ProcessGroups, Role
from torchfsv.risk import DrawnParts


def loadings_of(draws: dict[str, Tensor]) -> Tensor:
    """Return the loadings of all chains, (draws, assets, factors). An `SV` has 0 factors."""
    if "loadings" in draws:
        return draws["loadings"].flatten(0, 1)
    mu = draws["mu"].flatten(0, 1)
    return mu.new_zeros(*mu.shape, 0)


def factor_parts(draws: dict[str, Tensor], groups: ProcessGroups, place: int | None) -> DrawnParts:
    """Return the parts of an `SV` or a `FactorSV`, from draws that are (chain, draw, ...).

    `place` is the day's among the kept dates, or `None` for the last day.
    """
    return DrawnParts(
        loadings=loadings_of(draws),
        factor_variance=_variance(draws, groups, FACTOR, place),
        residual_variance=_variance(draws, groups, RESIDUAL, place),
    )


def dynamic_parts(draws: dict[str, Tensor], groups: ProcessGroups, kept: int | None) -> DrawnParts:
    """Return the last day's parts under a `DynamicFSV`, where the common process scales all."""
    flat = {name: x.flatten(0, 1) for name, x in draws.items()}
    common = flat[COMMON.key("h_last")]
    return DrawnParts(
        loadings=flat["loadings"],
        factor_variance=(flat[FACTOR.key("h_last")] + common).exp(),
        residual_variance=(flat["h_last"] + flat["common_loading"] * common).exp(),
    )


def panic_parts(draws: dict[str, Tensor], groups: ProcessGroups, place: int | None) -> DrawnParts:
    """Return `factor_parts` for a `PanicFSV`, with its panic factors after the ordinary ones."""
    calm = factor_parts(draws, groups, place)
    panic_variance = _variance(draws, groups, PANIC, place)
    return calm._replace(
        loadings=with_panic_loadings(calm.loadings, draws["panicking"].flatten(0, 1)),
        factor_variance=torch.cat([calm.factor_variance, panic_variance], 1),
    )


def with_panic_loadings(loadings: Tensor, panicking: Tensor) -> Tensor:
    """Return [B, D B], (draws, assets, 2 factors), where D = diag(panicking), by draw."""
    return torch.cat([loadings, panicking[..., None] * loadings], 2)


def _variance(
    draws: dict[str, Tensor], groups: ProcessGroups, role: Role, place: int | None
) -> Tensor:
    """Return exp(h) of a role's processes, with any offsets, (draws, processes)."""
    if role not in groups or groups[role].size == 0:
        return draws["mu"].flatten(0, 1)[:, :0]
    if place is None:
        h = groups.with_offsets(role, lambda group: draws[group.key("h_last")])
    else:
        h = groups.with_offsets(role, lambda group: draws[group.key("h")][:, :, place])
    return h.flatten(0, 1).exp()
