"""The regimes of a panic model: which assets each strikes, and how one follows another."""

from functools import lru_cache
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from torchfsv.distributions import Noise, standard_uniform, uniform_integers


@lru_cache(4)
def _members(assets: int, largest: int) -> np.ndarray:
    subsets = (x for size in range(largest + 1) for x in combinations(range(assets), size))
    padded = [(*subset, *[assets] * (largest - len(subset))) for subset in subsets]
    return np.array(padded, float)


def members_of(assets: int, largest: int) -> Tensor:
    """Return each regime's assets, as (regimes, largest), padded with the number of assets.

    The regimes are the subsets of at most `largest` assets. The first is empty.
    """
    return torch.from_numpy(_members(assets, largest))


def next_regime(regime: Tensor, stay: Tensor, count: int, generator: Noise) -> Tensor:
    """Draw the next day's regime: the same with probability `stay`, or any other of `count`."""
    other = (regime + uniform_integers(1, count, regime.shape, generator)) % count
    stays = standard_uniform(regime.shape, generator) < stay
    return regime.where(stays, other)
