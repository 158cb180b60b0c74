"""The margins of a Yeo-Johnson copula. See csrc/core/yeo_johnson.hpp."""

from typing import Any

from torch import Tensor
from torch.autograd.function import once_differentiable

from torchfsv.ops._backend import has_kernel
from torchfsv.ops._registry import Outputs, define, empty


def copula_margins(median: Tensor, log_sd: Tensor, skew: Tensor, u: Tensor) -> Outputs:
    """The values at `u`, (draws, size), and the log of the slope of `u` in them."""
    return (_operator if has_kernel(u.device) else _twin)(median, log_sd, skew, u)[:2]


def yeo_johnson(x: Tensor, skew: Tensor) -> Outputs:
    """The transformation with gamma = 1 + skew, and the log of its slope."""
    sign = x.new_ones(()).copysign(x.detach())
    bend, size = sign * skew, (sign * x).log1p()
    return sign * ((1 + bend) * size).expm1() / (1 + bend), bend * size


def _twin(median: Tensor, log_sd: Tensor, skew: Tensor, u: Tensor) -> Outputs:
    centre, log_slope = yeo_johnson(median, skew)
    xi = centre + (log_sd + log_slope).exp() * u
    sign = xi.new_ones(()).copysign(xi.detach())
    bend = sign * skew
    size = ((1 + bend) * sign * xi).log1p() / (1 + bend)
    return sign * size.expm1(), bend * size - log_sd - log_slope


def _setup(ctx: Any, inputs: Outputs, output: Outputs) -> None:
    ctx.save_for_backward(output[2])
    ctx.mark_non_differentiable(output[2])


@once_differentiable
def _gradient(ctx: Any, grad_value: Tensor, grad_log_slope: Tensor, _: Tensor) -> Outputs:
    first, second = ctx.saved_tensors[0].unbind()
    total = (first * grad_value).addcmul_(second, grad_log_slope)
    return *total[:3].sum(1).unbind(), total[3]


_operator = define(
    "yeo_johnson(Tensor median, Tensor log_sd, Tensor skew, Tensor u)"
    " -> (Tensor value, Tensor log_slope, Tensor jacobian)",
    lambda *inputs: (*empty(inputs[3], 2), inputs[3].new_empty(2, 4, *inputs[3].shape)),
    twin=_twin,
    setup=_setup,
    backward=_gradient,
)
