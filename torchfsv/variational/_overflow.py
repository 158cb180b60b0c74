"""Decides on the device whether a step's draw is kept."""

import math

import torch
from torch import Tensor


class OverflowGuard:
    """Discards a draw that overflows, and then every later draw until `reset`.

    So the host may launch many steps without waiting. If it later finds that one of them failed,
    the family and its optimisers are still as they were before that step.
    """

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self.is_kept = torch.ones((), dtype=torch.bool, device=device)
        """Whether every draw since the last reset has been finite."""
        # Adam squares the gradient.
        self._largest_norm = self.is_kept.new_full((), torch.finfo(dtype).max ** 0.5, dtype=dtype)
        self._nan = self.is_kept.new_full((), math.nan, dtype=dtype)

    def judge(self, elbo: Tensor, norm: Tensor) -> None:
        """Update `is_kept`, from a draw's ELBO and the norm of its gradient."""
        norm_or_nan = norm.add(elbo, alpha=0)  # 0 times the ELBO is NaN unless that is finite
        self.is_kept.logical_and_(norm_or_nan < self._largest_norm)

    def reported(self, elbo: Tensor) -> Tensor:
        """Return a copy of the last draw's ELBO, or NaN if the draw was discarded."""
        return elbo.where(self.is_kept, self._nan)

    def reset(self) -> None:
        self.is_kept.fill_(True)
