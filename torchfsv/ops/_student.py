"""The likelihood under t components, with the factors integrated out by importance sampling.

The densities here lack the terms that depend on nu alone. A huge nu then gives the Gaussian
kernel, so one operator serves any mix of tails. See csrc/core/model/student_likelihood.hpp.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfsv.ops import _factors, _scores
from torchfsv.ops._backend import has_kernel, launch
from torchfsv.ops._registry import Outputs, define

_REWEIGHTING_ROUNDS = 2


class StudentLikelihood(NamedTuple):
    """The result of `student_likelihood`. Its fields but `share` are `GaussianLikelihood`'s."""

    total: Tensor
    daily: Tensor
    share: Tensor
    """(days, draws): each draw's normalised weight."""
    factor_mean: Tensor
    slope: Tensor
    curvature: Tensor


def student_likelihood(
    returns: Tensor,
    loadings: Tensor,
    log_variance: Tensor,
    nu: Tensor,
    factor_draws: Tensor,
    log_proposal: Tensor,
) -> StudentLikelihood:
    """Estimate the log-likelihood as the sum of the logs of each day's mean importance weight.

    A component z with the log-variance h has the log density

        -h / 2 - (nu + 1) / 2 log(1 + z² exp(-h) / (nu - 2)).

    The first three arguments are those of `gaussian_likelihood`, and `nu` is (assets + factors).
    `factor_draws` is (days, draws, factors), and `log_proposal` is their log density, (days,
    draws). Neither of those two takes a gradient.
    """
    function = _likelihood if has_kernel(returns.device) else _likelihood_twin
    outputs = function(
        returns, loadings, log_variance, nu, factor_draws.detach(), log_proposal.detach()
    )
    return StudentLikelihood(*outputs[: len(StudentLikelihood._fields)])


@torch.no_grad()
def student_proposal(
    returns: Tensor, loadings: Tensor, log_variance: Tensor, nu: Tensor, noise: Tensor
) -> Outputs:
    """Draw each day's factors from near their conditional, for `student_likelihood`.

    `noise` is standard normal, (days, pairs, factors), with a multiple of 4 pairs. Each gives two
    mirrored draws.

    Returns:
        The draws, (days, 2 pairs, factors), and their log density, (days, 2 pairs).
    """
    function = _proposal if has_kernel(returns.device) else _proposal_twin
    augmented_loadings = _factors.augmented_loadings(loadings)
    return function(returns, augmented_loadings, log_variance, nu, noise, _REWEIGHTING_ROUNDS)


def _likelihood_twin(
    returns: Tensor,
    loadings: Tensor,
    log_variance: Tensor,
    nu: Tensor,
    factor_draws: Tensor,
    log_proposal: Tensor,
) -> Outputs:
    """Weigh every draw at once, in tensors that are (days, draws, components)."""
    y, precision, seen = _factors.components(returns, log_variance)
    z = y.unsqueeze(-2) - factor_draws @ _factors.augmented_loadings(loadings).mT.unsqueeze(-3)
    nu = nu[..., None, None, :]
    u = precision.unsqueeze(-2) * z.square() / (nu - 2)
    log_weight = -((nu + 1) * u.log1p()).sum(-1) / 2 - log_proposal
    log_mean_weight = log_weight.logsumexp(-1) - math.log(z.shape[-2])
    daily = log_mean_weight - (seen * log_variance).sum(-1) / 2
    with torch.no_grad():
        share = log_weight.softmax(-1)

        def mean(x: Tensor) -> Tensor:
            return (share[..., None] * x).sum(-2)

        # A draw's slope in h is k - 1/2. The slope is the mean of the draws' (Fisher's identity),
        # and the curvature is their mean curvature less the variance of their slopes (Louis's).
        k = (nu + 1) * u / (1 + u) / 2
        mean_k = mean(k)
        slope = mean_k - seen / 2
        curvature = mean(k / (1 + u) - (k - mean_k.unsqueeze(-2)) ** 2)
        factor_mean = mean(factor_draws)
    return daily.sum(-1), daily.detach(), share, factor_mean, slope, curvature


def _proposal_twin(
    returns: Tensor,
    augmented_loadings: Tensor,
    log_variance: Tensor,
    nu: Tensor,
    noise: Tensor,
    rounds: int,
) -> Outputs:
    """Fit the factors' Gaussian by reweighted least squares, and draw mirrored pairs around it."""
    y, precision, _seen = _factors.components(returns, log_variance)
    nu = nu.unsqueeze(-2)
    mean, root = _factors.condition(augmented_loadings, y, precision)
    for _round in range(rounds):
        squared_mean = (y - mean @ augmented_loadings.mT).square()
        square = precision * (squared_mean + _factors.component_variances(augmented_loadings, root))
        # (nu + 1) / (nu + 3) takes the mean weight down to the t's Fisher information.
        weight = precision * ((nu + 1) / (nu - 2 + square) * (nu + 1) / (nu + 3))
        mean, root = _factors.condition(augmented_loadings, y, weight)

    noise, log_kernel = _widen_a_quarter(noise)
    log_density = log_kernel - _factors.log_normaliser(root)[..., None]
    offset = noise @ root
    factor_draws = mean.unsqueeze(-2) + torch.cat([offset, -offset], -2)
    return factor_draws, log_density.tile(2)


def _widen_a_quarter(noise: Tensor) -> tuple[Tensor, Tensor]:
    """Widen the first quarter of the pairs, which bounds the weights under heavy tails.

    The second result is the log density of the mixture of both widths, without the terms in 2 pi.
    """
    pairs, factors = noise.shape[-2:]
    quarter = pairs // 4
    # In many dimensions a small widening already moves all of the mass.
    widening = 2 ** (1 / math.sqrt(factors))
    noise = torch.cat([widening * noise[..., :quarter, :], noise[..., quarter:, :]], -2)
    square = noise.square().sum(-1)
    narrow = math.log(0.75) - square / 2
    wide = math.log(0.25 / widening**factors) - square / (2 * widening**2)
    return noise, torch.logaddexp(narrow, wide)


_SCORE_NAMES = *_scores.SCORE_NAMES, "grad_nu"
_KERNEL_OUTPUTS = "log_density", "share", "factor_mean", *_SCORE_NAMES


def _allocate(
    returns: Tensor,
    loadings: Tensor,
    log_variance: Tensor,
    nu: Tensor,
    factor_draws: Tensor,
    *_: Tensor,
) -> Outputs:
    """Allocate the total, and then `_KERNEL_OUTPUTS`."""
    # Slices leave it to the kernel to name an argument that has too few axes.
    draws = factor_draws.shape[-2:-1]
    factors = factor_draws.shape[-1:]
    return (
        log_variance.new_empty(log_variance.shape[:-2]),
        _scores.empty_days(log_variance),
        _scores.empty_days(log_variance, *draws),
        _scores.empty_days(log_variance, *factors),
        *_scores.empty_scores(returns, loadings, log_variance),
        _scores.empty_parts(log_variance, nu.shape[-1]),
    )


def _kernel(
    returns: Tensor,
    loadings: Tensor,
    log_variance: Tensor,
    nu: Tensor,
    factor_draws: Tensor,
    log_proposal: Tensor,
) -> Outputs:
    """Launch the likelihood's kernel, and add up its days."""
    _total, *arrays = _allocate(returns, loadings, log_variance, nu, factor_draws)
    inputs = {
        "returns": returns,
        "augmented_loadings": _factors.augmented_loadings(loadings),
        "log_variance": log_variance,
        "nu": nu,
        "factor_draws": factor_draws,
        "log_proposal": log_proposal,
    }
    outputs = dict(zip(_KERNEL_OUTPUTS, arrays, strict=True))
    launch("student_likelihood", inputs, outputs)
    return outputs["log_density"].sum(-1), *arrays


def _setup(ctx: Any, inputs: Outputs, output: Outputs) -> None:
    _scores.save_scores(ctx, output, len(_SCORE_NAMES))


def _allocate_proposal(
    returns: Tensor,
    augmented_loadings: Tensor,
    log_variance: Tensor,
    nu: Tensor,
    noise: Tensor,
    rounds: int,
) -> Outputs:
    draws = 2 * noise.shape[-2]
    factors = augmented_loadings.shape[-1]
    return _scores.empty_days(log_variance, draws, factors), _scores.empty_days(log_variance, draws)


_likelihood = define(
    "student_likelihood(Tensor returns, Tensor loadings, Tensor log_variance, Tensor nu, "
    "Tensor factor_draws, Tensor log_proposal)"
    " -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    _allocate,
    _kernel,
    twin=_likelihood_twin,
    setup=_setup,
    backward=_scores.scale_scores,
)

_proposal = define(
    "student_proposal(Tensor returns, Tensor augmented_loadings, Tensor log_variance, Tensor nu, "
    "Tensor noise, int rounds) -> (Tensor factor_draws, Tensor log_proposal)",
    _allocate_proposal,
    twin=_proposal_twin,
)
