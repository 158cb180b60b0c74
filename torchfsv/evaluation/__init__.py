"""Judging models by fitting them: backtests, the marginal likelihood, and the number of factors."""

from torchfsv.evaluation._backtest import backtest
from torchfsv.evaluation._dataset import first_forecast_day
from torchfsv.evaluation._evidence import MarginalLikelihood, marginal_likelihood
from torchfsv.evaluation._factor_count import FactorSelection, select_factors

__all__ = [
    "FactorSelection",
    "MarginalLikelihood",
    "backtest",
    "first_forecast_day",
    "marginal_likelihood",
    "select_factors",
]
