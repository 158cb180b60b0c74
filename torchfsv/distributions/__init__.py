"""Distributions that the models are built from."""

from torchfsv.distributions._prior import Prior, PriorVariable, arguments_of, cast_distribution
from torchfsv.distributions._process import ConditionalReturn, Process, standard_normal
from torchfsv.distributions._skew_t import SkewT, skew_t_scaling

__all__ = [
    "ConditionalReturn",
    "Prior",
    "PriorVariable",
    "Process",
    "SkewT",
    "arguments_of",
    "cast_distribution",
    "skew_t_scaling",
    "standard_normal",
]
