"""The assumed-density filter of the dynamic factor model. See csrc/core/dynamic."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfsv.ops import _dynamic_twin
from torchfsv.ops._backend import has_kernel
from torchfsv.ops._dynamic_rows import DynamicBelief, DynamicFigures
from torchfsv.ops._registry import Outputs, define


class DynamicRun(NamedTuple):
    """The result of `dynamic_filter`. Only `log_density` and `last` have gradients."""

    log_density: Tensor
    """(windows, days): of each day's returns, given the days before it. 0 if there are none."""
    effective_draws: Tensor
    """(windows, days): of that estimate."""
    last: Tensor
    """(windows, rows, columns): the belief after the last day."""
    beliefs: Tensor
    """(windows, days, rows, columns): the belief before each day, if they were kept."""
    figures: Tensor
    """(windows, days, figures, columns): packed `DynamicFigures`, if they were reported."""


def dynamic_filter(
    returns: Tensor,
    parameters: Tensor,
    first: Tensor,
    noise: Tensor | None = None,
    *,
    keep_beliefs: bool = False,
    report: bool = False,
) -> DynamicRun:
    """Filter independent windows of days. Threads share the windows.

    Args:
        returns: (windows, days, assets), in units of each asset's typical size; NaN where missing.
        parameters: (windows, rows, columns): packed `DynamicRows`.
        first: (windows, rows, columns): the packed `DynamicBelief` before the first day.
        noise: (days, draws, factors + 1), standard normal. Only the densities depend on it,
            and without it they mean nothing.
        keep_beliefs: whether to keep every day's belief. A gradient keeps them anyway.
        report: whether to work out each day's figures.
    """
    if noise is None:
        noise = returns.new_zeros(returns.shape[1], 1, DynamicBelief.unpack(first).factors + 1)
    if has_kernel(returns.device):
        function = _forward
        takes_gradient = any(x.requires_grad for x in (returns, parameters, first))
        keep_beliefs = keep_beliefs or (takes_gradient and torch.is_grad_enabled())
    else:
        function = _dynamic_twin.dynamic_forward
    run = DynamicRun(*function(returns, parameters, first, noise, keep_beliefs, report))
    return run._replace(log_density=run.log_density.masked_fill(returns.isnan().all(2), 0))


def _allocate_forward(
    returns: Tensor,
    parameters: Tensor,
    first: Tensor,
    noise: Tensor,
    keep_beliefs: bool,
    report: bool,
) -> Outputs:
    windows, days, _ = returns.shape
    _, rows, columns = first.shape
    return (
        returns.new_empty(windows, days),
        returns.new_empty(windows, days),
        returns.new_empty(first.shape),
        returns.new_empty(windows, days if keep_beliefs else 0, rows, columns),
        returns.new_empty(windows, days if report else 0, len(DynamicFigures._fields), columns),
    )


def _allocate_backward(
    returns: Tensor, parameters: Tensor, noise: Tensor, beliefs: Tensor, _: Tensor, last: Tensor
) -> Outputs:
    return tuple(returns.new_empty(x.shape) for x in (returns, parameters, last))


def _setup(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> None:
    returns, parameters, _first, noise, *_ = inputs
    run = DynamicRun(*output)
    ctx.save_for_backward(returns, parameters, noise, run.beliefs)
    ctx.mark_non_differentiable(run.effective_draws, run.beliefs, run.figures)
    # Otherwise torch would make a gradient of zeros as large as the beliefs.
    ctx.set_materialize_grads(False)


def _gradient(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
    returns, parameters, noise, beliefs = ctx.saved_tensors
    of_density, _, of_last, _, _ = gradients
    if of_density is None:
        of_density = returns.new_zeros(returns.shape[:2])
    if of_last is None:
        of_last = beliefs.new_zeros(len(beliefs), *beliefs.shape[2:])
    found = _backward(returns, parameters, noise, beliefs, of_density, of_last)
    return *found, None, None, None


_forward = define(
    "dynamic_forward(Tensor returns, Tensor parameters, Tensor first, Tensor noise, "
    "bool keep_beliefs, bool report) -> (Tensor log_density, Tensor effective_draws, Tensor last, "
    "Tensor beliefs, Tensor figures)",
    _allocate_forward,
    twin=_dynamic_twin.dynamic_forward,
    setup=_setup,
    backward=_gradient,
)

_backward = define(
    "dynamic_backward(Tensor returns, Tensor parameters, Tensor noise, Tensor beliefs, "
    "Tensor log_density_gradient, Tensor last_gradient) "
    "-> (Tensor returns_gradient, Tensor parameters_gradient, Tensor first_gradient)",
    _allocate_backward,
    twin=None,
)
