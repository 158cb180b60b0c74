"""Figures. Each function draws on the given matplotlib axes, or on new ones, and returns them."""

from torchfsv.plot._backtests import bias, exceedances, wealth
from torchfsv.plot._correlations import correlation, correlation_over_time
from torchfsv.plot._forecasts import fan
from torchfsv.plot._loadings import (
    eigenvalues,
    loading_pairs,
    loading_traces,
    loadings,
    loadings_over_time,
)
from torchfsv.plot._over_time import (
    communality,
    log_variance,
    panic_probability,
    volatility,
)
from torchfsv.plot._parameters import density, elbo, inclusion, trace
from torchfsv.plot._risk import attribution, contributions, scenario

__all__ = [
    "attribution",
    "bias",
    "communality",
    "contributions",
    "correlation",
    "correlation_over_time",
    "density",
    "eigenvalues",
    "elbo",
    "exceedances",
    "fan",
    "inclusion",
    "loading_pairs",
    "loading_traces",
    "loadings",
    "loadings_over_time",
    "log_variance",
    "panic_probability",
    "scenario",
    "trace",
    "volatility",
    "wealth",
]
