"""The noise with which the filter estimates a day's density."""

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


def score_noise(like: Tensor, days: range, factors: int, seed: int) -> Tensor:
    """Return the noise of those days. A day's is the same however the days are grouped."""
    first, skipped = divmod(days.start, _DAYS_PER_KEY)
    keys = [stream_key(seed, f"scores {n}") for n in range(first, days[-1] // _DAYS_PER_KEY + 1)]
    blocks = [mirrored_noise(like, _DAYS_PER_KEY, SCORE_DRAWS, factors, key) for key in keys]
    return torch.cat(blocks)[skipped : skipped + len(days)]
