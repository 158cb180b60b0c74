"""`fit`: from a model and returns, through an engine, to a `Posterior`."""

from torchfsv.fitting._fit import choose_engine, fit

__all__ = ["choose_engine", "fit"]
