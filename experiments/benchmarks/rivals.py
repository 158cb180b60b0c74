"""Other libraries' covariance forecasts. Each is used only if it is installed."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.special import gammaln

from benchmarks.backtests import refitted_dcc

NU = 8
"""A rival that gives only a covariance is scored under a t. A normal would flatter us."""
WINDOW = 500

Covariances = Iterator[np.ndarray]


def online(returns: np.ndarray, start: int, see: Callable, covariance: Callable) -> Covariances:
    """Feed an estimator the days in decimals, which its floors may assume, and yield in percent."""
    see(returns[:start] / 100)
    for day in range(start, len(returns)):
        yield 1e4 * np.asarray(covariance())
        see(returns[day : day + 1] / 100)


def squeeze_kernel(returns: np.ndarray, start: int) -> Covariances:
    from squeeze_kernel import SqueezeKernel

    kernel = SqueezeKernel(lam=0.996)
    return online(returns, start, lambda rows: [kernel.update(y) for y in rows], kernel.covariance)


def ledoit_wolf(returns: np.ndarray, start: int) -> Covariances:
    from sklearn.covariance import ledoit_wolf

    for day in range(start, len(returns)):
        yield ledoit_wolf(returns[day - WINDOW : day], assume_centered=True)[0]


def skfolio(returns: np.ndarray, start: int) -> Covariances:
    from skfolio.moments import RegimeAdjustedEWCovariance

    estimator = RegimeAdjustedEWCovariance(half_life=40, corr_half_life=250)
    return online(returns, start, estimator.partial_fit, lambda: estimator.covariance_)


def precise(returns: np.ndarray, start: int) -> Covariances:
    from precise import EwaNonlinearShrinkageCovariance

    estimator = EwaNonlinearShrinkageCovariance(r=0.005)
    return online(returns, start, estimator.partial_fit, lambda: estimator.covariance_)


def judge(covariance: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """Return the t log density of a day, and its minimum-variance return."""
    assets = len(y)
    root = np.linalg.cholesky(covariance)
    whitened, ones = solve_triangular(root, np.column_stack([y, np.ones(assets)]), lower=True).T
    constant = gammaln((NU + assets) / 2) - gammaln(NU / 2) - assets / 2 * np.log((NU - 2) * np.pi)
    surprise = (NU + assets) / 2 * np.log1p(whitened @ whitened / (NU - 2))
    return {
        "log_score": constant - np.log(root.diagonal()).sum() - surprise,
        "minimum_variance_return": ones @ whitened / (ones @ ones),
    }


def by_covariance(forecasts: Callable[[np.ndarray, int], Covariances]) -> Callable:
    def scores(returns: pd.DataFrame, start: int) -> pd.DataFrame:
        values = returns.to_numpy()
        pairs = zip(forecasts(values, start), values[start:], strict=True)
        return pd.DataFrame([judge(*pair) for pair in pairs], returns.index[start:])

    return scores


RIVALS: dict[str, tuple[str, Any]] = {
    "squeeze-kernel": ("squeeze-kernel", by_covariance(squeeze_kernel)),
    "Ledoit-Wolf": ("scikit-learn", by_covariance(ledoit_wolf)),
    "skfolio": ("skfolio", by_covariance(skfolio)),
    "precise": ("precise", by_covariance(precise)),
    "DCC-t": ("multiarch", refitted_dcc),
}
"""By title: the package that each needs, and what scores its days from a position on."""
