"""The learned parameters of a `DynamicFSV`, as a torch module."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torchfsv.models import DYNAMIC_PARAMETERS


class PooledParameters(nn.Module):
    """Each parameter's coordinate is typical + shared_sd a + own_sd b, with b for each asset.

    The prior of every a and b is standard normal. So an asset's own value is pooled toward the
    shared one, and one learning rate suits them all.
    """

    def __init__(self, assets: int, fixed: Mapping[str, float] | None) -> None:
        super().__init__()
        self._fixed = dict(fixed or {})
        self._pooled = [name for name, x in DYNAMIC_PARAMETERS.items() if x.own_sd]
        shared = torch.zeros(len(DYNAMIC_PARAMETERS), dtype=torch.float64, device="cpu")
        self.shared = nn.Parameter(shared)
        self.own = nn.Parameter(shared.new_zeros(len(self._pooled), assets))

    def forward(self) -> dict[str, Tensor]:
        """Return the values by name. Each is a scalar, or (assets) if the assets have it."""
        own = dict(zip(self._pooled, self.own, strict=True))
        values = {}
        for (name, parameter), shared in zip(DYNAMIC_PARAMETERS.items(), self.shared, strict=True):
            coordinate = parameter.link.coordinate(parameter.typical) + parameter.shared_sd * shared
            if name in own:
                coordinate = coordinate + parameter.own_sd * own[name]
            value = parameter.link.value(coordinate)
            if name in self._fixed:
                value = shared.new_full((), self._fixed[name])
            values[name] = value.expand(self.own.shape[1]) if parameter.by_asset else value
        return values

    def log_prior(self) -> Tensor:
        """Return the log density of the prior, less a constant."""
        return -(self.shared.square().sum() + self.own.square().sum()) / 2
