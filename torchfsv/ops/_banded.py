"""The paths of a conditionally structured Gaussian. See csrc/core/variational/banded.hpp.

    path = d + C^-T (D gap + noise)

`gap` is the mean of a series' parameters less their draw. C is lower bidiagonal, and the logs of
its diagonal and the entries below are affine in the gap.

`weights` is (days, 3, 1 + parameters, series). Its three bands are d with D, the log diagonal, and
the entries below. Each has a constant, and then a slope for each entry of the gap.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchfsv.ops._backend import has_kernel
from torchfsv.ops._recurrence import previous_day, recurrence_twin
from torchfsv.ops._registry import Outputs, define, empty
from torchfsv.ops._twin_math import LOG_TWO_PI


class Bands(NamedTuple):
    """The Gaussian of the paths at one gap. Each field broadcasts to (..., days, series)."""

    centre: Tensor
    """d"""
    pull: Tensor
    """D gap"""
    log_diagonal: Tensor
    """The log of C's diagonal."""
    below: Tensor
    """The entries of C below its diagonal."""


def draw_banded(weights: Tensor, gap: Tensor, noise: Tensor) -> Outputs:
    """Return the path, (days, series), and its log density, (series).

    `gap` is (parameters, series). The standard normal `noise`, (days, series), takes no gradient.
    """
    function = _forward if has_kernel(weights.device) else _twin
    return function(weights, gap, noise.detach())


def bands(weights: Tensor, gap: Tensor) -> Bands:
    """Return the Gaussian of the paths at `gap`, which is (..., parameters, series)."""
    changes = torch.einsum("tbgs,...gs->b...ts", weights[:, :, 1:], gap)
    pull, log_diagonal_change, below_change = changes
    centre, log_diagonal, below = weights[:, :, 0].unbind(1)
    return Bands(centre, pull, log_diagonal + log_diagonal_change, below + below_change)


def banded_log_density(weights: Tensor, gap: Tensor, path: Tensor) -> Tensor:
    """Return the log density of a path, (..., series), from its noise C' (path - d) - D gap."""
    centre, pull, log_diagonal, below = bands(weights, gap)
    deviation = path - centre
    noise = log_diagonal.exp() * deviation + below * previous_day(deviation, backward=True) - pull
    return (log_diagonal - (noise.square() + LOG_TWO_PI) / 2).sum(-2)


def _twin(weights: Tensor, gap: Tensor, noise: Tensor) -> Outputs:
    centre, pull, log_diagonal, below = bands(weights, gap)
    inverse = (-log_diagonal).exp()
    no_damping = pull.new_empty(0, pull.shape[1])
    (deviation,) = recurrence_twin(
        (pull + noise) * inverse, -below * inverse, no_damping, backward=True
    )
    path = centre + deviation
    # The weights' gradient leaves out the score at the fixed path. That has mean 0, and without it
    # the ELBO's gradient has no noise where q is exact (Roeder, Wu and Duvenaud, 2017).
    at_fixed_path = banded_log_density(weights, gap.detach(), path.detach())
    log_density = banded_log_density(weights, gap, path)
    return path, log_density - (at_fixed_path - at_fixed_path.detach())


def _setup(ctx: Any, inputs: Outputs, output: Outputs) -> None:
    path, _log_density = output
    ctx.save_for_backward(*inputs, path)


@once_differentiable
def _gradient(ctx: Any, grad_path: Tensor, grad_log_density: Tensor) -> tuple[Tensor | None, ...]:
    grad_weights, grad_gap, _carried = _backward(*ctx.saved_tensors, grad_path, grad_log_density)
    return grad_weights, grad_gap, None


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
