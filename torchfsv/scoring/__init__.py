"""Judging forecasts without fitting a model: a backtest's result, its tests, and the baselines."""

from torchfsv.scoring._baselines import (
    CKL,
    EWMA,
    Baseline,
    LedoitWolf,
    check_observed_factors,
    estimate_covariance,
)
from torchfsv.scoring._coverage import coverage_tests
from torchfsv.scoring._result import Backtest, WindowNotice, backtest_settings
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
    "check_observed_factors",
    "coverage_tests",
    "estimate_covariance",
    "return_column",
    "risk_column",
]
