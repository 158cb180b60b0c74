"""Selections from the draws of a fit."""

import torch
from torch import Tensor

from torchfsv.models import STATES


def spaced_parameters(draws: dict[str, Tensor], count: int) -> tuple[dict[str, Tensor], Tensor]:
    """Evenly spaced draws of a fit, and their places among all of them."""
    places = (2 * torch.arange(count) + 1) * draws["mu"].shape[:2].numel() // (2 * count)
    return {
        name: x.flatten(0, 1)[places] for name, x in draws.items() if name not in STATES
    }, places
