"""x_t = b_t + a_t x' / (1 + c_t x'), where x' is the neighbouring day's x, or 0 at the start.

Without c it is linear. With c it is the recurrence of a Kalman filter's precisions. See
csrc/core/variational/recurrence.hpp.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.ops._backend import has_kernel
from torchfsv.ops._registry import Outputs, define


def recur(b: Tensor, a: Tensor, c: Tensor | None = None, *, backward: bool = False) -> Tensor:
    """Return x, where x' is the day before's, or with `backward` the day after's.

    The arguments and the result are all (days, series).
    """
    if c is None:
        c = b[:0].detach()  # The operator takes an array of no days for a linear recurrence.
    function = _operator if has_kernel(b.device) else recurrence_twin
    (x,) = function(b, a, c, backward)
    return x


def previous_day(x: Tensor, *, backward: bool = False) -> Tensor:
    """Return x' for each day: x moved a day later, or with `backward` a day earlier."""
    if backward:
        return pad(x[1:], (0, 0, 0, 1))
    return pad(x[:-1], (0, 0, 1, 0))


def recurrence_twin(b: Tensor, a: Tensor, c: Tensor, backward: bool) -> Outputs:
    """Run the recurrence in plain torch, a day at a time. `c` may have no days."""
    if len(c) == 0:
        c = torch.zeros_like(b)
    direction = -1 if backward else 1
    days = list(zip(b, a, c, strict=True))
    x = b.new_zeros(b.shape[1:])
    rows = []
    for shift, gain, damping in days[::direction]:
        x = shift + gain * x / (1 + damping * x)
        rows.append(x)
    return (torch.stack(rows[::direction]),)


def _setup(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> None:
    _b, a, c, ctx.backward = inputs
    ctx.save_for_backward(a, c, *output)


def _gradient(ctx: Any, grads: list[Tensor]) -> tuple[Tensor | None, ...]:
    """Return the gradients of b, a and c. That of b is a linear recurrence, run the other way."""
    a, c, x = ctx.saved_tensors
    (grad_x,) = grads
    is_linear = len(c) == 0
    # `multiplied` is what a_t multiplies, and `slope` is the derivative of x_t in x'.
    multiplied = previous_day(x, backward=ctx.backward)
    slope = a
    if not is_linear:
        keep = (1 + c * multiplied).reciprocal()
        multiplied = multiplied * keep
        slope = a * keep.square()
    reverse = not ctx.backward
    grad_b = recur(grad_x, previous_day(slope, backward=reverse), backward=reverse)
    grad_a = grad_b * multiplied
    grad_c = torch.zeros_like(c) if is_linear else -grad_a * a * multiplied
    return grad_b, grad_a, grad_c, None


_operator = define(
    "recurrence(Tensor b, Tensor a, Tensor c, bool backward) -> Tensor[] x",
    lambda b, *_: [b.new_empty(b.shape)],
    twin=recurrence_twin,
    setup=_setup,
    backward=_gradient,
)
