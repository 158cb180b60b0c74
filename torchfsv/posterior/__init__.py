"""Results: what every engine's draws become, their forecasts, and their storage."""

from torchfsv.posterior._correlations import correlation_quantiles, pair_correlations
from torchfsv.posterior._forecast import Forecast, assets_of
from torchfsv.posterior._kinds import kind_of
from torchfsv.posterior._misfit import describe_misfit, warn_of_misfit
from torchfsv.posterior._moments import Moments
from torchfsv.posterior._posterior import PanicProbability, Posterior, load, results_of
from torchfsv.posterior._risk import (
    as_level,
    as_target,
    as_weights,
    minimum_variance_portfolio,
    target_return_portfolio,
)
from torchfsv.posterior._update import MOST_EXACT_PARTICLES

__all__ = [
    "MOST_EXACT_PARTICLES",
    "Forecast",
    "Moments",
    "PanicProbability",
    "Posterior",
    "as_level",
    "as_target",
    "as_weights",
    "assets_of",
    "correlation_quantiles",
    "describe_misfit",
    "kind_of",
    "load",
    "minimum_variance_portfolio",
    "pair_correlations",
    "results_of",
    "target_return_portfolio",
    "warn_of_misfit",
]
