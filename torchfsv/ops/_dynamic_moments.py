"""What a belief of the dynamic filter implies: a later day's belief, and a day's covariance.

The filter's twin and the forecasts share these. Tensors may have any leading axes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.ops._dynamic_rows import (
    LEAST_VARIANCE,
    SHOCK_MEMORY,
    DynamicBelief,
    DynamicRows,
    PartMoments,
)


class DayCovariance(NamedTuple):
    """The returns' covariance, B (root root') B' + diag(specific)."""

    root: Tensor
    """(..., factors, factors): the factors' response to their independent innovations."""
    specific: Tensor
    """(..., columns): each residual's variance, with what the loadings' uncertainty adds."""


def geometric_sum(ratio: Tensor, count: int) -> Tensor:
    """Return 1 + ratio + ... + ratio^(count - 1), for a ratio from 0 to 1."""
    if count <= 1:
        return torch.full_like(ratio, count)
    return torch.where(ratio < 1, (1 - ratio**count) / (1 - ratio), count)


def predict_belief(belief: DynamicBelief, rows: DynamicRows, days: int = 1) -> DynamicBelief:
    """Return the belief that many days later, if the market's shocks in between are its usual one.

    A part moves as x' = phi x + leverage shock + noise. The loading of column j on factor k has the
    noise drift_j exp(level_j + slow_j) weight_k / exp(level_k), taken at the first of the days.
    """
    old = belief.parts
    shock = old.shock - old.usual_shock
    next_slow = rows.slow_phi * old.slow + rows.slow_leverage * shock
    next_fast = rows.fast_phi * old.fast + rows.fast_leverage * shock
    slow_decay = rows.slow_phi**days
    fast_decay = rows.fast_phi**days
    slow_noise = rows.slow_noise * geometric_sum(rows.slow_phi.square(), days)
    fast_noise = rows.fast_noise * geometric_sum(rows.fast_phi.square(), days)
    # The last shock is not known exactly, and has this effect on each part.
    slow_effect = rows.slow_leverage * rows.slow_phi ** (days - 1)
    fast_effect = rows.fast_leverage * rows.fast_phi ** (days - 1)
    slow_noise = slow_noise + slow_effect.square() * old.shock_variance
    fast_noise = fast_noise + fast_effect.square() * old.shock_variance
    shared_noise = slow_effect * fast_effect * old.shock_variance
    usual_shock = old.usual_shock + shock / SHOCK_MEMORY
    parts = PartMoments(
        level=old.level,
        slow=next_slow * rows.slow_phi ** (days - 1),
        fast=next_fast * rows.fast_phi ** (days - 1),
        level_level=old.level_level + days * rows.level_noise,
        level_slow=slow_decay * old.level_slow,
        level_fast=fast_decay * old.level_fast,
        slow_slow=slow_decay.square() * old.slow_slow + slow_noise,
        slow_fast=slow_decay * fast_decay * old.slow_fast + shared_noise,
        fast_fast=fast_decay.square() * old.fast_fast + fast_noise,
        shock=usual_shock,
        shock_variance=torch.zeros_like(usual_shock),
        usual_shock=usual_shock,
    )

    steps = geometric_sum(rows.loadings_phi.square(), days)
    by_column = steps * rows.drift * (old.level + next_slow).exp()
    by_factor = (rows.drift_weight / old.level.exp())[..., belief.factor_columns]
    decay = rows.loadings_phi[..., None, :] ** days
    noise = by_factor[..., :, None] * by_column[..., None, :]
    variance = (decay.square() * belief.loading_variance + noise) * belief.free_loadings()
    return DynamicBelief(parts, decay * belief.loadings, variance)


def variance_given_common(parts: PartMoments, rows: DynamicRows) -> Tensor:
    """Return E exp(h + c g), (..., columns), with the common log-variance g at its mean."""
    mean = parts.mean
    return (mean + parts.variance / 2 + rows.common_loading * mean[..., -1:]).exp()


def expected_variance(parts: PartMoments, rows: DynamicRows, spread: Tensor | float = 0) -> Tensor:
    """Return each column's E u², (..., columns). `spread` is any further variance of h + c g."""
    variance = rows.common_loading.square() * parts.variance[..., -1:] + spread
    return variance_given_common(parts, rows) * (variance / 2).exp() + LEAST_VARIANCE


def factor_response(belief: DynamicBelief) -> Tensor:
    """Return (I - A)^-1, (..., factors, factors), where the factors follow f = A f + u."""
    identity = torch.eye(belief.factors, dtype=belief.loadings.dtype, device=belief.loadings.device)
    system = identity - belief.loadings[..., belief.factor_columns].mT
    return torch.linalg.solve_triangular(system, identity, upper=False, unitriangular=True)


def loading_noise(factor_squares: Tensor, loading_variance: Tensor) -> Tensor:
    """Return what uncertain loadings add to each column's variance: the sum of var(b_k) f_k²."""
    return (factor_squares[..., None, :] @ loading_variance)[..., 0, :]


def innovation_variance(belief: DynamicBelief, variance: Tensor) -> Tensor:
    """Return the variances of the factors' innovations, given each column's own `variance`.

    The uncertainty of the factors' loadings on each other adds to them, to first order.
    """
    own = variance[..., belief.factor_columns]
    return own + loading_noise(own, belief.loading_variance[..., belief.factor_columns])


def day_covariance(belief: DynamicBelief, variance: Tensor) -> DayCovariance:
    """Return a day's covariance, given each column's own `variance`, (..., columns)."""
    root = factor_response(belief) * innovation_variance(belief, variance).sqrt()[..., None, :]
    noise = loading_noise(root.square().sum(-1), belief.loading_variance)
    return DayCovariance(root, variance + noise)
