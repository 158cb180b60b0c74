"""The derivatives that a likelihood's kernel gives with its value, and their use by autograd.

A likelihood operator returns its total first, and its scores last. The adjoint kernel runs with the
forward one because the sites need its slopes at once, so the backward pass only scales the scores.
"""

from typing import Any

from torch import Tensor
from torch.autograd.function import once_differentiable

from torchfsv.ops._backend import extension
from torchfsv.ops._registry import Outputs, empty

SCORE_NAMES = "slope", "curvature", "grad_returns", "grad_loadings"
"""The kernels' names for the arrays of `empty_scores`."""


def empty_days(log_variance: Tensor, *shape: int) -> Tensor:
    """Allocate an array of that shape for each day of `log_variance`, (..., days, components)."""
    return log_variance.new_empty((*log_variance.shape[:-1], *shape))


def empty_parts(log_variance: Tensor, *shape: int) -> Tensor:
    """Allocate the kernels' partial sums, over runs of days, of a gradient of that shape."""
    parts = (log_variance.shape[-2] + extension.DAYS_PER_PART - 1) // extension.DAYS_PER_PART
    return log_variance.new_empty((*log_variance.shape[:-2], parts, *shape))


def empty_scores(returns: Tensor, loadings: Tensor, log_variance: Tensor) -> Outputs:
    """Allocate the slope, the curvature, and the gradients of the returns and of the loadings."""
    return (
        *empty(log_variance, 2),
        empty_days(log_variance, returns.shape[-1]),
        empty_parts(log_variance, *loadings.shape[-2:]),
    )


def save_scores(ctx: Any, output: Outputs, count: int) -> None:
    """Keep an operator's last `count` outputs for `scale_scores`."""
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*output[-count:])


@once_differentiable
def scale_scores(ctx: Any, grad: Tensor | None, *_: Tensor | None) -> tuple[Tensor | None, ...]:
    """Return the gradients of the returns, the loadings, the log-variances and the errors' law.

    `grad` is that of the total. Autograd sums the gradient of an argument that the draws share.
    """
    gradients: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
    if grad is None:
        return tuple(gradients)
    slope, _curvature, grad_returns, loading_parts, *law_parts = ctx.saved_tensors
    scores = grad_returns, loading_parts.sum(-3), slope
    for position, score in enumerate(scores):
        if ctx.needs_input_grad[position]:
            gradients[position] = grad[..., None, None] * score
    for position, parts in enumerate(law_parts, start=len(scores)):
        gradients[position] = grad[..., None] * parts.sum(-2)
    return tuple(gradients)
