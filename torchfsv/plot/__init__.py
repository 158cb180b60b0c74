"""Figures. Each function draws on the given matplotlib axes, or on new ones, and returns them."""

from torchfsv.plot._backtests import exceedances, wealth
from torchfsv.plot._forecasts import fan
from torchfsv.plot._matrices import correlation, eigenvalues, inclusion, loading_pairs, loadings
from torchfsv.plot._over_time import (
    communality,
    correlation_over_time,
    log_variance,
    panic_probability,
    volatility,
)
from torchfsv.plot._parameters import density, elbo, loading_traces, trace

__all__ = [
    "communality",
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
    "log_variance",
    "panic_probability",
    "trace",
    "volatility",
    "wealth",
]
