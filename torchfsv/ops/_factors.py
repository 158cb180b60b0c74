"""What the likelihood operators share. See csrc/core/factors.hpp."""

from typing import Any

import torch
from torch import Tensor

from torchfsv.ops._backend import extension
from torchfsv.ops._registry import Outputs, empty


def design(loadings: Tensor) -> Tensor:
    """The loadings on minus the identity: components = (returns, 0) - design @ factors."""
    identity = torch.eye(loadings.shape[-1], dtype=loadings.dtype, device=loadings.device)
    return torch.cat([loadings, -identity])


def components(returns: Tensor, log_variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The padded returns, their precisions, and whether they are observed. All 0 where missing."""
    padded = torch.nn.functional.pad(returns, (0, log_variance.shape[1] - returns.shape[1]))
    seen = ~padded.isnan()
    return padded.where(seen, 0), (-log_variance).exp().where(seen, 0), seen.to(returns.dtype)


def condition(rows: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Each day's mean of the factors, and the lower triangular R whose R'R is their covariance."""
    lower = torch.linalg.cholesky(torch.einsum("ti,ik,il->tkl", weight, rows, rows))
    identity = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
    root = torch.linalg.solve_triangular(lower, identity, upper=False)
    return (root.mT @ (root @ ((weight * y) @ rows)[..., None]))[..., 0], root


def spread(rows: Tensor, root: Tensor) -> Tensor:
    """The conditional variance of each component, (days, components)."""
    return (root @ rows.mT).square().sum(1)


def empty_conditional(returns: Tensor, loadings: Tensor) -> Outputs:
    days, factors = returns.shape[0], loadings.shape[-1]
    return returns.new_empty(days, factors), returns.new_empty(days, factors, factors)


def empty_scores(returns: Tensor, loadings: Tensor, log_variance: Tensor) -> Outputs:
    """Slope, curvature, and the gradients of the returns and of the loadings."""
    return *empty(log_variance, 2), *empty(returns, 1), empty_parts(returns, loadings)


def empty_parts(returns: Tensor, parameter: Tensor) -> Tensor:
    """Room for the kernels' partial sums over days of a parameter's gradient."""
    parts = (returns.shape[0] + extension.DAYS_PER_PART - 1) // extension.DAYS_PER_PART
    return returns.new_empty(parts, *parameter.shape)


# A likelihood operator returns the total first, and the scores last. The adjoint kernel runs with
# the forward one because the sites need its slopes at once, so the backward pass only scales.


def save_scores(ctx: Any, output: Outputs, count: int) -> None:
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*output[-count:])


@torch.autograd.function.once_differentiable
def scale_scores(ctx: Any, grad: Tensor | None, *_: Tensor | None) -> tuple[Tensor | None, ...]:
    slope, _curvature, grad_returns, grad_loadings, *others = ctx.saved_tensors
    scores = [grad_returns, grad_loadings.sum(0), slope, *(parts.sum(0) for parts in others)]
    return tuple(
        grad * scores[i] if grad is not None and needed and i < len(scores) else None
        for i, needed in enumerate(ctx.needs_input_grad)
    )
