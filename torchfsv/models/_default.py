"""The model for someone who has not chosen one."""

import math

from torchfsv.models._factor_sv import FactorSV
from torchfsv.models._sv import SV

_ASSETS_PER_FACTOR = 8
_MOST_FACTORS = 12
_FEWEST_FOR_COMMON = 10


def default_model(assets: int) -> FactorSV:
    """Return the best model of daily stock returns in docs/performance.md, sized for `assets`."""
    factors = min(math.ceil(assets / _ASSETS_PER_FACTOR), _MOST_FACTORS) if assets > 1 else 0
    return FactorSV(factors, idiosyncratic=SV("t"), common_volatility=assets >= _FEWEST_FOR_COMMON)
