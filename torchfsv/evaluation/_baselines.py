"""Covariance estimators to compare a model with. Each forecasts a normal with mean 0."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import DataError
from torchfsv.data import as_regressors, as_table, label


class Baseline(ABC):
    def covariance(self, returns: Any, *, observed_factors: Any = None) -> pd.DataFrame:
        """The estimate for the day after these returns, assets × assets."""
        table = as_table(returns, "returns")
        for name in table.columns[table.count() < 2][:1]:
            raise DataError(f"column {label(name)} has fewer than 2 returns. Drop it")
        dates = table.index if isinstance(returns, pd.DataFrame | pd.Series) else len(table)
        factors = as_regressors(observed_factors, "observed factors", dates)
        self._check_factors(factors.shape[1])
        matrix = self._estimate(*(torch.tensor(x.to_numpy()) for x in (table, factors)))
        return pd.DataFrame(matrix.numpy(), table.columns, table.columns)

    def _check_factors(self, count: int) -> None:
        if count:
            raise ValueError(f"{type(self).__name__} takes no observed_factors")

    @abstractmethod
    def _estimate(self, y: Tensor, factors: Tensor) -> Tensor: ...


def _weighted(y: Tensor, weights: Tensor) -> Tensor:
    """Z, where Z' Z is the weighted mean of the products.

    A missing cell counts as 0, and its column is scaled up to keep its variance. Unlike pairwise
    deletion, that cannot give a negative eigenvalue.
    """
    seen = weights @ (~y.isnan()).to(weights.dtype)
    return y.nan_to_num() * weights.sqrt()[:, None] / seen.sqrt()


@dataclass(frozen=True)
class EWMA(Baseline):
    """The mean of the returns' products, where each day weighs `decay` times the next."""

    decay: float = 0.99

    def __post_init__(self) -> None:
        if not isinstance(self.decay, Real) or not 0 < self.decay <= 1:
            raise ValueError(f"decay must be above 0 and at most 1, not {self.decay!r}")

    def _estimate(self, y: Tensor, factors: Tensor) -> Tensor:
        age = torch.arange(len(y) - 1, -1, -1, dtype=y.dtype)
        z = _weighted(y, (age * math.log(self.decay)).clamp(min=-300).exp())
        return z.T @ z


@dataclass(frozen=True)
class LedoitWolf(Baseline):
    """The sample covariance, shrunk toward a multiple of the identity (Ledoit and Wolf, 2004)."""

    def _estimate(self, y: Tensor, factors: Tensor) -> Tensor:
        z = _weighted(y - y.nanmean(0), y.new_ones(len(y)))
        sample = z.T @ z
        target = sample.diagonal().mean() * torch.eye(len(sample), dtype=y.dtype)
        noise = z.square().sum(1).square().sum() - sample.square().sum() / len(y)
        share = (noise / (sample - target).square().sum()).nan_to_num(0).clamp(0, 1)
        return sample.lerp(target, share)


@dataclass(frozen=True)
class CKL(Baseline):
    """Each asset regressed on a constant and the observed factors, with uncorrelated residuals
    (Chan, Karceski and Lakonishok, 1999)."""

    def _check_factors(self, count: int) -> None:
        if not count:
            raise ValueError("CKL needs observed_factors, such as Fama and French's")

    def _estimate(self, y: Tensor, factors: Tensor) -> Tensor:
        centred, seen = factors - factors.mean(0), (~y.isnan()).to(y.dtype)
        x = torch.nn.functional.pad(centred, (1, 0), value=1)
        products = (seen.T @ (x[:, :, None] * x[:, None]).flatten(1)).unflatten(1, 2 * x.shape[1:])
        slopes = (products.pinverse() @ (y.nan_to_num().T @ x)[..., None])[..., 0]
        own = (y - x @ slopes.T).square().nansum(0) / (seen.sum(0) - x.shape[1]).clamp(min=1)
        common = centred.T @ centred / (len(y) - 1)
        return slopes[:, 1:] @ common @ slopes[:, 1:].T + own.diag()
