"""Judging forecasts without fitting a model: a backtest's result, its tests, and the baselines."""

from torchfsv.scoring._baselines import (
    CKL,
    EWMA,
    Baseline,
    LedoitWolf,
    check_observed_factors,
    estimate_covariance,
)
from torchfsv.scoring._bias import bias_quantiles
from torchfsv.scoring._compare import compare
from torchfsv.scoring._coverage import coverage_tests
from torchfsv.scoring._result import Backtest, WindowNotice, backtest_settings, standardised_returns
from torchfsv.scoring._rows import BacktestRows, LogScore, TailRisk, return_column, risk_column
from torchfsv.scoring._settings import BacktestSettings

__all__ = [
    "CKL",
    "EWMA",
    "Backtest",
    "BacktestRows",
    "BacktestSettings",
    "Baseline",
    "LedoitWolf",
    "LogScore",
    "TailRisk",
    "WindowNotice",
    "backtest_settings",
    "bias_quantiles",
    "check_observed_factors",
    "compare",
    "coverage_tests",
    "estimate_covariance",
    "return_column",
    "risk_column",
    "standardised_returns",
]
