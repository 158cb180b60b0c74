"""The model for someone who has not chosen one."""

from torchfsv.models._factor_sv import FactorSV
from torchfsv.models._sv import SV

_ASSETS_PER_FACTOR, _MOST_FACTORS, _FEWEST_FOR_COMMON = 8, 12, 10


def default_model(assets: int) -> FactorSV:
    """What forecast daily stock returns best in docs/performance.md, scaled to that many assets."""
    factors = min(-(-assets // _ASSETS_PER_FACTOR), _MOST_FACTORS) if assets > 1 else 0
    return FactorSV(factors, idiosyncratic=SV("t"), common_volatility=assets >= _FEWEST_FOR_COMMON)
