"""Draws from the generalised inverse Gaussian. See csrc/core/base/gig.hpp."""

import torch
from torch import Tensor

from torchfsv.ops._backend import launch


def log_gig(p: Tensor, log_chi: Tensor, log_psi: Tensor, key: int) -> Tensor:
    """Draw log x, for x with density ∝ x^(p - 1) exp(-(chi / x + psi x) / 2).

    The three tensors and the result have one shape. `key` seeds the noise, and is below 2^53.
    """
    log_x = torch.empty(p.numel(), dtype=p.dtype, device=p.device)
    inputs = {"p": p.flatten(), "log_chi": log_chi.flatten(), "log_psi": log_psi.flatten()}
    launch("gig", inputs, {"log_x": log_x}, {"key": key})
    return log_x.view(p.shape)
