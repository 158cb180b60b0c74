"""The margins of a Yeo-Johnson copula. See csrc/core/variational/yeo_johnson.hpp."""

from typing import Any

from torch import Tensor
from torch.autograd.function import once_differentiable

from torchfsv.ops._backend import has_kernel
from torchfsv.ops._registry import Outputs, define, empty


def copula_margins(median: Tensor, log_sd: Tensor, skew: Tensor, u: Tensor) -> Outputs:
    """Return value = T^-1(T(median) + sd T'(median) u), and the log of the slope of u in the value.

    T is `yeo_johnson`. The parameters are (size), and `u` and the results are (draws, size).
    """
    function = _operator if has_kernel(u.device) else _twin
    value, log_slope, *_jacobian = function(median, log_sd, skew, u)
    return value, log_slope


def yeo_johnson(x: Tensor, skew: Tensor) -> Outputs:
    """Return T(x) and log T'(x), for the Yeo-Johnson transformation with gamma = 1 + skew.

    T(x) = sign(x) ((1 + |x|)^p - 1) / p, with the power p = 1 + sign(x) skew.
    """
    sign = _sign(x)
    bend = sign * skew
    log_size = (sign * x).log1p()
    transformed = sign * ((1 + bend) * log_size).expm1() / (1 + bend)
    return transformed, bend * log_size


def _sign(x: Tensor) -> Tensor:
    """Return 1 or -1, even at 0, so that sign(x) x has a slope there."""
    return x.new_ones(()).copysign(x.detach())


def _twin(median: Tensor, log_sd: Tensor, skew: Tensor, u: Tensor) -> Outputs:
    centre, log_slope_at_median = yeo_johnson(median, skew)
    transformed = centre + (log_sd + log_slope_at_median).exp() * u
    sign = _sign(transformed)
    bend = sign * skew
    log_size = ((1 + bend) * sign * transformed).log1p() / (1 + bend)
    value = sign * log_size.expm1()
    return value, bend * log_size - log_sd - log_slope_at_median


def _allocate(median: Tensor, log_sd: Tensor, skew: Tensor, u: Tensor) -> Outputs:
    """Allocate the two results, and the derivatives of each in the four arguments."""
    return *empty(u, 2), u.new_empty(2, 4, *u.shape)


def _setup(ctx: Any, inputs: Outputs, output: Outputs) -> None:
    _value, _log_slope, jacobian = output
    ctx.save_for_backward(jacobian)
    ctx.mark_non_differentiable(jacobian)


@once_differentiable
def _gradient(ctx: Any, grad_value: Tensor, grad_log_slope: Tensor, _: Tensor) -> Outputs:
    (jacobian,) = ctx.saved_tensors
    of_value, of_log_slope = jacobian.unbind()
    by_argument = (of_value * grad_value).addcmul_(of_log_slope, grad_log_slope)
    # The draws share every argument but the last.
    grad_median, grad_log_sd, grad_skew = by_argument[:-1].sum(1).unbind()
    grad_u = by_argument[-1]
    return grad_median, grad_log_sd, grad_skew, grad_u


_operator = define(
    "yeo_johnson(Tensor median, Tensor log_sd, Tensor skew, Tensor u)"
    " -> (Tensor value, Tensor log_slope, Tensor jacobian)",
    _allocate,
    twin=_twin,
    setup=_setup,
    backward=_gradient,
)
