"""The parameters of `DynamicFSV`: their names, ranges and priors, and their place in the filter.

The first factor is the market, and the rest are the minor factors. The priors' centres are typical
of daily returns of US stocks and funds. Those of the market's tails and of the slow parts are
narrow, since a few years hold few crashes and few slow swings, and the next years may differ.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfsv.distributions import REAL, Domain
from torchfsv.ops.internal import DynamicRows


@dataclass(frozen=True)
class Link:
    """How a parameter follows from an unconstrained coordinate, and enters the filter."""

    domain: Domain
    coordinate: Callable[[float], float]
    value: Callable[[Tensor], Tensor]
    row: Callable[[Tensor], Tensor] = torch.positive


_NOT_NEGATIVE = Domain(lower=0, includes_lower=True)
_SD = Link(_NOT_NEGATIVE, math.log, torch.exp, row=torch.square)
_PHI = Link(Domain(0, 1, includes_lower=True), lambda x: math.log(x / (1 - x)), torch.sigmoid)
_NU = Link(Domain(2), lambda x: math.log(x - 2), lambda x: 2 + x.exp(), row=lambda x: 1 / (x - 2))
_SKEW = Link(Domain(-1, 1), math.atanh, torch.tanh)
_LINEAR = Link(REAL, float, torch.positive)


@dataclass(frozen=True)
class DynamicParameter:
    """One parameter. The sds are those of its coordinate's normal prior."""

    owner: str
    """Which columns of the filter have it: `assets`, `market`, `minor` or `common`."""
    row: str
    """Its field of `DynamicRows`."""
    link: Link
    typical: float
    shared_sd: float
    """Around the typical value. At 0, the shared value is not learned."""
    own_sd: float = 0
    """Of each asset's own value around the shared one."""

    @property
    def by_asset(self) -> bool:
        return self.owner == "assets"


DYNAMIC_PARAMETERS = {
    "level_sigma": DynamicParameter("assets", "level_noise", _SD, 0.008, 0.5),
    "slow_phi": DynamicParameter("assets", "slow_phi", _PHI, 0.993, 1),
    "slow_sigma": DynamicParameter("assets", "slow_noise", _SD, 0.04, 1, own_sd=0.15),
    "fast_phi": DynamicParameter("assets", "fast_phi", _PHI, 0.7, 1),
    "fast_sigma": DynamicParameter("assets", "fast_noise", _SD, 0.4, 1, own_sd=0.15),
    "nu": DynamicParameter("assets", "tail", _NU, 7, 1, own_sd=0.3),
    "common_loading": DynamicParameter("assets", "common_loading", _LINEAR, 1, 0, own_sd=0.15),
    "drift": DynamicParameter("assets", "drift", _SD, 0.003, 1, own_sd=0.3),
    "market_slow_phi": DynamicParameter("market", "slow_phi", _PHI, 0.985, 0.3),
    "market_slow_sigma": DynamicParameter("market", "slow_noise", _SD, 0.05, 0.4),
    "market_fast_phi": DynamicParameter("market", "fast_phi", _PHI, 0.9, 1),
    "market_fast_sigma": DynamicParameter("market", "fast_noise", _SD, 0.15, 0.4),
    "market_slow_leverage": DynamicParameter("market", "slow_leverage", _LINEAR, -0.01, 0.015),
    "market_fast_leverage": DynamicParameter("market", "fast_leverage", _LINEAR, -0.15, 0.1),
    "market_nu": DynamicParameter("market", "tail", _NU, 9, 0.2),
    "market_skew": DynamicParameter("market", "skew", _SKEW, -0.14, 0.05),
    "market_drift_ratio": DynamicParameter("market", "drift_weight", _SD, 1.5, 0.2),
    "minor_slow_phi": DynamicParameter("minor", "slow_phi", _PHI, 0.987, 0.3),
    "minor_slow_sigma": DynamicParameter("minor", "slow_noise", _SD, 0.04, 0.5),
    "minor_fast_phi": DynamicParameter("minor", "fast_phi", _PHI, 0.8, 1),
    "minor_fast_sigma": DynamicParameter("minor", "fast_noise", _SD, 0.07, 1),
    "minor_nu": DynamicParameter("minor", "tail", _NU, 8, 0),
    "minor_drift": DynamicParameter("minor", "drift", _SD, 0.015, 1),
    "minor_drift_phi": DynamicParameter("minor", "loadings_phi", _PHI, 0.98, 1),
    "common_level_sigma": DynamicParameter("common", "level_noise", _SD, 0.005, 0),
    "common_slow_phi": DynamicParameter("common", "slow_phi", _PHI, 0.99, 0.3),
    "common_slow_sigma": DynamicParameter("common", "slow_noise", _SD, 0.04, 1),
    "common_fast_phi": DynamicParameter("common", "fast_phi", _PHI, 0.8, 1),
    "common_fast_sigma": DynamicParameter("common", "fast_noise", _SD, 0.14, 1),
    "common_slow_leverage": DynamicParameter("common", "slow_leverage", _LINEAR, -0.03, 0.015),
    "common_fast_leverage": DynamicParameter("common", "fast_leverage", _LINEAR, 0, 0.1),
}
"""By their names in `Posterior.draws`."""

# Any other entry that no parameter fills is 0. A factor's level does not drift, since its loadings
# carry its scale. The common process has no returns, so its tail is never used.
_ONES = {
    "assets": ("loadings_phi",),
    "market": ("common_loading",),
    "minor": ("common_loading", "drift_weight"),
    "common": ("tail",),
}


def dynamic_rows(values: Mapping[str, Tensor], factors: int) -> DynamicRows:
    """Lay out the parameters for the filter. Each value is a scalar, or (assets) if `by_asset`."""
    zero = values["nu"].new_zeros(())
    widths = {"assets": len(values["nu"]), "market": 1, "minor": factors - 1, "common": 1}
    entries = {(owner, row): zero + 1 for owner, rows in _ONES.items() for row in rows}
    for name, parameter in DYNAMIC_PARAMETERS.items():
        entries[parameter.owner, parameter.row] = parameter.link.row(values[name])

    def joined(row: str) -> Tensor:
        parts = [entries.get((owner, row), zero).expand(width) for owner, width in widths.items()]
        return torch.cat(parts)

    return DynamicRows(*map(joined, DynamicRows._fields))
