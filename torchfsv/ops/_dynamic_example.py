"""Small arguments for the dynamic filter and its adjoint."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfsv.ops._dynamic_rows import DynamicBelief, DynamicRows, PartMoments

_WINDOWS = 2
_DRAWS = 4
_MOST_DAYS = 12


def dynamic_example(
    returns: Tensor, noise: Callable[..., Tensor], factors: int = 3
) -> dict[str, Any]:
    """Return both operators' arguments by name, for `returns`, (days, assets).

    `noise(*shape)` draws standard normals.
    """
    returns = returns[:_MOST_DAYS]
    days, assets = returns.shape
    columns = assets + factors + 1

    def near(value: float) -> Tensor:
        return value * (1 + noise(_WINDOWS, columns).tanh() / 10)

    rows = DynamicRows(
        level_noise=near(1e-3),
        slow_noise=near(0.01),
        fast_noise=near(0.05),
        slow_phi=near(0.9),
        fast_phi=near(0.6),
        slow_leverage=near(-0.03),
        fast_leverage=near(-0.1),
        tail=near(0.2),
        skew=near(-0.2),
        common_loading=near(0.9),
        drift=near(1e-3),
        drift_weight=near(1),
        loadings_phi=near(0.9),
    )
    means = (-0.3, 0.2, -0.1)
    covariances = (0.1, -0.02, -0.01, 0.1, -0.02, 0.1)
    shocks = (1, 0.2, 0.1)
    loadings = noise(_WINDOWS, factors, columns) / 2
    parts = PartMoments(*map(near, (*means, *covariances, *shocks)))
    free = DynamicBelief(parts, loadings, loadings).free_loadings()
    first = DynamicBelief(parts, loadings * free, loadings.sigmoid() * free / 20).pack()
    return {
        "returns": torch.stack([returns, returns.flip(0)]),
        "parameters": torch.stack(rows, 1),
        "first": first,
        "noise": noise(days, _DRAWS, factors + 1),
        "keep_beliefs": True,
        "report": True,
        # Any valid beliefs will do for a call of the adjoint alone.
        "beliefs": first[:, None].repeat(1, days, 1, 1),
        "log_density_gradient": noise(_WINDOWS, days),
        "last_gradient": noise(*first.shape),
    }
