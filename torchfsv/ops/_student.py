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

_ROUNDS = 2


class StudentLikelihood(NamedTuple):
    """As `GaussianLikelihood`, with each draw's normalised weight, (days, draws)."""

    total: Tensor
    daily: Tensor
    share: Tensor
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
    """The log of each day's mean importance weight, summed.

    `nu` is (assets + factors). `factor_draws` is (days, draws, factors), and `log_proposal` is
    their log density, (days, draws). Neither takes a gradient.
    """
    function = _likelihood if has_kernel(returns.device) else _likelihood_twin
    outputs = function(
        returns, loadings, log_variance, nu, factor_draws.detach(), log_proposal.detach()
    )
    return StudentLikelihood(*outputs[:6])


@torch.no_grad()
def student_proposal(
    returns: Tensor, loadings: Tensor, log_variance: Tensor, nu: Tensor, noise: Tensor
) -> Outputs:
    """Draws from near each day's conditional of the factors, and their log density.

    `noise` is standard normal, (days, pairs, factors), with a multiple of 4 pairs. Each gives two
    mirrored draws.
    """
    function = _proposal if has_kernel(returns.device) else _proposal_twin
    return function(
        returns, _factors.augmented_loadings(loadings), log_variance, nu, noise, _ROUNDS
    )


def _likelihood_twin(
    returns: Tensor,
    loadings: Tensor,
    log_variance: Tensor,
    nu: Tensor,
    factor_draws: Tensor,
    log_proposal: Tensor,
) -> Outputs:
    y, weight, seen = _factors.components(returns, log_variance)
    z = y.unsqueeze(-2) - factor_draws @ _factors.augmented_loadings(loadings).mT.unsqueeze(-3)
    nu = nu[..., None, None, :]
    u = weight.unsqueeze(-2) * z.square() / (nu - 2)
    log_weight = -((nu + 1) * u.log1p()).sum(-1) / 2 - log_proposal
    daily = log_weight.logsumexp(-1) - math.log(z.shape[-2]) - (seen * log_variance).sum(-1) / 2
    with torch.no_grad():
        share = log_weight.softmax(-1)
        half = (nu + 1) * u / (1 + u) / 2
        first = (share[..., None] * half).sum(-2)
        bend = half / (1 + u) - (half - first.unsqueeze(-2)) ** 2
        mean, curvature = ((share[..., None] * x).sum(-2) for x in (factor_draws, bend))
    return daily.sum(-1), daily.detach(), share, mean, first - seen / 2, curvature


def _proposal_twin(
    returns: Tensor, rows: Tensor, log_variance: Tensor, nu: Tensor, noise: Tensor, rounds: int
) -> Outputs:
    (y, base, _), nu = _factors.components(returns, log_variance), nu.unsqueeze(-2)
    mean, root = _factors.condition(rows, y, base)
    for _round in range(rounds):
        square = base * ((y - mean @ rows.mT).square() + _factors.spread(rows, root))
        weight = base * ((nu + 1) / (nu - 2 + square) * (nu + 1) / (nu + 3))
        mean, root = _factors.condition(rows, y, weight)

    pairs, factors = noise.shape[-2:]
    wide = 2 ** (1 / math.sqrt(factors))
    noise = torch.cat([wide * noise[..., : pairs // 4, :], noise[..., pairs // 4 :, :]], -2)
    square = noise.square().sum(-1)
    density = torch.logaddexp(
        math.log(0.75) - square / 2, math.log(0.25 / wide**factors) - square / (2 * wide**2)
    )
    log_volume = (root.diagonal(dim1=-2, dim2=-1).log() + math.log(2 * math.pi) / 2).sum(-1)
    offset = noise @ root
    f = mean.unsqueeze(-2) + torch.cat([offset, -offset], -2)
    return f, (density - log_volume[..., None]).tile(2)


def _allocate(
    returns: Tensor, loadings: Tensor, log_variance: Tensor, nu: Tensor, f: Tensor, _: Tensor
) -> Outputs:
    return (
        log_variance.new_empty(log_variance.shape[:-2]),
        *(_factors.empty_days(log_variance, *x) for x in ((), f.shape[-2:-1], f.shape[-1:])),
        *_factors.empty_scores(returns, loadings, log_variance),
        _factors.empty_parts(log_variance, nu.shape[-1]),
    )


def _allocate_proposal(
    returns: Tensor, rows: Tensor, log_variance: Tensor, nu: Tensor, noise: Tensor, _: int
) -> Outputs:
    draws, factors = 2 * noise.shape[-2], rows.shape[-1]
    return tuple(_factors.empty_days(log_variance, *x) for x in ((draws, factors), (draws,)))


def _kernel(returns: Tensor, loadings: Tensor, *rest: Tensor) -> Outputs:
    outputs = _allocate(returns, loadings, *rest)[1:]
    inputs = {"returns": returns, "augmented_loadings": _factors.augmented_loadings(loadings)}
    inputs.update(zip(("log_variance", "nu", "factor_draws", "log_proposal"), rest, strict=True))
    names = "log_density", "share", "factor_mean", *_factors.SCORE_NAMES, "grad_nu"
    launch("student_likelihood", inputs, dict(zip(names, outputs, strict=True)))
    return outputs[0].sum(-1), *outputs


_likelihood = define(
    "student_likelihood(Tensor returns, Tensor loadings, Tensor log_variance, Tensor nu, "
    "Tensor factor_draws, Tensor log_proposal)"
    " -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    _allocate,
    _kernel,
    twin=_likelihood_twin,
    setup=lambda ctx, inputs, output: _factors.save_scores(ctx, output, 5),
    backward=_factors.scale_scores,
)

_proposal = define(
    "student_proposal(Tensor returns, Tensor augmented_loadings, Tensor log_variance, Tensor nu, "
    "Tensor noise, int rounds) -> (Tensor factor_draws, Tensor log_proposal)",
    _allocate_proposal,
    twin=_proposal_twin,
)
