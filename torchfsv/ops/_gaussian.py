"""The Gaussian likelihood with the factors integrated out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.ops import _factors
from torchfsv.ops._backend import has_kernel, launch
from torchfsv.ops._registry import Outputs, define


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
    """The log density of zero-mean returns under a factor covariance that changes daily.

    `returns` is (days, assets), with NaN where missing; `loadings` is (assets, factors); and
    `log_variance` is (days, assets + factors), the idiosyncratic ones first. The cost is linear in
    the number of assets.

    For several draws at once, give `log_variance` a first axis. The other arguments may then have
    that axis too, and every result has it.
    """
    function = _operator if has_kernel(returns.device) else _twin
    return GaussianLikelihood(*function(returns, loadings, log_variance)[:6])


def _twin(returns: Tensor, loadings: Tensor, log_variance: Tensor) -> Outputs:
    rows = _factors.augmented_loadings(loadings)
    y, weight, seen = _factors.components(returns, log_variance)
    mean, root = _factors.condition(rows, y, weight)
    a = weight * (y - mean @ rows.mT).square()
    log_two_pi = math.log(2 * math.pi)
    daily = (root.diagonal(dim1=-2, dim2=-1).log() + log_two_pi / 2).sum(-1)
    daily = daily - (seen * (log_variance + log_two_pi) + a).sum(-1) / 2
    with torch.no_grad():
        s = weight * _factors.spread(rows, root)
        slope, curvature = (a + s - seen) / 2, (a + s - s * s) / 2 - a * s
    return daily.sum(-1), daily.detach(), mean.detach(), root.detach(), slope, curvature


def _allocate(returns: Tensor, loadings: Tensor, log_variance: Tensor) -> Outputs:
    factors = loadings.shape[-1]
    return (
        log_variance.new_empty(log_variance.shape[:-2]),
        *(_factors.empty_days(log_variance, *x) for x in ((), (factors,), (factors, factors))),
        *_factors.empty_scores(returns, loadings, log_variance),
    )


def _kernel(returns: Tensor, loadings: Tensor, log_variance: Tensor) -> Outputs:
    outputs = _allocate(returns, loadings, log_variance)[1:]
    inputs = {
        "returns": returns,
        "augmented_loadings": _factors.augmented_loadings(loadings),
        "log_variance": log_variance,
    }
    names = "log_density", "factor_mean", "factor_root", *_factors.SCORE_NAMES
    launch("gaussian_likelihood", inputs, dict(zip(names, outputs, strict=True)))
    return outputs[0].sum(-1), *outputs


_operator = define(
    "gaussian_likelihood(Tensor returns, Tensor loadings, Tensor log_variance)"
    " -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    _allocate,
    _kernel,
    twin=_twin,
    setup=lambda ctx, inputs, output: _factors.save_scores(ctx, output, 4),
    backward=_factors.scale_scores,
)
