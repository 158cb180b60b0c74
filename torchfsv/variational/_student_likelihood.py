"""The likelihood under t tails, estimated by importance sampling each day's factors."""

import math
from typing import NamedTuple

from torch import Tensor

from torchfsv.ops.internal import student_likelihood, student_proposal

# From this nu on the gamma functions cancel badly, and a series in 1 / nu is exact to 1e-9.
_LARGE_NU = 50


class StudentLikelihood(NamedTuple):
    """Estimates of the entries of a `GaussianLikelihood` that have these names."""

    total: Tensor
    factor_mean: Tensor
    slope: Tensor
    curvature: Tensor


def estimate_student_likelihood(
    y: Tensor, loadings: Tensor, h: Tensor, *, nu: Tensor, observed_days: Tensor, noise: Tensor
) -> StudentLikelihood:
    """Estimate log p(y | h), with each day's factors f drawn from a proposal g:

        total = sum_t log mean_j p(y_t, f_tj | h_t) / g(f_tj)

    Its exponential is unbiased for the likelihood, and exact without factors. `nu` and
    `observed_days` are (components), and `noise` is as `student_proposal` takes it. There may be a
    first axis of draws.
    """
    if loadings.shape[-1]:
        factors, log_proposal = student_proposal(y, loadings, h, nu, noise)
    else:
        days = y.shape[-2]
        factors = y.new_empty(days, 1, 0)
        log_proposal = y.new_zeros(days, 1)
    result = student_likelihood(y, loadings, h, nu, factors, log_proposal)
    total = result.total + (observed_days * log_normaliser(nu)).sum(-1)
    return StudentLikelihood(total, result.factor_mean, result.slope, result.curvature)


def log_normaliser(nu: Tensor) -> Tensor:
    """Return the log density at 0 of a t with variance 1.

    That is lgamma((nu + 1) / 2) - lgamma(nu / 2) - log(pi (nu - 2)) / 2.
    """
    small = nu.clamp(max=_LARGE_NU)
    inverse = nu.clamp(min=_LARGE_NU).reciprocal()
    exact = ((small + 1) / 2).lgamma() - (small / 2).lgamma() - ((small - 2) / 2).log() / 2
    series = inverse * (inverse.square() / 24 - 0.25) - (-2 * inverse).log1p() / 2
    return exact.where(nu < _LARGE_NU, series) - math.log(2 * math.pi) / 2
