"""The regimes of a panic model: which assets each strikes, and how one follows another."""

from functools import lru_cache
from itertools import combinations

import numpy as np
import torch
from torch import Generator, Tensor


@lru_cache(4)
def _members(assets: int, largest: int) -> np.ndarray:
    subsets = (x for size in range(largest + 1) for x in combinations(range(assets), size))
    return np.array([(*x, *[assets] * (largest - len(x))) for x in subsets], float)


def members_of(assets: int, largest: int) -> Tensor:
    """(regimes, largest): each regime's assets, padded with their number. The first is empty."""
    return torch.from_numpy(_members(assets, largest))


def next_regime(regime: Tensor, stay: Tensor, count: int, generator: Generator) -> Tensor:
    other = (regime + torch.randint(1, count, regime.shape, generator=generator)) % count
    return regime.where(torch.rand(regime.shape, generator=generator) < stay, other)
