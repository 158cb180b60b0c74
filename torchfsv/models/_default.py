"""The static model for someone who has named only some of its options."""

import math

from torchfsv.models._factor_sv import FactorSV
from torchfsv.models._sv import SV

_ASSETS_PER_FACTOR = 8
_MOST_FACTORS_BY_SIZE = 12
_FEWEST_FOR_COMMON = 10


def default_model(assets: int, factors: int) -> FactorSV:
    """Return the best static model of daily stock returns in docs/performance.md, at this size."""
    return FactorSV(factors, idiosyncratic=SV("t"), common_volatility=assets >= _FEWEST_FOR_COMMON)


def factors_by_size(assets: int) -> int:
    """Return a number of factors without a look at the returns: one for every 8 assets, up to 12.

    It must not change. Runs that began in format version 1 took their default from it.
    """
    if assets <= 1:
        return 0
    return min(math.ceil(assets / _ASSETS_PER_FACTOR), _MOST_FACTORS_BY_SIZE)
