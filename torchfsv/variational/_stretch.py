"""Takes a stretch of steps, and reads their ELBOs from the device at once."""

import math
from collections.abc import Callable, Sequence
from itertools import takewhile

import torch
from torch import Tensor

from torchfsv.variational._family import approximation_of
from torchfsv.variational._optimiser import Estimate, Stepper
from torchfsv.variational._schedule import Rates

StepFunction = Callable[[Rates], Estimate]
"""A stepper's `step`, or its `checked_step`."""


def longest_stretch(device: torch.device, window: int) -> int:
    """Return how many steps to take from one read to the next.

    A read costs nothing on the CPU, so there Ctrl-C and the progress bar can follow every step.
    """
    return 1 if device.type == "cpu" else window


def take_stretch(
    stepper: Stepper, steps: Sequence[int], take: Callable[[int, StepFunction], Tensor]
) -> list[float]:
    """Take the numbered `steps`, and return their ELBOs.

    `take(number, step)` calls `step` once, does whatever goes with it, and returns its ELBO.

    If a draw overflows, the device discards the rest of the stretch. Those steps are then taken
    again, one at a time and from the same noise. So the result does not depend on the stretches.
    """
    kept: list[float] = []
    if len(steps) > 1:
        approximation = approximation_of(stepper.family)
        calls_before = approximation.calls
        elbos = torch.stack([take(number, stepper.step) for number in steps]).tolist()
        kept = list(takewhile(math.isfinite, elbos))
        approximation.calls = calls_before + len(kept)
        stepper.guard.reset()
    return kept + [float(take(number, stepper.checked_step)) for number in steps[len(kept) :]]
