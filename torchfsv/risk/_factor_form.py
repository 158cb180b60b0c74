"""A forecast's covariance in the form that optimisers and risk systems take."""

from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.risk._low_rank import LowRank

_SPARE_COLUMNS = 64
_ROUNDS = 100


class FactorForm(NamedTuple):
    """The result of `Forecast.factor_form`: a covariance matrix as B F B' + diag(d)."""

    exposures: pd.DataFrame
    """B, assets × factors."""
    factor_covariance: pd.DataFrame
    """F, factors × factors."""
    specific_variance: pd.Series
    """d, by asset."""


class MeanFactors(NamedTuple):
    """A model's factors over some steps, as means over its draws."""

    loadings: Tensor
    """(assets, factors)"""
    variance: Tensor
    """(factors): of each one's summed return."""


def factor_form(
    covariance: LowRank, factors: MeanFactors, assets: pd.Index, names: pd.Index
) -> FactorForm:
    """Return the nearest covariance with as many factors as the model has.

    A root of it is turned as near as it can come to the model's own, so that the factors keep their
    meaning (the orthogonal Procrustes problem). The exposures keep the size of the loadings.
    """
    nearest = _nearest(covariance, len(names))
    root = pad(nearest.columns, (0, len(names) - nearest.columns.shape[1]))
    model_root = factors.loadings * factors.variance.sqrt()
    precision = nearest.variances().reciprocal().nan_to_num(posinf=0)[:, None]
    left, _, right = torch.linalg.svd(root.T @ (precision * model_root))
    root = root @ left @ right

    def size(columns: Tensor) -> Tensor:
        return (precision * columns.square()).sum(0)

    variance = size(root) / size(factors.loadings)
    variance = variance.where(variance.isfinite() & (variance > 0), factors.variance)
    return FactorForm(
        exposures=pd.DataFrame((root / variance.sqrt()).numpy(), assets, names),
        factor_covariance=pd.DataFrame(variance.diag().numpy(), names, names),
        specific_variance=pd.Series(
            nearest.diagonal.numpy(), assets, name="specific_variance", copy=True
        ),
    )


def _nearest(covariance: LowRank, rank: int) -> LowRank:
    """Fit `rank` factors to the covariance S by maximum likelihood. The variances stay exact.

    Given the specific variances D, let M = D^-1/2 S D^-1/2 have the leading eigenvalues e and
    eigenvectors U. The best columns are then D^1/2 U (e - 1)^1/2 (Lawley and Maxwell, 1971). Each
    round improves U by one product with M, and gives D the variance that the columns leave.
    """
    covariance = covariance.truncated(rank + _SPARE_COLUMNS)
    fit = covariance.truncated(rank)
    if rank == 0 or covariance.columns.shape[1] <= rank:
        return fit
    variances = covariance.variances()
    columns, specific = fit
    span = columns
    for _ in range(_ROUNDS):
        weight = specific.rsqrt().nan_to_num(posinf=0)[:, None]
        basis = weight * torch.linalg.qr(weight * span).Q
        image = (
            covariance.columns @ (covariance.columns.T @ basis)
            + covariance.diagonal[:, None] * basis
        )
        eigenvalues, vectors = torch.linalg.eigh(basis.T @ image)
        span = image @ vectors
        eigenvalues = eigenvalues.clamp(min=1)
        columns = span * (eigenvalues - 1).sqrt() / eigenvalues
        specific = (variances - columns.square().sum(1)).clamp(min=0)
    return LowRank(columns, specific)
