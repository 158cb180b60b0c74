"""Results: what every engine's draws become, and their storage."""

from torchfsv.posterior._forecast import Forecast
from torchfsv.posterior._kinds import ModelKind, kind_of
from torchfsv.posterior._posterior import Moments, PanicProbability, Posterior, load
from torchfsv.posterior._risk import (
    as_level,
    as_target,
    as_weights,
    minimum_variance_portfolio,
    target_return_portfolio,
)

__all__ = [
    "Forecast",
    "ModelKind",
    "Moments",
    "PanicProbability",
    "Posterior",
    "as_level",
    "as_target",
    "as_weights",
    "kind_of",
    "load",
    "minimum_variance_portfolio",
    "target_return_portfolio",
]
