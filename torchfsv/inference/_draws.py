"""Selections from the draws of a fit."""

import torch
from torch import Tensor

from torchfsv.models import STATES


def spaced_parameters(draws: dict[str, Tensor], count: int) -> tuple[dict[str, Tensor], Tensor]:
    """Return `count` evenly spaced draws of the parameters, and their places among all draws."""
    total = draws["mu"].shape[:2].numel()
    places = (2 * torch.arange(count) + 1) * total // (2 * count)
    chosen = {name: x.flatten(0, 1)[places] for name, x in draws.items() if name not in STATES}
    return chosen, places
