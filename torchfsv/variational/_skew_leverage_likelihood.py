"""The likelihood under skew or leverage, estimated by importance sampling each day's factors.

A component is z = exp(h / 2) s (b (1 / omega - 1) + epsilon / sqrt(omega)): see `SkewTErrors`. Here
e = z exp(-h / 2) / s is its standardised error, and q = e + b.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.distributions import skew_t_scaling, stable_student_log_constant
from torchfsv.ops.internal import (
    SkewLeverageTerms,
    augmented_loadings,
    components,
    skew_leverage_density,
    skew_leverage_terms,
    student_proposal,
)

PICKS = 2
"""Gradients come from this many draws a day, resampled by their weights."""


class ShockScores(NamedTuple):
    """What the returns say of each day's shock to the next log-variance, (days, components)."""

    slope: Tensor
    """The log likelihood's slope in the shock, over rho."""
    information: Tensor
    """Minus its second derivative, over rho²."""
    elasticity: Tensor
    """The elasticity of epsilon in the error."""


class SkewLeverageLikelihood(NamedTuple):
    """Estimates of the entries of a `GaussianLikelihood`, and under leverage the shocks' scores.

    The slope holds the shocks fixed, and the curvature ignores them.
    """

    total: Tensor
    factor_mean: Tensor
    slope: Tensor
    curvature: Tensor
    shock_scores: ShockScores | None


class _Law(NamedTuple):
    """The law of each component's errors, (components). `None` leaves leverage or skew out."""

    nu: Tensor
    rho: Tensor | None
    s: Tensor
    b: Tensor | None


class _Sample(NamedTuple):
    """The result of importance sampling the factors."""

    log_likelihood: Tensor
    """Without the law's normalising constants."""
    factor_mean: Tensor
    picks: Tensor
    """(`PICKS`, days, factors)"""


def estimate_skew_leverage_likelihood(
    y: Tensor,
    loadings: Tensor,
    h: Tensor,
    *,
    nu: Tensor,
    rho: Tensor | None,
    skew: Tensor | None,
    shock: Tensor | None,
    observed_days: Tensor,
    noise: Tensor,
) -> SkewLeverageLikelihood:
    """Estimate log p(y | h, shocks) for one draw, as `estimate_student_likelihood` does.

    `shock` is (days, components), and `noise` is (days, `PICKS` + pairs, factors).
    """
    s, b = (torch.ones_like(nu), None) if skew is None else skew_t_scaling(nu, skew)
    law = _Law(nu, rho, s, b)
    augmented = augmented_loadings(loadings)
    z, _, seen = components(y, h.detach())
    z = z[None]
    sample = None
    if loadings.shape[1]:
        sample = _sample_factors(y, loadings, h, law, shock, noise)
        z = z - sample.picks @ augmented.T

    e = z * (seen * (-h.where(seen > 0, 0) / 2).exp() / s)
    q = e if b is None else e + b
    terms = skew_leverage_terms(q, nu, rho, b, shock)
    total = (seen * (terms.log_density.mean(0) - h / 2)).sum()
    if sample is not None:
        # By Fisher's identity, the gradient is that of the density with the factors held fixed.
        total = sample.log_likelihood + (total - total.detach())
    total = total + (observed_days * (stable_student_log_constant(nu) - s.log())).sum()

    factor_mean = y.new_empty(len(y), 0) if sample is None else sample.factor_mean
    slope, curvature, shock_scores = _scores(e, q, terms, law, shock, seen)
    return SkewLeverageLikelihood(total, factor_mean, slope, curvature, shock_scores)


@torch.no_grad()
def _scores(
    e: Tensor, q: Tensor, terms: SkewLeverageTerms, law: _Law, shock: Tensor | None, seen: Tensor
) -> tuple[Tensor, Tensor, ShockScores | None]:
    """Return the slope and the curvature in h, and the shocks' scores, from those of each pick.

    By Louis's identity, a curvature is its mean over the picks less the variance of the slope.
    """
    # The log density's slope in q is b - pull, and that of the pull is omega bend.
    pull = q * terms.omega
    bend = 1 - q.square() * terms.omega * terms.omega_spread
    slope = e * (pull if law.b is None else pull - law.b) / 2
    curvature = (slope / 2 + e.square() * terms.omega * bend / 4).mean(0) - _pick_variance(slope)

    shock_scores = None
    rho = law.rho
    if rho is not None and shock is not None:
        # Given the error, the shock is N(rho E epsilon, shock_variance).
        shock_variance = 1 - rho**2 + rho**2 * terms.spread
        elasticity = (1 + bend) / 2
        slope_in_epsilon = rho * (shock - rho * terms.mean) / shock_variance
        slope -= slope_in_epsilon * e * terms.omega.sqrt() * elasticity / 2
        information = (1 - terms.spread) / shock_variance
        shock_slope = terms.mean / shock_variance - rho * shock * information
        shock_scores = ShockScores(
            slope=seen * shock_slope.mean(0),
            information=seen * (information.mean(0) - _pick_variance(shock_slope)),
            elasticity=elasticity.mean(0),
        )
    return slope.mean(0) - seen / 2, curvature, shock_scores


def _pick_variance(values: Tensor) -> Tensor:
    """Return the unbiased variance of two picks. Without factors there is one, and this is 0."""
    return (values[0] - values[-1]).square() / 2


@torch.no_grad()
def _sample_factors(
    y: Tensor, loadings: Tensor, h: Tensor, law: _Law, shock: Tensor | None, noise: Tensor
) -> _Sample:
    """Draw each day's factors from a proposal, weigh them, and resample `PICKS` of them."""
    nu = law.nu
    rho = 0 * nu if law.rho is None else law.rho
    b = 0 * nu if law.b is None else law.b
    if shock is None:
        shock = torch.zeros_like(h)

    # The proposal takes each component for a t around this centre.
    centre = (h / 2).exp() * (shock * (law.s * rho * (1 - 2 / nu).sqrt()) - 2 * law.s * b / nu)
    residual_centre, factor_centre = centre.tensor_split([y.shape[1]], 1)
    log_variance = h + (law.s**2 * (1 - rho**2)).log()
    centred = y - residual_centre - factor_centre @ loadings.T
    factors, log_proposal = student_proposal(centred, loadings, log_variance, nu, noise[:, PICKS:])
    factors += factor_centre[:, None]

    parameters = torch.stack([nu, rho, b])
    log_density = skew_leverage_density(
        y, augmented_loadings(loadings), h, parameters, shock, factors
    )
    log_weight = log_density - log_proposal
    weight = log_weight.softmax(1)
    uniform = torch.special.ndtr(noise[:, :PICKS, :1])
    thresholds = pad(weight.cumsum(1)[:, None], (0, -1))
    picked = (thresholds < uniform).sum(2, keepdim=True)
    return _Sample(
        log_likelihood=(log_weight.logsumexp(1) - math.log(factors.shape[1])).sum(),
        factor_mean=(weight[..., None] * factors).sum(1),
        picks=factors.take_along_dim(picked, 1).transpose(0, 1),
    )
