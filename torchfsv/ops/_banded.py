"""The paths of a conditionally structured Gaussian. See csrc/core/banded.hpp."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchfsv.ops import _recurrence
from torchfsv.ops._backend import has_kernel
from torchfsv.ops._registry import Outputs, define, empty


def draw_banded(weights: Tensor, gap: Tensor, noise: Tensor) -> Outputs:
    """The path, (days, series), and its log density, (series).

    `weights` is (days, 3, 1 + parameters, series), and `gap` is (parameters, series).
    """
    function = _forward if has_kernel(weights.device) else _twin
    return function(weights, gap, noise.detach())


def bands(weights: Tensor, gap: Tensor) -> Outputs:
    """d, D gap, the log of C's diagonal, and the entries below it. Each is (..., days, series)."""
    slopes = torch.einsum("tbgs,...gs->b...ts", weights[:, :, 1:], gap)
    centre, log_diagonal, below = weights[:, :, 0].unbind(1)
    return centre, slopes[0], log_diagonal + slopes[1], below + slopes[2]


def banded_log_density(weights: Tensor, gap: Tensor, path: Tensor) -> Tensor:
    centre, pull, log_diagonal, below = bands(weights, gap)
    u = path - centre
    noise = log_diagonal.exp() * u + below * _recurrence.previous_day(u, backward=True) - pull
    return (log_diagonal - (noise.square() + math.log(2 * math.pi)) / 2).sum(-2)


def _twin(weights: Tensor, gap: Tensor, noise: Tensor) -> Outputs:
    centre, pull, log_diagonal, below = bands(weights, gap)
    inverse = (-log_diagonal).exp()
    path = centre + _recurrence._twin((pull + noise) * inverse, -below * inverse, pull[:0], True)[0]
    score = banded_log_density(weights, gap.detach(), path.detach())
    return path, banded_log_density(weights, gap, path) - (score - score.detach())


def _setup(ctx: Any, inputs: Outputs, output: Outputs) -> None:
    ctx.save_for_backward(*inputs, output[0])


@once_differentiable
def _gradient(ctx: Any, grad_path: Tensor, grad_log_density: Tensor) -> tuple[Tensor | None, ...]:
    return *_backward(*ctx.saved_tensors, grad_path, grad_log_density)[:2], None


_INPUTS = "Tensor weights, Tensor gap, Tensor noise"

_forward = define(
    f"banded_forward({_INPUTS}) -> (Tensor path, Tensor log_density)",
    lambda weights, gap, noise: (*empty(noise, 1), noise.new_empty(noise.shape[1])),
    twin=_twin,
    setup=_setup,
    backward=_gradient,
)

_backward = define(
    f"banded_backward({_INPUTS}, Tensor path, Tensor grad_path, Tensor grad_log_density)"
    " -> (Tensor grad_weights, Tensor grad_gap, Tensor carried)",
    lambda weights, gap, *_: (*empty(weights, 1), *empty(gap, 1), gap.new_empty(2, gap.shape[1])),
    twin=None,
)
