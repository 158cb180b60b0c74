"""The likelihood under t components, with the factors integrated out by importance sampling.

The densities here lack the terms that depend on nu alone. A huge nu then gives the Gaussian
kernel, so one operator serves any mix of tails.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.ops import _factors
from torchfsv.ops._backend import has_kernel, launch
from torchfsv.ops._registry import Outputs, define

GAUSSIAN_NU = 1e16


class StudentLikelihood(NamedTuple):
    """As `GaussianLikelihood`, with each draw's normalised weight, (days, draws)."""

    total: Tensor
    daily: Tensor
    share: Tensor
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
    """The log of each day's mean importance weight, summed.

    `nu` is (assets + factors). `factor_draws` is (days, draws, factors), and `log_proposal` is
    their log density, (days, draws). Neither takes a gradient.
    """
    function = _likelihood if has_kernel(returns.device) else _likelihood_twin
    outputs = function(
        returns, loadings, log_variance, nu, factor_draws.detach(), log_proposal.detach()
    )
    return StudentLikelihood(*outputs[:5])


@torch.no_grad()
def student_proposal(
    returns: Tensor, loadings: Tensor, log_variance: Tensor, nu: Tensor, rounds: int
) -> Outputs:
    """The mean and root of a Gaussian near each day's conditional of the factors."""
    function = _proposal if has_kernel(returns.device) else _proposal_twin
    return function(returns, _factors.design(loadings), log_variance, nu, rounds)


def _likelihood_twin(
    returns: Tensor,
    loadings: Tensor,
    log_variance: Tensor,
    nu: Tensor,
    factor_draws: Tensor,
    log_proposal: Tensor,
) -> Outputs:
    y, weight, seen = _factors.components(returns, log_variance)
    z = y[:, None] - factor_draws @ _factors.design(loadings).T
    u = weight[:, None] * z.square() / (nu - 2)
    log_weight = -((nu + 1) * u.log1p()).sum(2) / 2 - log_proposal
    daily = log_weight.logsumexp(1) - math.log(z.shape[1]) - (seen * log_variance).sum(1) / 2
    with torch.no_grad():
        share = log_weight.softmax(1)
        half = (nu + 1) * u / (1 + u) / 2
        first = (share[..., None] * half).sum(1)
        curvature = (share[..., None] * (half / (1 + u) - (half - first[:, None]) ** 2)).sum(1)
    return daily.sum(), daily.detach(), share, first - seen / 2, curvature


def _proposal_twin(
    returns: Tensor, rows: Tensor, log_variance: Tensor, nu: Tensor, rounds: int
) -> Outputs:
    y, base, _ = _factors.components(returns, log_variance)
    mean, root = _factors.condition(rows, y, base)
    for _round in range(rounds):
        square = base * ((y - mean @ rows.T).square() + _factors.spread(rows, root))
        weight = base * ((nu + 1) / (nu - 2 + square) * (nu + 1) / (nu + 3))
        mean, root = _factors.condition(rows, y, weight)
    return mean, root


def _allocate(
    returns: Tensor, loadings: Tensor, log_variance: Tensor, nu: Tensor, *rest: Tensor
) -> Outputs:
    return (
        returns.new_empty(()),
        returns.new_empty(returns.shape[0]),
        returns.new_empty(rest[1].shape),
        *_factors.empty_scores(returns, loadings, log_variance),
        _factors.empty_parts(returns, nu),
    )


def _kernel(returns: Tensor, loadings: Tensor, *rest: Tensor) -> Outputs:
    outputs = _allocate(returns, loadings, *rest)[1:]
    launch("student_likelihood", [returns, _factors.design(loadings), *rest], outputs)
    return outputs[0].sum(), *outputs


_likelihood = define(
    "student_likelihood(Tensor returns, Tensor loadings, Tensor log_variance, Tensor nu, "
    "Tensor factor_draws, Tensor log_proposal)"
    " -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    _allocate,
    _kernel,
    twin=_likelihood_twin,
    setup=lambda ctx, inputs, output: _factors.save_scores(ctx, output, 5),
    backward=_factors.scale_scores,
)

_proposal = define(
    "student_proposal(Tensor returns, Tensor design, Tensor log_variance, Tensor nu, int rounds)"
    " -> (Tensor, Tensor)",
    lambda returns, rows, *_: _factors.empty_conditional(returns, rows),
    twin=_proposal_twin,
)
