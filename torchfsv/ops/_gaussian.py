"""The Gaussian likelihood with the factors integrated out.

See csrc/core/model/gaussian_likelihood.hpp.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfsv.ops import _factors, _scores
from torchfsv.ops._backend import has_kernel, launch
from torchfsv.ops._registry import Outputs, define
from torchfsv.ops._twin_math import LOG_TWO_PI


class GaussianLikelihood(NamedTuple):
    """The result of `gaussian_likelihood`. Gradients flow through `total` alone."""

    total: Tensor
    """The log-likelihood of the panel."""
    daily: Tensor
    """(days): its terms."""
    factor_mean: Tensor
    """(days, factors): the mean of the factors given that day's returns."""
    factor_root: Tensor
    """(days, factors, factors): the lower triangular R whose R'R is their covariance."""
    slope: Tensor
    """(days, assets + factors): the derivative of `total` in each log-variance."""
    curvature: Tensor
    """(days, assets + factors): minus its second derivative."""


def gaussian_likelihood(
    returns: Tensor, loadings: Tensor, log_variance: Tensor
) -> GaussianLikelihood:
    """Return the log density of zero-mean returns under a factor covariance that changes daily.

    Day t's covariance is B diag(exp(h_t of the factors)) B' + diag(exp(h_t of the assets)), where B
    is the loadings. The cost is linear in the number of assets.

    For several draws at once, give `log_variance` a first axis. The other arguments may then have
    that axis too, and every result has it.

    Args:
        returns: (days, assets), with NaN where missing.
        loadings: (assets, factors).
        log_variance: (days, assets + factors), with the idiosyncratic ones first.

    Returns:
        The log-likelihood, its daily terms, the factors' Gaussian on each day, and the first two
        derivatives in each log-variance.

    Raises:
        ValueError: If the shapes or dtypes do not agree, or the dtype is neither float32 nor
            float64. The `"torch"` backend does not check them.
    """
    function = _operator if has_kernel(returns.device) else _twin
    outputs = function(returns, loadings, log_variance)
    return GaussianLikelihood(*outputs[: len(GaussianLikelihood._fields)])


def _twin(returns: Tensor, loadings: Tensor, log_variance: Tensor) -> Outputs:
    """Evaluate the components' joint density at the factors' mean, and integrate around it."""
    augmented_loadings = _factors.augmented_loadings(loadings)
    y, precision, seen = _factors.components(returns, log_variance)
    mean, root = _factors.condition(augmented_loadings, y, precision)
    # Under the factors' Gaussian, a standardised component has this squared mean and this variance.
    square = precision * (y - mean @ augmented_loadings.mT).square()
    with torch.no_grad():
        variance = precision * _factors.component_variances(augmented_loadings, root)
        slope = (square + variance - seen) / 2
        curvature = (square + variance - variance * variance) / 2 - square * variance
    log_normaliser = _factors.log_normaliser(root)
    daily = log_normaliser - (seen * (log_variance + LOG_TWO_PI) + square).sum(-1) / 2
    return daily.sum(-1), daily.detach(), mean.detach(), root.detach(), slope, curvature


_KERNEL_OUTPUTS = "log_density", "factor_mean", "factor_root", *_scores.SCORE_NAMES


def _allocate(returns: Tensor, loadings: Tensor, log_variance: Tensor) -> Outputs:
    """Allocate the total, and then `_KERNEL_OUTPUTS`."""
    factors = loadings.shape[-1]
    return (
        log_variance.new_empty(log_variance.shape[:-2]),
        _scores.empty_days(log_variance),
        _scores.empty_days(log_variance, factors),
        _scores.empty_days(log_variance, factors, factors),
        *_scores.empty_scores(returns, loadings, log_variance),
    )


def _kernel(returns: Tensor, loadings: Tensor, log_variance: Tensor) -> Outputs:
    _total, *arrays = _allocate(returns, loadings, log_variance)
    inputs = {
        "returns": returns,
        "augmented_loadings": _factors.augmented_loadings(loadings),
        "log_variance": log_variance,
    }
    outputs = dict(zip(_KERNEL_OUTPUTS, arrays, strict=True))
    launch("gaussian_likelihood", inputs, outputs)
    return outputs["log_density"].sum(-1), *arrays


def _setup(ctx: Any, inputs: Outputs, output: Outputs) -> None:
    _scores.save_scores(ctx, output, len(_scores.SCORE_NAMES))


_operator = define(
    "gaussian_likelihood(Tensor returns, Tensor loadings, Tensor log_variance)"
    " -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    _allocate,
    _kernel,
    twin=_twin,
    setup=_setup,
    backward=_scores.scale_scores,
)
