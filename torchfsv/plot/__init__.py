"""Figures. Each function draws on the given matplotlib axes, or on new ones, and returns them."""

from torchfsv.plot._risk import correlation, volatility

__all__ = ["correlation", "volatility"]
