"""Portfolio weights, and the lower tail of a mixture of normals."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import first_few


def as_weights(weights: Any, assets: pd.Index) -> Tensor:
    """Check a user's weights, and return one for each asset. `None` gives equal weights.

    Named weights are matched by name, and the rest are then 0.
    """
    if weights is None:
        return torch.full((len(assets),), 1 / len(assets), dtype=torch.float64)
    if isinstance(weights, Mapping | pd.Series):
        weights = _in_order_of(assets, pd.Series(weights))
    try:
        values = np.array(weights.tolist() if isinstance(weights, Tensor) else weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the weights must be numbers: {error}") from None
    if values.shape != (len(assets),):
        raise ValueError(
            f"the weights have shape {values.shape}, but there are {len(assets)} assets"
        )
    if not np.isfinite(values).all():
        raise ValueError(f"the weight is not finite for {first_few(assets[~np.isfinite(values)])}")
    if not values.any():
        raise ValueError("the weights are all 0")
    return torch.from_numpy(values)


def _in_order_of(assets: pd.Index, weights: pd.Series) -> pd.Series:
    names = weights.index
    unknown = [name for name in names if name not in assets]
    if unknown:
        raise ValueError(f"the weights name assets that were not fitted: {first_few(unknown)}")
    if names.has_duplicates:
        raise ValueError(f"the weights repeat {first_few(names[names.duplicated()])}")
    return weights.reindex(assets, fill_value=0)


def as_level(level: object) -> float:
    """Check the probability of a tail."""
    if not isinstance(level, Real) or not 0 < float(level) <= 0.5:
        raise ValueError(
            f"level is the probability of the tail, above 0 and at most 0.5, not {level!r}. "
            "For 99% confidence, pass 0.01"
        )
    return float(level)


def as_target(target: object) -> float:
    """Check a portfolio's target return."""
    if isinstance(target, bool) or not isinstance(target, Real) or not math.isfinite(target):
        raise ValueError(f"the target return must be a number, not {target!r}")
    return float(target)


class NormalMixture(NamedTuple):
    """An equal mixture of normals, with one for each element of `mean` and `sd`."""

    mean: Tensor
    sd: Tensor

    def quantile(self, level: float) -> float:
        """Return the x at which the average of Phi((x - mean) / sd) is `level`."""
        from scipy.optimize import brentq  # SciPy is slow to import

        def excess(x: float) -> float:
            return float(torch.special.ndtr((x - self.mean) / self.sd).mean()) - level

        # The mixture's quantile lies between the least and the greatest of its components'.
        quantiles = self.mean + self.sd * torch.special.ndtri(self.mean.new_tensor(level))
        margin = float(self.sd.median())
        lower = float(quantiles.min()) - margin
        upper = float(quantiles.max()) + margin
        return brentq(excess, lower, upper, xtol=1e-13 * margin, maxiter=500)

    def tail_mean(self, level: float) -> float:
        """Return the mean below the quantile q.

        With z = (q - mean) / sd, it is the average of mean Phi(z) - sd phi(z), over `level`.
        """
        z = (self.quantile(level) - self.mean) / self.sd
        density = (-z.square() / 2).exp() / math.sqrt(2 * math.pi)
        return float((self.mean * torch.special.ndtr(z) - self.sd * density).mean()) / level


def minimum_variance_portfolio(covariance: np.ndarray, long_only: bool) -> np.ndarray:
    """Return the weights w, (assets), that minimise w' S w and sum to 1.

    Without `long_only`, w is proportional to S^-1 1. The problem is solved for x = sd w and the
    correlations C, so that assets of very different sizes keep their digits. The sum of the weights
    is then proportional to b' x, where b is proportional to 1 / sd.
    """
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sd, sd)
    budget = sd.min() / sd
    if long_only:
        from scipy.optimize import nnls  # SciPy is slow to import

        # Minimising x' C x - 2 b' x over x >= 0 gives the same direction as fixing b' x = 1.
        lower = np.linalg.cholesky(correlation)
        scaled, _ = nnls(lower.T, np.linalg.solve(lower, budget), maxiter=100 * len(sd))
    else:
        scaled = np.linalg.solve(correlation, budget)
    weights = scaled / sd
    return weights / weights.sum()


def target_return_portfolio(covariance: np.ndarray, mean: np.ndarray, target: float) -> np.ndarray:
    """Return the weights w, (assets), that minimise w' S w, sum to 1, and have w' mean = target.

    With A = [1, mean], they are S^-1 A (A' S^-1 A)^-1 (1, target)'.
    """
    target = as_target(target)
    if not np.isfinite(mean).all():
        raise ValueError("every asset needs an expected return")
    if np.ptp(mean) <= 1e-12 * np.sqrt(np.diag(covariance) + mean**2).max():
        raise ValueError(
            "every portfolio has the same expected return, as with a model without a mean, or "
            "with demeaned returns. Give the model a mean, or target_return_weights its expected="
        )
    sd = np.sqrt(np.diag(covariance))[:, None]
    correlation = covariance / (sd * sd.T)
    constraints = np.stack([np.ones_like(mean), mean], 1)
    directions = np.linalg.solve(correlation, constraints / sd) / sd
    return directions @ np.linalg.solve(constraints.T @ directions, [1, target])
