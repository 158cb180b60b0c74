"""The noise with which the filter estimates a day's density."""

from functools import lru_cache

import torch
from torch import Tensor

from torchfsv._utils import stream_key
from torchfsv.ops.internal import counter_normal

SCORE_DRAWS = 32

_DAYS_PER_KEY = 32


def mirrored_noise(like: Tensor, days: int, draws: int, factors: int, key: int) -> Tensor:
    """Return standard normals, (days, draws, factors + 1), in pairs of opposite sign."""
    shape = torch.Size([days, draws // 2, factors + 1])
    noise = counter_normal(like, shape.numel(), key).view(shape)
    return torch.cat([noise, -noise], 1)


def score_noise(days: range, factors: int, seed: int) -> Tensor:
    """Return those days' noise, on the CPU. A day's is the same however the days are grouped."""
    first, skipped = divmod(days.start, _DAYS_PER_KEY)
    last = days[-1] // _DAYS_PER_KEY
    blocks = [_block_of_days(number, factors, seed) for number in range(first, last + 1)]
    joined = blocks[0] if first == last else torch.cat(blocks)
    return joined[skipped : skipped + len(days)].clone()


@lru_cache(maxsize=2)  # for days that come one by one
def _block_of_days(number: int, factors: int, seed: int) -> Tensor:
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    key = stream_key(seed, f"scores {number}")
    return mirrored_noise(like, _DAYS_PER_KEY, SCORE_DRAWS, factors, key)
