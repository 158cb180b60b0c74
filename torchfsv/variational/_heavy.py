"""The likelihood of a day under t tails, estimated by importance sampling the factors."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.ops._student import student_likelihood, student_proposal

ROUNDS = 2
# A quarter of the draws are this much wider, to bound the weights when the conditional of the
# factors has heavy tails or a second mode.
_WIDE = 2.0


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

    `observed` counts each component's days. `noise` is standard normal, (days, pairs, factors),
    with a multiple of 4 pairs.
    """
    days, factors = len(y), loadings.shape[1]
    if factors == 0:
        f, log_proposal = y.new_empty(days, 1, 0), y.new_zeros(days, 1)
    else:
        with torch.no_grad():
            mean, root = student_proposal(y, loadings, h, nu, ROUNDS)
            f, log_proposal = draw_factors(mean, root, noise)
    result = student_likelihood(y, loadings, h, nu, f, log_proposal)
    total = result.total + (observed * log_normaliser(nu)).sum()
    factor_mean = (result.share[..., None] * f).sum(1)
    return HeavyLikelihood(total, factor_mean, result.slope, result.curvature)


def draw_factors(mean: Tensor, root: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Mirrored pairs from a mixture of two widths, and the mixture's log density."""
    _, pairs, factors = noise.shape
    # In many dimensions a small widening already moves all of the mass.
    wide = _WIDE ** (1 / math.sqrt(factors))
    noise = torch.cat([wide * noise[:, : pairs // 4], noise[:, pairs // 4 :]], 1)
    square = noise.square().sum(2)
    log_density = torch.logaddexp(
        math.log(0.75) - square / 2, math.log(0.25 / wide**factors) - square / (2 * wide**2)
    )
    log_volume = (root.diagonal(dim1=1, dim2=2).log() + math.log(2 * math.pi) / 2).sum(1)
    offset = noise @ root
    f = mean[:, None] + torch.cat([offset, -offset], 1)
    return f, (log_density - log_volume[:, None]).repeat(1, 2)


def log_normaliser(nu: Tensor) -> Tensor:
    """The log density at 0 of a t with variance 1."""
    # The gamma functions cancel badly for large nu, where a series is exact to 1e-9.
    small, large = nu.clamp(max=50), nu.clamp(min=50).reciprocal()
    exact = ((small + 1) / 2).lgamma() - (small / 2).lgamma() - ((small - 2) / 2).log() / 2
    series = large * (large.square() / 24 - 0.25) - (-2 * large).log1p() / 2
    return exact.where(nu < 50, series) - math.log(2 * math.pi) / 2
