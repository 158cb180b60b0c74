"""What a PMMH run keeps of its iterations, and the draws and paths that follow from it."""

import math
from functools import partial

import torch
from torch import Tensor

from torchfsv._utils import require_memory
from torchfsv.pmmh._settings import PMMH
from torchfsv.pmmh._space import Space
from torchfsv.pmmh._target import Target

# The daily moments come from whole trajectories: as many as `_WORKING_NUMBERS` of memory allow.
_MOST_TRAJECTORIES = 1024
_FEWEST_TRAJECTORIES = 16
_WORKING_NUMBERS = 2**25

_BYTES_PER_KEPT_NUMBER = 48
"""It allows for the copies that turn points into draws."""


class Record:
    """Every kept point with the end of its trajectory, and the whole trajectories of a few."""

    def __init__(self, target: Target, space: Space, settings: PMMH) -> None:
        self._target = target
        self._space = space
        self._chains = settings.chains
        all_draws = settings.draws * settings.chains
        room = _WORKING_NUMBERS // target.working_size
        wanted = min(_MOST_TRAJECTORIES, max(_FEWEST_TRAJECTORIES, room))
        self._stride = math.ceil(all_draws / wanted)
        """The kept draws from one whole trajectory to the next."""
        whole = math.ceil(settings.draws / self._stride)

        points = (settings.draws + settings.warmup) * settings.chains * target.blocks
        kept_bytes = _BYTES_PER_KEPT_NUMBER * points * (space.size + target.end_size)
        working_bytes = torch.float64.itemsize * whole * settings.chains * target.working_size
        require_memory(
            kept_bytes + working_bytes, f"Keeping {all_draws:,} draws", "Lower draws and raise thin"
        )
        shape = (settings.chains, target.blocks)
        zeros = partial(torch.zeros, device="cpu")
        self.points = zeros(settings.draws, *shape, space.size, dtype=torch.float64)
        self.ends = zeros(settings.draws, *shape, target.end_size, dtype=torch.float32)
        self.trajectories = zeros(whole, *shape, target.trajectory_size, dtype=torch.float32)

    def add(self, place: int, point: Tensor, trajectory: Tensor) -> None:
        """Keep every chain's point and trajectory, as its draw number `place`."""
        self.points[place] = point
        self.ends[place] = trajectory[..., -self._target.end_size :]
        if place % self._stride == 0:
            self.trajectories[place // self._stride] = trajectory

    def draws(self, count: int) -> dict[str, Tensor]:
        """Return `Solution.draws`, from each chain's first `count` draws."""
        values = self._space.values(self.points[:count].transpose(0, 1).flatten(0, 1))
        ends = self.ends[:count].transpose(0, 1).flatten(0, 1).double()
        draws = values | self._target.last_states(values, ends)
        return {name: x.unflatten(0, (self._chains, -1)).contiguous() for name, x in draws.items()}

    def paths(self, count: int, draws: dict[str, Tensor], seed: int) -> dict[str, Tensor]:
        """Return the daily moments, from the whole trajectories among the first `count` draws."""
        points = self.points[: count : self._stride]
        trajectories = self.trajectories[: len(points)].flatten(0, 1).double()
        values = self._space.values(points.flatten(0, 1))
        return self._target.paths(values, trajectories, draws, seed)
