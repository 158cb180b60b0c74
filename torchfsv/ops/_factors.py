"""A day's components, and the Gaussian of its factors. See csrc/core/model/factors.hpp.

A day has assets + factors independent components, z = y - A f. The augmented loadings A are the
loadings stacked on minus the identity, and y is the returns followed by zeros. So the first
components are the residuals, and the last are the factors themselves.

If the log-variances have a first axis of draws, the other arguments may, and the results do.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.ops._twin_math import LOG_TWO_PI


def augmented_loadings(loadings: Tensor) -> Tensor:
    """Return A, (..., components, factors), for loadings that are (..., assets, factors)."""
    identity = torch.eye(loadings.shape[-1], dtype=loadings.dtype, device=loadings.device)
    return torch.cat([loadings, identity.neg_().expand(*loadings.shape[:-2], -1, -1)], -2)


def components(returns: Tensor, log_variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return y, the precisions exp(-h), and 1 for each cell that is observed.

    Each is (days, components), and is 0 where a return is missing.
    """
    y = pad(returns, (0, log_variance.shape[-1] - returns.shape[-1]))
    seen = ~y.isnan()
    return y.where(seen, 0), (-log_variance).exp().where(seen, 0), seen.to(returns.dtype)


def condition(augmented_loadings: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Return each day's Gaussian of the factors, whose density is ∝ exp(-sum weight z² / 2).

    `y` and `weight` are (days, components).

    Returns:
        The mean, (days, factors), and the root, (days, factors, factors): the lower triangular R
        whose R'R is the covariance.
    """
    precision = torch.einsum(
        "...ti,...ik,...il->...tkl", weight, augmented_loadings, augmented_loadings
    )
    root = _covariance_root(precision)
    shift = ((weight * y) @ augmented_loadings)[..., None]
    return (root.mT @ (root @ shift))[..., 0], root


def condition_by_set(
    augmented_loadings: Tensor, y: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """Do as `condition` does, with loadings of its own for each row of `y` and `weight`."""
    weighted = augmented_loadings.mT * weight[..., None, :]
    root = _covariance_root(weighted @ augmented_loadings)
    shift = weighted @ y[..., None]
    return (root.mT @ (root @ shift))[..., 0], root


def _covariance_root(precision: Tensor) -> Tensor:
    """Return the lower triangular R whose R'R is the inverse of `precision`."""
    identity = torch.eye(precision.shape[-1], dtype=precision.dtype, device=precision.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(precision), identity, upper=False)


def component_variances(augmented_loadings: Tensor, root: Tensor) -> Tensor:
    """Return the variance of each z under the factors' Gaussian, (days, components)."""
    return (root @ augmented_loadings.mT.unsqueeze(-3)).square().sum(-2)


def log_normaliser(root: Tensor) -> Tensor:
    """Return log det(2 pi R'R) / 2, which integrating out the factors adds to a log density."""
    return (root.diagonal(dim1=-2, dim2=-1).log() + LOG_TWO_PI / 2).sum(-1)
