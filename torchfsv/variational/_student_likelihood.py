"""The likelihood of a day under t tails, estimated by importance sampling the factors."""

import math
from typing import NamedTuple

from torch import Tensor

from torchfsv.ops.internal import student_likelihood, student_proposal


class HeavyLikelihood(NamedTuple):
    total: Tensor
    factor_mean: Tensor
    slope: Tensor
    curvature: Tensor


def heavy_likelihood(
    y: Tensor,
    loadings: Tensor,
    h: Tensor,
    nu: Tensor,
    observed: Tensor,
    noise: Tensor,
) -> HeavyLikelihood:
    """The exponential of `total` is unbiased for the likelihood, and exact without factors.

    `observed` counts each component's days, and `noise` is as `student_proposal` takes it. There
    may be a first axis of draws.
    """
    if loadings.shape[-1]:
        f, log_proposal = student_proposal(y, loadings, h, nu, noise)
    else:
        f, log_proposal = y.new_empty(y.shape[-2], 1, 0), y.new_zeros(y.shape[-2], 1)
    result = student_likelihood(y, loadings, h, nu, f, log_proposal)
    total = result.total + (observed * log_normaliser(nu)).sum(-1)
    return HeavyLikelihood(total, result.factor_mean, result.slope, result.curvature)


def log_normaliser(nu: Tensor) -> Tensor:
    """The log density at 0 of a t with variance 1."""
    # The gamma functions cancel badly for large nu, where a series is exact to 1e-9.
    small, large = nu.clamp(max=50), nu.clamp(min=50).reciprocal()
    exact = ((small + 1) / 2).lgamma() - (small / 2).lgamma() - ((small - 2) / 2).log() / 2
    series = large * (large.square() / 24 - 0.25) - (-2 * large).log1p() / 2
    return exact.where(nu < 50, series) - math.log(2 * math.pi) / 2
