"""Covariance estimators to compare a model with. Each forecasts a normal with mean 0."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv._utils import DataError, cpu_tensor
from torchfsv.data import as_regressors, as_table, label

# No day's weight underflows to 0, so an asset with only old returns still has a variance.
_LEAST_LOG_WEIGHT = -300


class Baseline(ABC):
    """The base of `EWMA`, `LedoitWolf` and `CKL`."""

    def covariance(self, returns: Any, *, observed_factors: Any = None) -> pd.DataFrame:
        """Estimate the covariance of the day after these returns.

        Args:
            returns: (days, assets), oldest first, with NaN where missing.
            observed_factors: (days, count). `CKL` needs them, and the others take none.

        Returns:
            A table of assets × assets, in the squared units of the returns.

        Raises:
            DataError: if a table cannot be used, or a column has fewer than 2 returns.
            ValueError: if `observed_factors` are needed and absent, or given and not used.
        """
        table = as_table(returns, "returns")
        too_short = table.columns[table.count() < 2]
        if len(too_short):
            raise DataError(f"column {label(too_short[0])} has fewer than 2 returns. Drop it")
        dates = table.index if isinstance(returns, pd.DataFrame | pd.Series) else len(table)
        factors = as_regressors(observed_factors, "observed factors", dates)
        self._check_factors(factors.shape[1])
        matrix = self._estimate(cpu_tensor(table), cpu_tensor(factors))
        return pd.DataFrame(matrix.numpy(), index=table.columns, columns=table.columns)

    def _check_factors(self, count: int) -> None:
        if count:
            raise ValueError(f"{type(self).__name__} takes no observed_factors")

    @abstractmethod
    def _estimate(self, y: Tensor, factors: Tensor) -> Tensor: ...


def check_observed_factors(baseline: Baseline, count: int) -> None:
    """Raise a `ValueError` if the baseline cannot work with this many observed factors."""
    baseline._check_factors(count)


def estimate_covariance(baseline: Baseline, y: Tensor, factors: Tensor) -> Tensor:
    """Return `baseline.covariance` for checked tensors, (days, assets) and (days, factors)."""
    return baseline._estimate(y, factors)


@dataclass(frozen=True)
class EWMA(Baseline):
    """The exponentially weighted mean of the returns' products.

    Args:
        decay: each day weighs this times as much as the next.

    Raises:
        ValueError: if `decay` is not in (0, 1].
    """

    decay: float = 0.99

    def __post_init__(self) -> None:
        if not isinstance(self.decay, Real) or not 0 < self.decay <= 1:
            raise ValueError(f"decay must be above 0 and at most 1, not {self.decay!r}")

    def _estimate(self, y: Tensor, factors: Tensor) -> Tensor:
        age = torch.arange(len(y) - 1, -1, -1, dtype=y.dtype, device=y.device)
        weights = (age * math.log(self.decay)).clamp(min=_LEAST_LOG_WEIGHT).exp()
        z = _weighted_rows(y, weights)
        return z.T @ z


@dataclass(frozen=True)
class LedoitWolf(Baseline):
    """The sample covariance, shrunk toward a multiple of the identity (Ledoit and Wolf, 2004)."""

    def _estimate(self, y: Tensor, factors: Tensor) -> Tensor:
        z = _weighted_rows(y - y.nanmean(0), y.new_ones(len(y)))
        sample = z.T @ z
        target = sample.diagonal().mean() * torch.eye(len(sample), dtype=y.dtype, device=y.device)
        # Both are squared Frobenius norms.
        sampling_error = z.square().sum(1).square().sum() - sample.square().sum() / len(y)
        distance = (sample - target).square().sum()
        shrinkage = (sampling_error / distance).nan_to_num(0).clamp(0, 1)
        return sample.lerp(target, shrinkage)


@dataclass(frozen=True)
class CKL(Baseline):
    """The covariance of a model of observed factors (Chan, Karceski and Lakonishok, 1999).

    Each asset is regressed on a constant and the factors, and the residuals are uncorrelated.
    """

    def _check_factors(self, count: int) -> None:
        if not count:
            raise ValueError("CKL needs observed_factors, such as Fama and French's")

    def _estimate(self, y: Tensor, factors: Tensor) -> Tensor:
        """Return B cov(factors) B' + diag(residual variances), with B by least squares."""
        centred = factors - factors.mean(0)
        x = pad(centred, (1, 0), value=1)  # the constant comes first
        regressors = x.shape[1]
        seen = (~y.isnan()).to(y.dtype)

        # Each asset has its own X'X, over the days on which it is seen.
        daily_products = (x[:, :, None] * x[:, None]).flatten(1)
        gram = (seen.T @ daily_products).unflatten(1, (regressors, regressors))
        coefficients = (gram.pinverse() @ (y.nan_to_num().T @ x)[..., None])[..., 0]

        degrees_of_freedom = (seen.sum(0) - regressors).clamp(min=1)
        residual_variance = (y - x @ coefficients.T).square().nansum(0) / degrees_of_freedom
        factor_covariance = centred.T @ centred / (len(y) - 1)
        loadings = coefficients[:, 1:]
        return loadings @ factor_covariance @ loadings.T + residual_variance.diag()


def _weighted_rows(y: Tensor, weights: Tensor) -> Tensor:
    """Return Z, (days, assets), where Z' Z is the mean of the products, weighted by day.

    A missing return counts as 0, and its column is scaled up to keep its variance. Unlike pairwise
    deletion, that cannot give a negative eigenvalue.
    """
    weight_seen = weights @ (~y.isnan()).to(weights.dtype)
    return y.nan_to_num() * weights.sqrt()[:, None] / weight_seen.sqrt()
