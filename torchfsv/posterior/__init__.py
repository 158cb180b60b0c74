"""Results: what every engine's draws become, their forecasts, and their storage."""

from torchfsv.posterior._correlations import correlation_quantiles, pair_correlations
from torchfsv.posterior._forecast import Forecast, assets_of, horizon_table, weights_of_portfolio
from torchfsv.posterior._kinds import kind_of
from torchfsv.posterior._misfit import describe_misfit, warn_of_misfit
from torchfsv.posterior._moments import Moments
from torchfsv.posterior._posterior import PanicProbability, Posterior, load, results_of
from torchfsv.posterior._update import MOST_EXACT_PARTICLES

__all__ = [
    "MOST_EXACT_PARTICLES",
    "Forecast",
    "Moments",
    "PanicProbability",
    "Posterior",
    "assets_of",
    "correlation_quantiles",
    "describe_misfit",
    "horizon_table",
    "kind_of",
    "load",
    "pair_correlations",
    "results_of",
    "warn_of_misfit",
    "weights_of_portfolio",
]
