"""Covariance and correlation matrices from draws of the loadings."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import require_memory


def covariance(columns: Tensor, diagonal: Tensor, assets: pd.Index) -> pd.DataFrame:
    """The mean of C C' over draws of C, (draws, assets, rank), plus a diagonal."""
    require_memory(
        32 * len(assets) ** 2,
        f"A covariance matrix of {len(assets):,} assets",
        "Use the loadings and variances in `draws` instead",
    )
    stacked = columns.transpose(0, 1).flatten(1)
    common = stacked @ stacked.T / len(columns)
    matrix = (common + common.T) / 2 + torch.diag(diagonal)
    return pd.DataFrame(matrix.numpy(), index=assets, columns=assets)


def covariance_draws(loadings: Tensor, factor_variance: Tensor, variance: Tensor) -> Tensor:
    """One matrix for each draw, along any leading axes."""
    _require_room(variance)
    return loadings * factor_variance[..., None, :] @ loadings.mT + variance.diag_embed()


def precision_draws(loadings: Tensor, factor_variance: Tensor, variance: Tensor) -> Tensor:
    """The inverses of `covariance_draws`, which need a factorisation of the factors' size alone."""
    _require_room(variance)
    columns = loadings * factor_variance[..., None, :].sqrt()
    scaled = columns / variance[..., None]
    lower = torch.linalg.cholesky(columns.mT @ scaled + torch.eye(loadings.shape[-1]))
    half = torch.linalg.solve_triangular(lower, scaled.mT, upper=False)
    return variance.reciprocal().diag_embed() - half.mT @ half


def _require_room(variance: Tensor) -> None:
    require_memory(
        16 * variance.numel() * variance.shape[-1],
        f"{variance[..., 0].numel():,} matrices of {variance.shape[-1]:,} assets",
        "Fit with fewer draws",
    )


def inverse(matrix: pd.DataFrame) -> pd.DataFrame:
    values = torch.linalg.cholesky(torch.tensor(matrix.to_numpy())).cholesky_inverse()
    return pd.DataFrame(values.numpy(), index=matrix.index, columns=matrix.columns)


def correlation(matrix: pd.DataFrame) -> pd.DataFrame:
    sd = np.sqrt(np.diag(matrix))
    values = matrix.to_numpy() / np.outer(sd, sd)
    np.fill_diagonal(values, 1)
    return pd.DataFrame(values, index=matrix.index, columns=matrix.columns)
