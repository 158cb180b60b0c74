"""A standardised AR(1) path, rescaled, and its density. See csrc/core/variational/ar1.hpp."""

from typing import Any

from torch import Tensor
from torch.autograd.function import once_differentiable

from torchfsv.ops._backend import has_kernel
from torchfsv.ops._registry import Outputs, define, empty
from torchfsv.ops._twin_math import LOG_TWO_PI


def standard_ar1(process: Tensor, x: Tensor) -> Outputs:
    """Return the path mu + sigma x, (days, series), and the log density of x, (series).

    `process` stacks mu, phi and sigma, each (series). The density is that of a stationary AR(1)
    with mean 0, persistence phi and standard normal shocks.
    """
    function = _forward if has_kernel(x.device) else _twin
    return function(process, x)


def _twin(process: Tensor, x: Tensor) -> Outputs:
    mu, phi, sigma = process
    shocks = x[1:] - phi * x[:-1]
    sum_of_squares = shocks.square().sum(0) + (1 - phi**2) * x[0].square()
    path = mu + sigma * x
    log_density = ((1 - phi**2).log() - sum_of_squares - len(x) * LOG_TWO_PI) / 2
    return path, log_density


def _setup(ctx: Any, inputs: Outputs, output: Outputs) -> None:
    ctx.save_for_backward(*inputs)


@once_differentiable
def _gradient(ctx: Any, grad_path: Tensor, grad_log_density: Tensor) -> Outputs:
    return _backward(*ctx.saved_tensors, grad_path, grad_log_density)


_forward = define(
    "ar1_forward(Tensor process, Tensor x) -> (Tensor path, Tensor log_density)",
    lambda process, x: (*empty(x, 1), x.new_empty(x.shape[1])),
    twin=_twin,
    setup=_setup,
    backward=_gradient,
)

_backward = define(
    "ar1_backward(Tensor process, Tensor x, Tensor grad_path, Tensor grad_log_density)"
    " -> (Tensor grad_process, Tensor grad_x)",
    lambda process, x, *_: (*empty(process, 1), *empty(x, 1)),
    twin=None,
)
