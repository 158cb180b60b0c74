"""Results: what every engine's draws become, and their storage."""

from torchfsv.posterior._forecast import Forecast
from torchfsv.posterior._posterior import Moments, PanicProbability, Posterior, load

__all__ = ["Forecast", "Moments", "PanicProbability", "Posterior", "load"]
