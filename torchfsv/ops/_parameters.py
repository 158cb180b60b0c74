"""Draws of the processes' parameters and of the loadings. See csrc/core/parameters.hpp."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import softplus

from torchfsv.ops._backend import has_kernel
from torchfsv.ops._registry import Outputs, define, empty


class GaussianBlock(NamedTuple):
    """A Gaussian with a full covariance for each column. Most are (rows, columns)."""

    loc: Tensor
    log_sd: Tensor
    coupling: Tensor
    """(rows, rows, columns)"""
    gain: Tensor
    below: Tensor
    """The unit of `coupling`, which is 0 on and above the diagonal."""
    free: Tensor

    def deviation(self, noise: Tensor) -> Tensor:
        scaled = self.log_sd.exp() * noise
        return scaled + (self.coupling * self.below * scaled.unsqueeze(-3)).sum(-2)

    def draw(self, noise: Tensor) -> Tensor:
        return self.deviation(noise).addcmul(self.gain, self.loc)

    def log_volume(self) -> Tensor:
        """By column."""
        return (self.log_sd * self.free).sum(0)


class CoordinateTable(NamedTuple):
    """How each entry of an unconstrained x maps to a value, and the weights of its log prior."""

    base: Tensor
    linear: Tensor
    grow: Tensor
    span: Tensor
    limit: Tensor
    centre: Tensor
    width: Tensor
    of_x: Tensor
    of_softplus: Tensor
    of_value: Tensor
    of_square: Tensor

    def value(self, x: Tensor) -> Tensor:
        x = x.clamp(-self.limit, self.limit)
        value = torch.addcmul(self.base, self.linear, x)
        return value.addcmul(self.grow, x.exp()).addcmul(self.span, x.sigmoid())

    def log_prior(self, x: Tensor, value: Tensor) -> Tensor:
        standard = (value - self.centre) / self.width
        density = (self.of_x * x).addcmul(self.of_softplus, softplus(x, threshold=40))
        return density.addcmul(self.of_value, value).addcmul(self.of_square * standard, standard)


def draw_processes(block: GaussianBlock, table: Tensor, noise: Tensor) -> Outputs:
    """x, its values, and by draw and column its log prior plus the block's log volume.

    `table` stacks a `CoordinateTable`. `noise` is (draws, rows, columns), and takes no gradient.
    """
    return (_processes if has_kernel(noise.device) else _process_twin)(*block, table, noise)


def draw_low_rank(
    own: Outputs, block: GaussianBlock, constants: Outputs, noise: Tensor, step: float
) -> Outputs:
    """A `LowRankGaussian`'s draws, and by draw and column its log volume.

    `own` is the shift and the log sd. `constants` are the start, the sd, the axes and the stretch.
    """
    function = _low_rank if has_kernel(noise.device) else _low_rank_twin
    return function(*own, *block, *constants, noise, step)


def _process_twin(*arguments: Tensor) -> Outputs:
    block, table = GaussianBlock(*arguments[:6]), CoordinateTable(*arguments[6])
    value = table.value(x := block.draw(arguments[7]))
    return x, value, table.log_prior(x, value).sum(1) + block.log_volume()


def _low_rank_twin(shift: Tensor, log_sd: Tensor, *rest: Any) -> Outputs:
    block, (start, sd, axes, stretch, noise, step) = GaussianBlock(*rest[:6]), rest[6:]
    own = log_sd.exp() * noise
    along = torch.einsum("ric,dic->drc", axes, own)
    change = torch.einsum("ric,drc->dic", axes, stretch * block.draw(along) - along)
    volume = (log_sd * (sd > 0)).sum(0) + block.log_volume()
    return start + sd * (own + change + step * shift), volume.repeat(len(noise), 1)


def _with_adjoint(
    name: str, inputs: str, grads: list[str], learned: int, twin: Callable[..., Outputs]
) -> Callable[..., Outputs]:
    """The first `learned` inputs take a gradient, and the last tensor is the noise. All outputs are
    shaped like that but the last, which has no rows."""
    tensors, _, number = inputs.partition("; ")
    count, numbers = len(tensors.split()), f", float {number}" if number else ""
    given, weights = (", ".join(f"Tensor {x}" for x in xs) for xs in (tensors.split(), grads))
    results = ", ".join(f"Tensor {x.removeprefix('grad_')}" for x in grads)
    gradients = ", ".join(f"Tensor grad_{x}" for x in tensors.split()[:learned])
    adjoint = define(
        f"{name}_backward({given}, {weights}{numbers}) -> ({gradients})",
        lambda *x: tuple(p.new_empty(p.shape) for p in x[:learned]),
        twin=None,
    )

    def allocate(*x: Any) -> Outputs:
        noise = x[count - 1]
        return *empty(noise, len(grads) - 1), noise.new_empty(noise.shape[::2])

    def setup(ctx: Any, inputs: Outputs, output: Outputs) -> None:
        ctx.save_for_backward(*inputs[:count])
        ctx.numbers = inputs[count:]

    @once_differentiable
    def gradient(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        found = adjoint(*ctx.saved_tensors, *weights, *ctx.numbers)
        return *found, *[None] * (len(ctx.needs_input_grad) - learned)

    schema = f"{name}_forward({given}{numbers}) -> ({results})"
    return define(schema, allocate, twin=twin, setup=setup, backward=gradient)


_BLOCK = " ".join(GaussianBlock._fields)
_processes = _with_adjoint(
    "process", f"{_BLOCK} table noise", ["grad_x", "grad_value", "grad_bound"], 3, _process_twin
)
_low_rank = _with_adjoint(
    "low_rank",
    f"shift own_log_sd {_BLOCK} start sd axes stretch noise; step",
    ["grad_value", "grad_log_volume"],
    5,
    _low_rank_twin,
)
