"""Compares an operator's kernel with its twin, for `torchfsv doctor`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfsv.ops._examples import DIFFERENTIABLE, examples, moved
from torchfsv.ops._registry import TWINS, Outputs

NEEDS_FLOAT64 = frozenset(
    ["fit_proposal", "particle_filter", "conditional_smc", "panic_filter", "joint_filter"]
)
"""In float32, rounding changes which particles these resample, or when they stop iterating."""


def checked_arguments(name: str) -> dict[str, list[Any]]:
    """Return examples at a size that tries the operator's teams on a GPU.

    A team then spans several warps, and the last block and the last part of the days are ragged.
    """
    if name in NEEDS_FLOAT64 - {"fit_proposal"}:
        return examples(days=12, assets=4)  # their teams hold particles
    return examples(days=3 if name.startswith("dynamic") else 139, assets=70)


def largest_error(name: str, device: torch.device, dtype: torch.dtype = torch.float64) -> float:
    """Return how far an operator's kernel on `device` is from its twin on the CPU.

    The error is the largest over the outputs, each relative to its own size if that is above 1.
    """
    arguments = {key: moved(x, dtype) for key, x in checked_arguments(name).items()}
    if name in TWINS:
        actual = getattr(torch.ops.torchfsv, name)(*moved(arguments[name], device))
        expected = TWINS[name](*arguments[name])
    else:
        # An adjoint has no twin, so it is compared with autograd through its forward twin.
        forward = name.replace("_backward", "_forward")
        case = arguments[forward], arguments[name], DIFFERENTIABLE[forward]
        actual = _gradients(getattr(torch.ops.torchfsv, forward), *case, device)
        expected = _gradients(TWINS[forward], *case, torch.device("cpu"))
    # A kernel may give more outputs than its twin.
    return max(_relative_error(a.cpu(), e) for a, e in zip(actual, expected, strict=False))


def _gradients(
    function: Callable[..., Outputs],
    arguments: list[Any],
    adjoint_arguments: list[Any],
    differentiable: int,
    device: torch.device,
) -> Outputs:
    """Return the gradients of the first `differentiable` arguments, with `function` on `device`.

    The outputs' gradients are the last tensors among the adjoint's arguments.
    """
    leaves = [x.requires_grad_() for x in arguments[:differentiable]]
    tensors = [x for x in adjoint_arguments if isinstance(x, Tensor)]
    with torch.enable_grad():
        outputs = [x for x in function(*moved(arguments, device)) if x.requires_grad]
        return torch.autograd.grad(outputs, leaves, moved(tensors[-len(outputs) :], device))


def _relative_error(actual: Tensor, expected: Tensor) -> float:
    error = (actual - expected).abs().max() / expected.abs().max().clamp(min=1)
    return float(error.nan_to_num(torch.inf))
