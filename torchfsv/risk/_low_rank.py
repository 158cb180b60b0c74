"""A covariance matrix as X X' + diag(d), which is used without forming it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv._utils import random_stream
from torchfsv.distributions import standard_normal
from torchfsv.risk._matrices import CovarianceParts

_SPARE_DIRECTIONS = 10
_POWER_ITERATIONS = 4
_LEAST_SPECIFIC_SHARE = 1e-4


class LowRank(NamedTuple):
    """The matrix X X' + diag(d)."""

    columns: Tensor
    """X, (assets, rank)"""
    diagonal: Tensor
    """d, (assets)"""

    @classmethod
    def of_parts(cls, parts: CovarianceParts) -> "LowRank":
        """Put the draws' columns side by side."""
        columns, diagonal = parts
        by_asset = columns.transpose(0, 1)
        scaled = torch.div(by_asset, math.sqrt(len(columns)), out=columns.new_empty(by_asset.shape))
        return cls(scaled.flatten(1), diagonal)

    def variances(self) -> Tensor:
        """Return the matrix's diagonal, (assets)."""
        return torch.linalg.vector_norm(self.columns, dim=1).square() + self.diagonal

    def times(self, vector: Tensor) -> Tensor:
        """Return the matrix times a vector, (assets)."""
        return self.columns @ (vector @ self.columns) + self.diagonal * vector

    def of_assets(self, chosen: Tensor) -> "LowRank":
        """Return the matrix of the assets in a mask."""
        return self if chosen.all() else LowRank(self.columns[chosen], self.diagonal[chosen])

    def truncated(self, rank: int) -> "LowRank":
        """Keep at most `rank` principal directions of X, and put the rest on the diagonal.

        The variances stay exact. Each asset's row is measured in units of its specific sd, since an
        error matters most where little else adds to a portfolio's variance. The directions come
        from subspace iteration (Halko, Martinsson and Tropp, 2011).
        """
        columns = self.columns
        if columns.shape[1] <= rank:
            return self
        variances = self.variances()
        specific = self.diagonal.maximum(_LEAST_SPECIFIC_SHARE * variances)
        weight = specific.rsqrt().nan_to_num(posinf=0)[:, None]
        size = min(rank + _SPARE_DIRECTIONS, *columns.shape)
        images = standard_normal(columns.new_empty(len(columns), size), random_stream(0, "basis"))
        for _ in range(_POWER_ITERATIONS):
            basis = torch.linalg.qr(columns.T @ (weight * images)).Q
            projected = columns @ basis
            images = torch.linalg.qr(weight * projected).Q
        directions = torch.linalg.svd(weight * projected, full_matrices=False).Vh[:rank]
        kept = projected @ directions.T
        return LowRank(kept, (variances - kept.square().sum(1)).maximum(self.diagonal))
