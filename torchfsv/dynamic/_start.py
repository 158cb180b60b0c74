"""The units of the filter, its number of factors, and its belief before the first day."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfsv.inference import count_factors, fit_free_loadings
from torchfsv.ops.internal import DynamicBelief, PartMoments

_MOST_FACTORS = 32

_ABSURD_MOVE = 30  # median moves
_WILD_MOVE = 5  # typical sizes
# Beyond this many factors, half as many again are kept spare.
_FEW_FACTORS = 8
_EM_ROUNDS = 15
_VARIMAX_ROUNDS = 40

# The factor analysis has seen the days that the filter is about to score. So it counts only as much
# as this many days, and is soon forgotten. Otherwise the learned drift would be too small.
_START_WEIGHT = 50
_LEAST_START_VARIANCE = 1e-3
# A variance that moves has a mean log this far below the log of its mean.
_LOG_GAP = 0.3
_LEVEL_VARIANCES = {"assets": 0.2, "factors": 0.1, "common": 0.02}
_PART_VARIANCE = 0.1
_LISTING_LEVEL_VARIANCE = 1.0


def typical_size(values: np.ndarray, largest_move: float = _ABSURD_MOVE) -> Tensor:
    """Return each column's root mean square, (assets), with absurd moves cut down.

    `largest_move` is in median sizes of the moves that are not 0, so that a peg has a limit too.
    """
    sizes = []
    for column in np.abs(values.T):
        seen = column[~np.isnan(column)]
        limit = largest_move * np.median(seen[seen > 0])
        sizes.append(np.sqrt(np.mean(np.minimum(seen, limit) ** 2)))
    return torch.tensor(sizes, device="cpu")


def without_stale_days(y: Tensor) -> Tensor:
    """Return the days to learn from: a return that repeats the two before it is set to NaN.

    A peg or a halt is perfectly predictable, and would outweigh all else in the learning.
    """
    is_stale = torch.zeros_like(y, dtype=torch.bool)
    is_stale[2:] = (y[2:] == y[1:-1]) & (y[2:] == y[:-2])
    return y.masked_fill(is_stale, torch.nan)


def choose_factors(y: Tensor) -> int:
    """Return the factors that a static analysis needs, and in a rich panel some more.

    A spare factor costs the filter little, and its loadings can drift toward a new source of risk.
    """
    enough = (2 * _MOST_FACTORS + _FEW_FACTORS) // 3
    needed = count_factors(pd.DataFrame(y.numpy()), enough, surcharge=1)
    spare = max(0, needed - _FEW_FACTORS) // 2
    return max(1, needed + spare)


def first_belief(y: Tensor, factors: int) -> Tensor:
    """Return a packed `DynamicBelief` from a static factor analysis of `y`, (days, assets)."""
    assets = y.shape[1]
    loadings, variance = fit_free_loadings(y.clamp(-_WILD_MOVE, _WILD_MOVE), factors, _EM_ROUNDS)
    variance = variance.clamp(min=_LEAST_START_VARIANCE)

    def by_column(of_assets: Tensor | float, of_factors: float, of_common: float) -> Tensor:
        parts = (y.new_zeros(assets) + of_assets, y.new_full((factors,), of_factors))
        return torch.cat([*parts, y.new_full((1,), of_common)])

    zeros = by_column(0, 0, 0)
    parts = PartMoments(*[zeros] * len(PartMoments._fields))._replace(
        level=by_column(variance.log() - _LOG_GAP, -_LOG_GAP, 0),
        level_level=by_column(*_LEVEL_VARIANCES.values()),
        slow_slow=zeros + _PART_VARIANCE,
        fast_fast=zeros + _PART_VARIANCE,
    )
    means = torch.cat([_rotated(loadings).T, y.new_zeros(factors, factors + 1)], 1)
    uncertainty = by_column(variance / _START_WEIGHT, 0, 0).expand(factors, -1)
    # Rounding removes the last bits, which depend on the thread count.
    return DynamicBelief(parts, means, uncertainty).pack().float().double()


def listing_belief(belief: DynamicBelief, peers: Tensor) -> Tensor:
    """Return a new asset's column of a packed belief, as if it were drawn from among its `peers`.

    `peers` is a mask of the assets in `belief`.
    """
    zero = belief.loadings.new_zeros(())
    parts = PartMoments(*[zero] * len(PartMoments._fields))._replace(
        level=belief.parts.level[: belief.assets][peers].median(),
        level_level=zero + _LISTING_LEVEL_VARIANCE,
        slow_slow=zero + _PART_VARIANCE,
        fast_fast=zero + _PART_VARIANCE,
    )
    loadings = belief.loadings[:, : belief.assets][:, peers]
    # The peers may be few or alike, so one more is imagined, whose variance is all systematic.
    scatter = (loadings - loadings.mean(1, keepdim=True)).square().sum(1)
    variance = (scatter + 1 / belief.factors) / loadings.shape[1]
    return torch.cat([torch.stack(parts), loadings.mean(1), variance])


def _rotated(loadings: Tensor) -> Tensor:
    """Rotate the loadings, (assets, factors), into a market and sparse minor factors.

    The market is all that the factors give to the sum of the standardised returns. The minor
    factors come in order of size. Sparse ones suit a filter whose variances are independent.
    """
    direction = loadings.sum(0)[:, None]
    basis = torch.linalg.qr(direction, mode="complete").Q
    market, minor = (loadings @ basis).tensor_split([1], 1)
    minor = _varimax(minor @ torch.linalg.eigh(minor.T @ minor).eigenvectors)
    minor = minor[:, minor.square().sum(0).argsort(descending=True)]
    # A minor factor's loadings sum to 0, so its sign is that of its largest ones.
    leaning = torch.cat([market.sum(0), minor.pow(3).sum(0)])
    return torch.cat([market, minor], 1) * torch.where(leaning < 0, -1, 1)


def _varimax(loadings: Tensor) -> Tensor:
    """Return the rotation whose columns' squares vary the most (Kaiser, 1958)."""
    rotated = loadings
    for _ in range(_VARIMAX_ROUNDS):
        slope = rotated * (rotated.square() - rotated.square().mean(0))
        left, _, right = torch.linalg.svd(loadings.T @ slope)
        rotated = loadings @ left @ right
    return rotated
