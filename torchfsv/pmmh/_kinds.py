"""Which target PMMH samples for each kind of model."""

import torch

from torchfsv.inference import Problem
from torchfsv.models import traits_of
from torchfsv.pmmh._panic import PanicTarget
from torchfsv.pmmh._series import SeriesTarget
from torchfsv.pmmh._target import Target

TARGETS: dict[str, type[Target]] = {"sv": SeriesTarget, "panic": PanicTarget}


def target_of(problem: Problem, device: torch.device) -> Target:
    """Return the target for a problem that has passed `PMMHEngine.check`."""
    return TARGETS[traits_of(problem.model).kind](problem, device)
