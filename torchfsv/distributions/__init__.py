"""Distributions that the models are built from."""

from torchfsv.distributions._skew_t import SkewT

__all__ = ["SkewT"]
