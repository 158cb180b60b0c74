"""The likelihood under t tails, estimated by importance sampling each day's factors."""

from typing import NamedTuple

from torch import Tensor

from torchfsv.distributions import stable_student_log_constant
from torchfsv.ops.internal import student_likelihood, student_proposal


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
    total = result.total + (observed_days * stable_student_log_constant(nu)).sum(-1)
    return StudentLikelihood(total, result.factor_mean, result.slope, result.curvature)
