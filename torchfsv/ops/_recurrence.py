"""x_t = b_t + a_t x' / (1 + c_t x'), along the first axis. See csrc/core/recurrence.hpp."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.ops._backend import has_kernel
from torchfsv.ops._registry import Outputs, define


def recur(b: Tensor, a: Tensor, c: Tensor | None = None, *, backward: bool = False) -> Tensor:
    """All are (days, series). x' is the day before's x, or with `backward` the day after's."""
    function = _operator if has_kernel(b.device) else _twin
    return function(b, a, b[:0].detach() if c is None else c, backward)[0]


def previous_day(x: Tensor, *, backward: bool = False) -> Tensor:
    """x' for each day."""
    return pad(x[1:], (0, 0, 0, 1)) if backward else pad(x[:-1], (0, 0, 1, 0))


def _twin(b: Tensor, a: Tensor, c: Tensor, backward: bool) -> Outputs:
    days = list(zip(b, a, c if len(c) else torch.zeros_like(b), strict=True))
    rows, order = [b.new_zeros(b.shape[1:])], -1 if backward else 1
    for shift, gain, damping in days[::order]:
        rows.append(shift + gain * rows[-1] / (1 + damping * rows[-1]))
    return (torch.stack(rows[1:][::order]),)


def _setup(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> None:
    ctx.backward = inputs[3]
    ctx.save_for_backward(*inputs[1:3], *output)


def _gradient(ctx: Any, grads: list[Tensor]) -> tuple[Tensor | None, ...]:
    a, c, x = ctx.saved_tensors
    before, slope, back = previous_day(x, backward=ctx.backward), a, not ctx.backward
    if len(c):
        keep = (1 + c * before).reciprocal()
        before, slope = before * keep, a * keep.square()
    adjoint = recur(grads[0], previous_day(slope, backward=back), backward=back)
    grad_a = adjoint * before
    return adjoint, grad_a, -grad_a * a * before if len(c) else torch.zeros_like(c), None


_operator = define(
    "recurrence(Tensor b, Tensor a, Tensor c, bool backward) -> Tensor[] x",
    lambda b, *_: [b.new_empty(b.shape)],
    twin=_twin,
    setup=_setup,
    backward=_gradient,
)
