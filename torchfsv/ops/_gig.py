"""Draws from the generalised inverse Gaussian. See csrc/core/gig.hpp."""

import torch
from torch import Tensor

from torchfsv.ops._backend import launch


def log_gig(p: Tensor, log_chi: Tensor, log_psi: Tensor, key: int) -> Tensor:
    """log x, for x with density ∝ x^(p - 1) exp(-(chi / x + psi x) / 2). `key` is below 2^53."""
    result = torch.empty(p.numel(), dtype=p.dtype, device=p.device)
    launch("gig", [x.flatten() for x in (p, log_chi, log_psi)], [result], [key])
    return result.view(p.shape)
