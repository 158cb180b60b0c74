"""Backtests, their baselines, and the choice of the number of factors."""

from torchfsv.evaluation._backtest import backtest
from torchfsv.evaluation._baselines import CKL, EWMA, LedoitWolf
from torchfsv.evaluation._coverage import coverage_tests
from torchfsv.evaluation._evidence import MarginalLikelihood, marginal_likelihood
from torchfsv.evaluation._factor_count import FactorSelection, select_factors
from torchfsv.evaluation._result import Backtest

__all__ = [
    "CKL",
    "EWMA",
    "Backtest",
    "FactorSelection",
    "LedoitWolf",
    "MarginalLikelihood",
    "backtest",
    "coverage_tests",
    "marginal_likelihood",
    "select_factors",
]
