"""The likelihood under skew or leverage, estimated by importance sampling the factors."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.distributions import skew_t_scaling
from torchfsv.ops.internal import (
    augmented_loadings,
    components,
    shaped_density,
    skew_leverage_terms,
    student_proposal,
)
from torchfsv.variational._student_likelihood import log_normaliser

PICKS = 2
"""Gradients come from this many draws a day, resampled by their weights."""


class ShapedLikelihood(NamedTuple):
    """As `GaussianLikelihood`. The slope holds the shocks fixed, and the curvature ignores them."""

    total: Tensor
    factor_mean: Tensor
    slope: Tensor
    curvature: Tensor
    shock_scores: tuple[Tensor, ...]
    """With leverage: the slope in the shock over rho, minus its derivative over rho², and the
    elasticity of epsilon in the error."""


def shaped_likelihood(
    y: Tensor,
    loadings: Tensor,
    h: Tensor,
    nu: Tensor,
    rho: Tensor | None,
    skew: Tensor | None,
    shock: Tensor | None,
    observed: Tensor,
    noise: Tensor,
) -> ShapedLikelihood:
    """Of the returns, given the log-variances and their shocks. See `heavy_likelihood`.

    `noise` is (days, pairs + `PICKS`, factors).
    """
    s, b = (torch.ones_like(nu), None) if skew is None else skew_t_scaling(nu, skew)
    rows, (z, _, seen) = augmented_loadings(loadings), components(y, h.detach())
    estimate, factor_mean, z = None, y.new_empty(len(y), 0), z[None]
    if loadings.shape[1]:
        shape = torch.stack([nu, *(0 * nu if x is None else x for x in (rho, b))])
        given = torch.zeros_like(h) if shock is None else shock
        estimate, factor_mean, f = _sample(y, loadings, h, shape, s, given, noise)
        z = z - f @ rows.T
    # By Fisher's identity, the gradient is that of the density with the factors held fixed.
    e = z * (seen * (-h.where(seen > 0, 0) / 2).exp() / s)
    q = e if b is None else e + b
    day = skew_leverage_terms(q, nu, rho, b, shock)
    total = (seen * (day.log_density.mean(0) - h / 2)).sum()
    if estimate is not None:
        total = estimate + (total - total.detach())
    total = total + (observed * (log_normaliser(nu) - s.log())).sum()

    with torch.no_grad():
        pull, bend = q * day.omega, 1 - q.square() * day.omega * day.omega_spread
        half = e * (pull if b is None else pull - b) / 2
        curvature = (half / 2 + e.square() * day.omega * bend / 4).mean(0) - _variance(half)
        scores: tuple[Tensor, ...] = ()
        if rho is not None and shock is not None:
            variance, elasticity = 1 - rho**2 + rho**2 * day.spread, (1 + bend) / 2
            half -= (
                rho * (shock - rho * day.mean) / variance * e * day.omega.sqrt() * elasticity / 2
            )
            gain = (1 - day.spread) / variance
            slope = day.mean / variance - rho * shock * gain
            scores = (
                seen * slope.mean(0),
                seen * (gain.mean(0) - _variance(slope)),
                elasticity.mean(0),
            )
    return ShapedLikelihood(total, factor_mean, half.mean(0) - seen / 2, curvature, scores)


def _variance(x: Tensor) -> Tensor:
    """Unbiased, over the picks."""
    return (x[0] - x[-1]).square() / 2


@torch.no_grad()
def _sample(
    y: Tensor, loadings: Tensor, h: Tensor, shape: Tensor, s: Tensor, shock: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The estimate, the factors' mean, and their picks, (`PICKS`, days, factors)."""
    (nu, rho, b), assets = shape, y.shape[1]
    # The proposal takes each component for a t around this centre.
    centre = (h / 2).exp() * (shock * (s * rho * (1 - 2 / nu).sqrt()) - 2 * s * b / nu)
    own, common = centre.tensor_split([assets], 1)
    width = h + (s**2 * (1 - rho**2)).log()
    centred = y - own - common @ loadings.T
    f, log_proposal = student_proposal(centred, loadings, width, nu, noise[:, PICKS:])
    f += common[:, None]
    log_weight = shaped_density(y, augmented_loadings(loadings), h, shape, shock, f) - log_proposal
    share, draws = log_weight.softmax(1), f.shape[1]
    uniform = torch.special.ndtr(noise[:, :PICKS, :1])
    picks = (pad(share.cumsum(1)[:, None], (0, -1)) < uniform).sum(2, keepdim=True)
    estimate = (log_weight.logsumexp(1) - math.log(draws)).sum()
    return estimate, (share[..., None] * f).sum(1), f.take_along_dim(picks, 1).transpose(0, 1)
