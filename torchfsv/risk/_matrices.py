"""Covariance, precision and correlation matrices, from their parts in a factor model."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import cpu_tensor, first_few, require_memory

CovarianceParts = tuple[Tensor, Tensor]
"""One covariance matrix, as columns C, (draws, assets, rank), and a diagonal d, (assets). The
matrix is the mean of C C' over the draws, plus diag(d)."""


class DrawnParts(NamedTuple):
    """A covariance matrix for each draw: B diag(v) B' + diag(u)."""

    loadings: Tensor
    """B, (draws, assets, factors)"""
    factor_variance: Tensor
    """v, (draws, factors)"""
    residual_variance: Tensor
    """u, (draws, assets)"""


def covariance(parts: CovarianceParts) -> Tensor:
    """Return the matrix mean(C C') + diag(d), (assets, assets). It is exactly symmetric."""
    columns, diagonal = parts
    require_memory(
        32 * len(diagonal) ** 2,
        f"A covariance matrix of {len(diagonal):,} assets",
        "Use a forecast's factor_form, or the loadings and variances in `draws`",
    )
    systematic = systematic_covariance(columns)
    return (systematic + systematic.T) / 2 + torch.diag(diagonal)


def systematic_covariance(columns: Tensor) -> Tensor:
    """Return the mean of C C', (assets, assets), over draws of C, (draws, assets, rank)."""
    side_by_side = columns.transpose(0, 1).flatten(1)
    return side_by_side @ side_by_side.T / len(columns)


def variances(parts: CovarianceParts) -> Tensor:
    """Return the diagonal of `covariance(parts)`, (assets), without forming the matrix."""
    columns, diagonal = parts
    return torch.linalg.vector_norm(columns, dim=2).square().mean(0) + diagonal


def covariance_with(parts: CovarianceParts, weights: Tensor) -> Tensor:
    """Return `covariance(parts)` times `weights`, (assets), without forming the matrix."""
    columns, diagonal = parts
    return (columns @ (weights @ columns)[..., None]).mean(0)[:, 0] + diagonal * weights


def covariance_draws(parts: DrawnParts) -> Tensor:
    """Return each draw's B diag(v) B' + diag(u), (draws, assets, assets)."""
    _require_room(parts)
    systematic = parts.loadings * parts.factor_variance[:, None] @ parts.loadings.mT
    return systematic + parts.residual_variance.diag_embed()


def precision_draws(parts: DrawnParts) -> Tensor:
    """Return the inverses of `covariance_draws`, by a factorisation of the factors' size alone.

    With C = B diag(v)^(1/2) and U = diag(u), Woodbury's identity gives

        (C C' + U)^-1 = U^-1 - U^-1 C (I + C' U^-1 C)^-1 C' U^-1.
    """
    _require_room(parts)
    columns = parts.loadings * parts.factor_variance[:, None].sqrt()
    weighted = columns / parts.residual_variance[..., None]
    identity = torch.eye(columns.shape[2], device=columns.device)
    lower = torch.linalg.cholesky(columns.mT @ weighted + identity)
    half = torch.linalg.solve_triangular(lower, weighted.mT, upper=False)
    return parts.residual_variance.reciprocal().diag_embed() - half.mT @ half


def by_assets(matrix: Tensor, assets: pd.Index) -> pd.DataFrame:
    """Label both axes of a matrix with the assets."""
    return pd.DataFrame(matrix.numpy(), index=assets, columns=assets)


def inverse(matrix: pd.DataFrame) -> pd.DataFrame:
    """Return the inverse of a covariance matrix."""
    known = matrix.index[np.diag(matrix) == 0]
    if len(known):
        raise ValueError(f"there is no precision, since the return of {first_few(known)} is given")
    lower = torch.linalg.cholesky(cpu_tensor(matrix))
    return by_assets(lower.cholesky_inverse(), matrix.index)


def correlation(matrix: pd.DataFrame) -> pd.DataFrame:
    """Return the correlations of a covariance matrix. The diagonal is exactly 1."""
    sd = np.sqrt(np.diag(matrix))
    sd = np.where(sd > 0, sd, 1)  # a return that is given has no correlation
    values = matrix.to_numpy() / np.outer(sd, sd)
    np.fill_diagonal(values, 1)
    return pd.DataFrame(values, index=matrix.index, columns=matrix.columns)


def _require_room(parts: DrawnParts) -> None:
    draws, assets = parts.residual_variance.shape
    require_memory(
        16 * draws * assets**2, f"{draws:,} matrices of {assets:,} assets", "Fit with fewer draws"
    )
