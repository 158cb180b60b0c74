"""The dynamic filter in plain torch. The headers in csrc/core/dynamic derive each step.

Tensors have a first axis of windows, and a last one of columns unless a docstring says otherwise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.ops._dynamic_moments import (
    day_covariance,
    expected_variance,
    loading_noise,
    predict_belief,
    variance_given_common,
)
from torchfsv.ops._dynamic_rows import (
    LARGEST_SHOCK,
    LEAST_VARIANCE,
    DynamicBelief,
    DynamicFigures,
    DynamicRows,
    PartMoments,
    bounded_shock,
)
from torchfsv.ops._registry import Outputs
from torchfsv.ops._twin_math import LOG_TWO_PI

_ROUNDS = 3
_WILD = 8
_WIDENING = 1.08


class _Sites(NamedTuple):
    variance: Tensor
    shift: Tensor
    """Of the common log-variance from its predicted mean, (windows, 1)."""


class _Round(NamedTuple):
    """The factors' Gaussian under some sites, and what follows from it."""

    used: _Sites
    next: _Sites
    root: Tensor
    """R, (windows, factors, factors), where R'R is the factors' covariance."""
    factors: Tensor
    residual: Tensor
    residual_variance: Tensor
    unexplained: Tensor
    loading_noise: Tensor
    score: Tensor
    information: Tensor
    common_information: Tensor


def dynamic_forward(
    returns: Tensor,
    parameters: Tensor,
    first: Tensor,
    noise: Tensor,
    keep_beliefs: bool,
    report: bool,
) -> Outputs:
    """Run the filter a day at a time, with the arguments and the results of its operator."""
    rows = DynamicRows(*parameters.unbind(1))
    belief = DynamicBelief.unpack(first)
    log_densities = []
    effective_draws = []
    beliefs = [first[:, None][:, :0]]
    figures = [first.new_empty(len(first), 0, len(DynamicFigures._fields), first.shape[2])]
    for y, day_noise in zip(returns.unbind(1), noise, strict=True):
        if keep_beliefs:
            beliefs.append(belief.pack()[:, None])
        day = _Day(predict_belief(belief, rows), rows, y)
        found = day.find_factors()
        log_weights = day.log_weights(found, day_noise)
        log_densities.append(log_weights.logsumexp(1) - math.log(len(day_noise)))
        effective_draws.append(1 / log_weights.softmax(1).square().sum(1))
        belief, errors = day.correct(found, belief.parts)
        if report:
            figures.append(torch.stack(_figures(belief, rows, found, errors), 1)[:, None])
    return (
        torch.stack(log_densities, 1),
        torch.stack(effective_draws, 1).detach(),
        belief.pack(),
        torch.cat(beliefs, 1).detach(),
        torch.cat(figures, 1).detach(),
    )


class _Day:
    """A day's returns, beside the belief about that day from the days before it."""

    def __init__(self, belief: DynamicBelief, rows: DynamicRows, y: Tensor) -> None:
        self.belief = belief
        self.rows = rows
        self.count = (~y.isnan()).sum(1, keepdim=True)
        others = y.new_zeros(len(y), belief.factors + 1)
        values = torch.cat([y, others], 1)
        self.seen = (~values.isnan()).to(y.dtype)
        self.seen[:, -1] = 0
        self.y = values.nan_to_num()

        own_value = y.new_zeros(belief.factors, self.y.shape[1])
        own_value[:, belief.factor_columns].fill_diagonal_(-1)
        self.coefficients = belief.loadings + own_value
        self.given_common = variance_given_common(belief.parts, rows)
        self.common_prior = belief.parts.variance[:, -1:]
        self.nu = 2 + 1 / (rows.tail + belief.parts.variance / 2)

    def find_factors(self) -> _Round:
        """Start from sites that are wide for wild returns, and improve them for a few rounds."""
        belief = self.belief
        expected = expected_variance(belief.parts, self.rows)
        second_moments = belief.loadings.square() + belief.loading_variance
        systematic = loading_noise(expected[:, belief.factor_columns], second_moments)
        size = self.y.square() / (expected + systematic)
        typical = (size.log1p().sum(1, keepdim=True) / (self.count + 1)).exp()
        sites = _Sites(expected * (1 + size / (_WILD * typical)), torch.zeros_like(typical))
        for _ in range(_ROUNDS):
            found = self._round(sites)
            sites = found.next
        return found

    def _own_variance(self, shift: Tensor) -> Tensor:
        return self.given_common * (self.rows.common_loading * shift).exp() + LEAST_VARIANCE

    def _site_variance(self, second: Tensor, own: Tensor, noise: Tensor) -> Tensor:
        return own * (self.nu - 2 + second / (own + noise)) / (self.nu + 1) + noise

    def _round(self, sites: _Sites) -> _Round:
        weight = self.seen / sites.variance.sqrt()
        weighted = self.coefficients * weight[:, None]
        lower = torch.linalg.cholesky(weighted @ weighted.mT)
        identity = torch.eye(lower.shape[1], dtype=lower.dtype, device=lower.device)
        root = torch.linalg.solve_triangular(lower, identity, upper=False)
        whitened = root @ weighted
        factors = (root.mT @ (whitened @ (weight * self.y)[..., None]))[..., 0]
        leverage = whitened.square().sum(1)
        residual = self.seen * (self.y - (factors[:, None] @ self.coefficients)[:, 0])
        second = residual.square() + leverage * sites.variance
        factor_squares = factors.square() + root.square().sum(1)
        noise = loading_noise(factor_squares, self.belief.loading_variance)

        own = self._own_variance(sites.shift)
        share = self.seen * (own - LEAST_VARIANCE) / (own + noise)
        site = self._site_variance(second, own, noise)
        score = share * (second - sites.variance) / (sites.variance + site)
        unexplained = (1 - leverage).clamp(min=0)
        information = self.nu / (2 * self.nu + 6) * (share * unexplained).square()

        c = self.rows.common_loading
        common_information = (c.square() * information).sum(1, keepdim=True)
        slope = (c * score).sum(1, keepdim=True) * self.common_prior - sites.shift
        step = slope / (common_information * self.common_prior + 1)
        shift = sites.shift + torch.where(step > 0, step.clamp(min=0).log1p(), step)
        return _Round(
            used=sites,
            next=_Sites(self._site_variance(second, self._own_variance(shift), noise), shift),
            root=root,
            factors=factors,
            residual=residual,
            residual_variance=leverage * sites.variance,
            unexplained=unexplained,
            loading_noise=noise,
            score=score,
            information=information,
            common_information=common_information,
        )

    def correct(self, found: _Round, yesterday: PartMoments) -> tuple[DynamicBelief, Tensor]:
        """Return the belief after the day, and each column's residual over its sd."""
        belief = self.belief
        prior = belief.parts.variance
        shift = found.next.shift
        last_step = self.rows.common_loading * (shift - found.used.shift)
        own_score = found.score - found.information * last_step
        own_information = found.information / (2 * found.information * prior).clamp(min=1)
        curvature = found.common_information
        common_information = curvature / (1 + self.common_prior * curvature)
        score = torch.cat([own_score[:, :-1], shift / self.common_prior], 1)
        information = torch.cat([own_information[:, :-1], common_information], 1)

        whole = self._own_variance(shift) + found.loading_noise
        whole = whole * (prior * (score - 0.5)).exp()
        errors = found.residual / whole.sqrt()
        doubt = found.residual_variance / whole
        market = slice(belief.assets, belief.assets + 1)
        shock_variance = doubt / (1 + 3 * doubt / LARGEST_SHOCK**2)
        parts = _observe_sum(belief.parts, score, information)._replace(
            shock=bounded_shock(errors[:, market]).expand_as(errors),
            shock_variance=shock_variance[:, market].expand_as(errors),
        )

        precision = (self.seen / found.next.variance)[:, None]
        factors = found.factors[..., None]
        covariance = found.root.mT @ found.root @ self.coefficients
        slope = precision * (factors * found.residual[:, None] - covariance)
        efficiency = found.unexplained * (self.nu + 1) / (self.nu + 3)
        variance = belief.loading_variance
        loadings = belief.loadings + variance * slope
        variance = variance - (variance * factors).square() * precision * efficiency[:, None]
        growth = (parts.level + parts.slow - yesterday.level - yesterday.slow).exp()
        return DynamicBelief(parts, loadings, growth[:, None] * variance), errors

    def log_weights(self, found: _Round, noise: Tensor) -> Tensor:
        """Return the log weights, (windows, draws), of draws of the factors and the common shift.

        `noise` is (draws, factors + 1). Inside, the draws are the first axis.
        """
        count = self.belief.factors
        narrowing = _WIDENING / (1 + self.common_prior * found.common_information).sqrt()
        step = narrowing * self.common_prior.sqrt() * noise[:, None, -1:]
        spread = _WIDENING * (step / 2).exp()
        factors = found.factors + spread * (noise[:, :count] @ found.root).transpose(0, 1)
        shift = found.next.shift + step

        residual = self.y - (factors[..., None, :] @ self.coefficients)[..., 0, :]
        added = loading_noise(factors.square(), self.belief.loading_variance)
        variance = self._own_variance(shift) + added
        density = hansen_log_density(residual / variance.sqrt(), self.nu, self.rows.skew)
        of_columns = (self.seen * (density - variance.log() / 2)).sum(2)
        of_common = narrowing.log() - shift.square() / (2 * self.common_prior)
        of_spread = count * (spread.log() + LOG_TWO_PI / 2)
        log_volume = found.root.diagonal(dim1=1, dim2=2).log().sum(1)
        of_noise = noise.square().sum(1, keepdim=True) / 2
        return (of_columns + (of_common + of_spread)[..., 0] + log_volume + of_noise).T


def hansen_shape(nu: Tensor, skew: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the constants a, b and c of Hansen's (1994) skew t, which has unit variance."""
    c = (((nu + 1) / 2).lgamma() - (nu / 2).lgamma()).exp() / (math.pi * (nu - 2)).sqrt()
    a = 4 * skew * c * (nu - 2) / (nu - 1)
    return a, (1 + 3 * skew.square() - a.square()).sqrt(), c


def hansen_log_density(u: Tensor, nu: Tensor, skew: Tensor) -> Tensor:
    """Return the log of b c (1 + x² / (nu - 2))^(-(nu + 1) / 2), x = (b u + a) / (1 ± skew)."""
    a, b, c = hansen_shape(nu, skew)
    centred = b * u + a
    x = centred / torch.where(centred < 0, 1 - skew, 1 + skew)
    return (b * c).log() - (nu + 1) / 2 * (x.square() / (nu - 2)).log1p()


def _observe_sum(old: PartMoments, score: Tensor, information: Tensor) -> PartMoments:
    """Move each part by its covariance with the parts' sum."""
    level = old.level_level + old.level_slow + old.level_fast
    slow = old.level_slow + old.slow_slow + old.slow_fast
    fast = old.level_fast + old.slow_fast + old.fast_fast
    return old._replace(
        level=old.level + level * score,
        slow=old.slow + slow * score,
        fast=old.fast + fast * score,
        level_level=old.level_level - level * level * information,
        level_slow=old.level_slow - level * slow * information,
        level_fast=old.level_fast - level * fast * information,
        slow_slow=old.slow_slow - slow * slow * information,
        slow_fast=old.slow_fast - slow * fast * information,
        fast_fast=old.fast_fast - fast * fast * information,
    )


def _figures(
    belief: DynamicBelief, rows: DynamicRows, found: _Round, errors: Tensor
) -> DynamicFigures:
    covariance = day_covariance(belief, expected_variance(belief.parts, rows))
    return DynamicFigures(
        h_mean=belief.parts.mean,
        h_variance=belief.parts.variance,
        value=torch.cat(
            [errors[:, : belief.assets], found.residual[:, belief.factor_columns], errors[:, -1:]],
            1,
        ),
        specific_variance=covariance.specific,
        systematic_variance=(covariance.root.mT @ belief.loadings).square().sum(1),
    )
