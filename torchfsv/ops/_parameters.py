"""Draws of the processes' parameters and of the loadings, for the sites family.

The arrays are small, so the kernels exist to replace some fifty calls of torch. See
csrc/core/variational/parameters.hpp.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import softplus

from torchfsv.ops._backend import has_kernel
from torchfsv.ops._registry import Outputs, define, empty


class GaussianBlock(NamedTuple):
    """A Gaussian for each column, with a full covariance over its rows.

    A draw is gain loc + (I + coupling below) exp(log_sd) noise. The first three fields are learned.
    All are (rows, columns), unless they say otherwise.
    """

    loc: Tensor
    log_sd: Tensor
    coupling: Tensor
    """(rows, rows, columns)"""
    gain: Tensor
    """The unit of `loc`."""
    below: Tensor
    """(rows, rows, columns): the unit of `coupling`, which is 0 on and above the diagonal."""
    free: Tensor
    """1 where an entry is random, and 0 where it is fixed."""

    def deviation(self, noise: Tensor) -> Tensor:
        """Map standard normal noise, (..., rows, columns), to a draw less its mean."""
        scaled = self.log_sd.exp() * noise
        return scaled + (self.coupling * self.below * scaled.unsqueeze(-3)).sum(-2)

    def draw(self, noise: Tensor) -> Tensor:
        """Map standard normal noise, (..., rows, columns), to a draw."""
        return self.deviation(noise).addcmul(self.gain, self.loc)

    def log_volume(self) -> Tensor:
        """Return the log determinant of `draw` in the free entries, (columns)."""
        return (self.log_sd * self.free).sum(0)


class CoordinateTable(NamedTuple):
    """How each entry of an unconstrained x maps to a value, and the weights of its log prior.

    Each field is (rows, columns). The kernels take them stacked in this order.
    """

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
        """Return base + linear x + grow exp(x) + span sigmoid(x), with x clamped to ±limit."""
        x = x.clamp(-self.limit, self.limit)
        value = torch.addcmul(self.base, self.linear, x)
        return value.addcmul(self.grow, x.exp()).addcmul(self.span, x.sigmoid())

    def log_prior(self, x: Tensor, value: Tensor) -> Tensor:
        """Return the log density of each entry of x, up to a constant.

        It is of_x x + of_softplus softplus(x) + of_value value + of_square z², where
        z = (value - centre) / width.
        """
        z = (value - self.centre) / self.width
        density = (self.of_x * x).addcmul(self.of_softplus, softplus(x, threshold=40))
        return density.addcmul(self.of_value, value).addcmul(self.of_square * z, z)


def draw_processes(block: GaussianBlock, table: Tensor, noise: Tensor) -> Outputs:
    """Draw the processes' parameters, with a column for each process.

    `table` stacks a `CoordinateTable`. `noise` is (draws, rows, columns), and takes no gradient.

    Returns:
        The unconstrained x and its values, which are shaped like the noise; and their part of the
        ELBO, (draws, columns), which is the log prior of x plus the block's log volume.
    """
    function = _processes if has_kernel(noise.device) else _process_twin
    return function(*block, table, noise)


def draw_low_rank(
    own: Outputs, block: GaussianBlock, constants: Outputs, noise: Tensor, step: float
) -> Outputs:
    """Draw from a Gaussian that is diagonal in each column, except along a few axes.

    With scaled = exp(log_sd) noise and along = axes scaled, a draw is

        start + sd (step shift + scaled + axes' (stretch block.draw(along) - along)).

    Args:
        own: `shift` and `log_sd`, which are learned, each (rows, columns).
        block: The Gaussian along the axes, with a row for each axis.
        constants: `start` and `sd`, each (rows, columns); `axes`, (rank, rows, columns); and
            `stretch`, (rank, columns). An entry whose sd is 0 is fixed.
        noise: Standard normal draws, (draws, rows, columns), which take no gradient.
        step: The unit of `shift`.

    Returns:
        The draws, and the learned part of the map's log determinant, (draws, columns).
    """
    function = _low_rank if has_kernel(noise.device) else _low_rank_twin
    return function(*own, *block, *constants, noise, step)


def _process_twin(*arguments: Tensor) -> Outputs:
    *block_fields, stacked_table, noise = arguments
    block = GaussianBlock(*block_fields)
    table = CoordinateTable(*stacked_table)
    x = block.draw(noise)
    value = table.value(x)
    return x, value, table.log_prior(x, value).sum(1) + block.log_volume()


def _low_rank_twin(shift: Tensor, log_sd: Tensor, *rest: Any) -> Outputs:
    *block_fields, start, sd, axes, stretch, noise, step = rest
    block = GaussianBlock(*block_fields)
    scaled = log_sd.exp() * noise
    along = torch.einsum("ric,dic->drc", axes, scaled)
    change = torch.einsum("ric,drc->dic", axes, stretch * block.draw(along) - along)
    log_volume = (log_sd * (sd > 0)).sum(0) + block.log_volume()
    return start + sd * (scaled + change + step * shift), log_volume.repeat(len(noise), 1)


def _define_with_adjoint(
    name: str,
    *,
    learned: tuple[str, ...],
    constants: tuple[str, ...],
    numbers: tuple[str, ...] = (),
    results: tuple[str, ...],
    twin: Callable[..., Outputs],
) -> Callable[..., Outputs]:
    """Define the operators `<name>_forward` and `<name>_backward`, and return the first.

    Its arguments are the tensors that take a gradient, those that do not, the noise, and then the
    numbers. The last result is (draws, columns), and the others are shaped like the noise.
    """
    tensors = *learned, *constants, "noise"
    tensor_count = len(tensors)
    learned_count = len(learned)
    no_gradients = (None,) * (tensor_count + len(numbers) - learned_count)

    def allocate(*arguments: Any) -> Outputs:
        noise = arguments[tensor_count - 1]
        draws_and_columns = noise.shape[::2]
        return *empty(noise, len(results) - 1), noise.new_empty(draws_and_columns)

    def allocate_gradients(*arguments: Any) -> Outputs:
        return tuple(x.new_empty(x.shape) for x in arguments[:learned_count])

    def setup(ctx: Any, inputs: Outputs, output: Outputs) -> None:
        ctx.save_for_backward(*inputs[:tensor_count])
        ctx.numbers = inputs[tensor_count:]

    adjoint = define(
        _schema(f"{name}_backward", tensors + _grads(results), numbers, _grads(learned)),
        allocate_gradients,
        twin=None,
    )

    @once_differentiable
    def gradient(ctx: Any, *grad_results: Tensor) -> tuple[Tensor | None, ...]:
        return *adjoint(*ctx.saved_tensors, *grad_results, *ctx.numbers), *no_gradients

    schema = _schema(f"{name}_forward", tensors, numbers, results)
    return define(schema, allocate, twin=twin, setup=setup, backward=gradient)


def _grads(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"grad_{name}" for name in names)


def _schema(
    name: str, tensors: tuple[str, ...], numbers: tuple[str, ...], results: tuple[str, ...]
) -> str:
    arguments = [f"Tensor {x}" for x in tensors] + [f"float {x}" for x in numbers]
    outputs = [f"Tensor {x}" for x in results]
    return f"{name}({', '.join(arguments)}) -> ({', '.join(outputs)})"


_processes = _define_with_adjoint(
    "process",
    learned=("loc", "log_sd", "coupling"),
    constants=("gain", "below", "free", "table"),
    results=("x", "value", "bound"),
    twin=_process_twin,
)

_low_rank = _define_with_adjoint(
    "low_rank",
    learned=("shift", "own_log_sd", "loc", "log_sd", "coupling"),
    constants=("gain", "below", "free", "start", "sd", "axes", "stretch"),
    numbers=("step",),
    results=("value", "log_volume"),
    twin=_low_rank_twin,
)
