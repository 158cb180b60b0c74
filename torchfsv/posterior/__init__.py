"""Results: what every engine's draws become, and their storage."""

from torchfsv.posterior._forecast import Forecast
from torchfsv.posterior._posterior import Posterior, load

__all__ = ["Forecast", "Posterior", "load"]
