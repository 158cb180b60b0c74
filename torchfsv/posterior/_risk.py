"""Portfolio weights, and the lower tail of a mixture of normals."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import first_few


def as_weights(weights: Any, assets: pd.Index) -> Tensor:
    """One weight for each asset. Named weights are matched by name, and the rest are then 0."""
    if weights is None:
        return torch.full((len(assets),), 1 / len(assets), dtype=torch.float64)
    if isinstance(weights, Mapping | pd.Series):
        named = pd.Series(weights)
        if unknown := [name for name in named.index if name not in assets]:
            raise ValueError(f"the weights name assets that were not fitted: {first_few(unknown)}")
        if named.index.has_duplicates:
            raise ValueError(
                f"the weights repeat {first_few(named.index[named.index.duplicated()])}"
            )
        weights = named.reindex(assets, fill_value=0)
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


def as_level(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) <= 0.5:
        raise ValueError(
            f"level is the probability of the tail, above 0 and at most 0.5, not {level!r}. "
            "For 99% confidence, pass 0.01"
        )
    return float(level)


def as_target(target: object) -> float:
    if isinstance(target, bool) or not isinstance(target, Real) or not math.isfinite(target):
        raise ValueError(f"the target return must be a number, not {target!r}")
    return float(target)


def quantile(mean: Tensor, sd: Tensor, level: float) -> float:
    """Of an equal mixture of normals. It lies between its components' quantiles."""
    from scipy.optimize import brentq

    def excess(x: float) -> float:
        return float(torch.special.ndtr((x - mean) / sd).mean()) - level

    own, width = mean + sd * torch.special.ndtri(mean.new_tensor(level)), float(sd.median())
    return brentq(
        excess, float(own.min()) - width, float(own.max()) + width, xtol=1e-13 * width, maxiter=500
    )


def tail_mean(mean: Tensor, sd: Tensor, level: float) -> float:
    """The mixture's mean below its quantile."""
    z = (quantile(mean, sd, level) - mean) / sd
    density = (-z.square() / 2).exp() / math.sqrt(2 * math.pi)
    return float((mean * torch.special.ndtr(z) - sd * density).mean()) / level


def minimum_variance_portfolio(covariance: np.ndarray, long_only: bool) -> np.ndarray:
    sd = np.sqrt(np.diag(covariance))
    correlation, budget = covariance / np.outer(sd, sd), sd.min() / sd
    if long_only:
        from scipy.optimize import nnls

        # Minimising x' C x - 2 b' x over x >= 0 gives the same direction as fixing b' x = 1.
        lower = np.linalg.cholesky(correlation)
        solution = nnls(lower.T, np.linalg.solve(lower, budget), maxiter=100 * len(sd))[0]
    else:
        solution = np.linalg.solve(correlation, budget)
    return solution / sd / (solution / sd).sum()


def target_return_portfolio(covariance: np.ndarray, mean: np.ndarray, target: float) -> np.ndarray:
    target = as_target(target)
    if not np.isfinite(mean).all():
        raise ValueError("every asset needs an expected return")
    if np.ptp(mean) <= 1e-12 * np.sqrt(np.diag(covariance) + mean**2).max():
        raise ValueError(
            "every portfolio has the same expected return, as with a model without a mean, or "
            "with demeaned returns. Give the model a mean, or target_return_weights its expected="
        )
    sd, constraints = np.sqrt(np.diag(covariance))[:, None], np.stack([mean**0, mean], 1)
    directions = np.linalg.solve(covariance / (sd * sd.T), constraints / sd) / sd
    return directions @ np.linalg.solve(constraints.T @ directions, [1, target])
