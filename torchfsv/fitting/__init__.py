"""`fit`: from a model and returns, through an engine, to a `Posterior`."""

from torchfsv.fitting._fit import choose_engine, fit, settings_of
from torchfsv.fitting._tensorboard import log_backtest

__all__ = ["choose_engine", "fit", "log_backtest", "settings_of"]
