"""Selections from the draws of a fit."""

import torch
from torch import Tensor

from torchfsv.models import STATES


def spaced_places(count: int, total: int) -> Tensor:
    """Return the middle place of each of `count` equal parts of `total` places."""
    return (2 * torch.arange(count, device="cpu") + 1) * total // (2 * count)


def spaced_parameters(draws: dict[str, Tensor], count: int) -> tuple[dict[str, Tensor], Tensor]:
    """Return `count` evenly spaced draws of the parameters, and their places among all draws."""
    places = spaced_places(count, total=draws["mu"].shape[:2].numel())
    chosen = {name: x.flatten(0, 1)[places] for name, x in draws.items() if name not in STATES}
    return chosen, places
