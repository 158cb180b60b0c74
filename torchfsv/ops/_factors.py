"""What the likelihood operators share. See csrc/core/factors.hpp.

If the log-variances have a first axis of draws, the other arguments may, and the results do.
"""

from typing import Any

import torch
from torch import Tensor

from torchfsv.ops._backend import extension
from torchfsv.ops._registry import Outputs, empty

SCORE_NAMES = "slope", "curvature", "grad_returns", "grad_loadings"
"""The kernels' names for the arrays of `empty_scores`."""


def augmented_loadings(loadings: Tensor) -> Tensor:
    """The loadings on minus the identity: components = (returns, 0) - design @ factors."""
    identity = torch.eye(loadings.shape[-1], dtype=loadings.dtype, device=loadings.device)
    return torch.cat([loadings, identity.neg_().expand(*loadings.shape[:-2], -1, -1)], -2)


def components(returns: Tensor, log_variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The padded returns, their precisions, and whether they are observed. All 0 where missing."""
    padded = torch.nn.functional.pad(returns, (0, log_variance.shape[-1] - returns.shape[-1]))
    seen = ~padded.isnan()
    return padded.where(seen, 0), (-log_variance).exp().where(seen, 0), seen.to(returns.dtype)


def condition(rows: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Each day's mean of the factors, and the lower triangular R whose R'R is their covariance."""
    lower = torch.linalg.cholesky(torch.einsum("...ti,...ik,...il->...tkl", weight, rows, rows))
    identity = torch.eye(rows.shape[-1], dtype=rows.dtype, device=rows.device)
    root = torch.linalg.solve_triangular(lower, identity, upper=False)
    return (root.mT @ (root @ ((weight * y) @ rows)[..., None]))[..., 0], root


def spread(rows: Tensor, root: Tensor) -> Tensor:
    """The conditional variance of each component, (days, components)."""
    return (root @ rows.mT.unsqueeze(-3)).square().sum(-2)


def empty_days(log_variance: Tensor, *shape: int) -> Tensor:
    """Room for one such array a day."""
    return log_variance.new_empty((*log_variance.shape[:-1], *shape))


def empty_scores(returns: Tensor, loadings: Tensor, log_variance: Tensor) -> Outputs:
    """Slope, curvature, and the gradients of the returns and of the loadings."""
    return (
        *empty(log_variance, 2),
        empty_days(log_variance, returns.shape[-1]),
        empty_parts(log_variance, *loadings.shape[-2:]),
    )


def empty_parts(log_variance: Tensor, *shape: int) -> Tensor:
    """Room for the kernels' partial sums over days of a parameter's gradient."""
    parts = (log_variance.shape[-2] + extension.DAYS_PER_PART - 1) // extension.DAYS_PER_PART
    return log_variance.new_empty((*log_variance.shape[:-2], parts, *shape))


# A likelihood operator returns the total first, and the scores last. The adjoint kernel runs with
# the forward one because the sites need its slopes at once, so the backward pass only scales.


def save_scores(ctx: Any, output: Outputs, count: int) -> None:
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*output[-count:])


@torch.autograd.function.once_differentiable
def scale_scores(ctx: Any, grad: Tensor | None, *_: Tensor | None) -> tuple[Tensor | None, ...]:
    """Autograd sums the gradient of an argument that the draws share."""
    gradients: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
    if grad is not None:
        slope, _curvature, grad_returns, parts, *of_nu = ctx.saved_tensors
        for i, score in enumerate([grad_returns, parts.sum(-3), slope]):
            gradients[i] = grad[..., None, None] * score if ctx.needs_input_grad[i] else None
        gradients[3 : 3 + len(of_nu)] = (grad[..., None] * x.sum(-2) for x in of_nu)
    return tuple(gradients)
