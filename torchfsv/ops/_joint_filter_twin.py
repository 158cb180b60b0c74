"""The exact filter in plain torch, with its kernel's noise. See csrc/core/filtering/joint.hpp.

A particle is every process' log-variance. The mixing variables come from their prior, and the
factors are integrated out of the weight. Tensors are (sets, particles, processes or components).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.ops._factors import condition_by_set, log_normaliser
from torchfsv.ops._filter_rows import FilterScores
from torchfsv.ops._normal import normal_pair, threefry, uniform, word_width
from torchfsv.ops._process_rows import ProcessRows
from torchfsv.ops._registry import Outputs
from torchfsv.ops._twin_math import (
    IMPOSSIBLE,
    LOG_TWO_PI,
    bounded,
    find_particles,
    has_heavy_tails,
    inverse_square_scale,
    skew_t_b,
    usable_nu,
)


class _Noise(NamedTuple):
    """The day's standard normals, by what they draw, and the places of systematic resampling."""

    mixing: Tensor
    factors: Tensor
    log_variances: Tensor
    places: Tensor
    """(sets, particles): evenly spaced fractions of the total weight, from a uniform start."""


class _GivenMixing(NamedTuple):
    """Each component's Gaussian, given a draw of its mixing variable."""

    mean: Tensor
    precision: Tensor
    log_correction: Tensor
    """The log weight that makes the draw exact. It is 0 for normal errors."""


def joint_filter(
    returns: Tensor,
    parameters: Tensor,
    augmented_loadings: Tensor,
    particles: Tensor,
    common_volatility_assets: int,
    key0: int,
    key1: int,
) -> Outputs:
    """Filter one day. The arguments and results are those of `_filters.joint_filter`."""
    _, count, factors = augmented_loadings.shape
    h = particles.mT
    noise = _draw_noise(h, count, factors, key0, key1)
    process = ProcessRows(*parameters.mT[:, :, None])
    y = returns.T[:, None]
    seen = ~y.isnan()

    log_variance = h[..., :count].clone()
    log_variance[..., :common_volatility_assets] += h[..., count:].sum(2, keepdim=True)
    given = _draw_mixing(
        log_variance, process.nu[..., :count], process.skew[..., :count], noise.mixing
    )

    # Weigh each particle, with the factors integrated out.
    centred = (y - given.mean).where(seen, 0)
    loadings = augmented_loadings[:, None]
    factor_mean, factor_root = condition_by_set(loadings, centred, given.precision * seen)
    error = centred - (loadings @ factor_mean[..., None])[..., 0]
    log_normal = (given.precision.log() - given.precision * error**2 - LOG_TWO_PI) / 2
    log_terms = (given.log_correction + log_normal).where(seen, 0)
    log_weight = log_terms.sum(2) + log_normaliser(factor_root)
    share = log_weight.softmax(1)

    # Draw each particle's factors, which give its components and their Gaussian parts.
    error = error - (loadings @ (noise.factors[..., None, :] @ factor_root).mT)[..., 0]
    values = (share[..., None] * (error + given.mean).where(seen, 0)).sum(1)
    to_processes = (0, h.shape[2] - count)
    epsilon = pad(error * given.precision.sqrt(), to_processes)

    # Resample, and move on a day. Leverage acts only through a return that was seen.
    parents = find_particles(log_weight, noise.places)[..., None]
    last = h.take_along_dim(parents, 1)
    rho = process.rho * pad(seen, to_processes)
    eta = rho * epsilon.take_along_dim(parents, 1) + (1 - rho**2).sqrt() * noise.log_variances
    following = process.mu + bounded(process.phi * (last - process.mu) + process.sigma * eta)

    scores = FilterScores(log_weight.logsumexp(1) - math.log(h.shape[1]), 1 / (share**2).sum(1))
    return last.mT, following.mT, values.T, torch.stack(scores)


def _draw_noise(h: Tensor, components: int, factors: int, key0: int, key1: int) -> _Noise:
    """Draw the day's noise, from the kernel's counters. The last slot is for resampling."""
    sets, particles, processes = h.shape
    slots = 2 * components + factors + 2
    task, particle, slot = torch.meshgrid(
        *(torch.arange(size, device=h.device) for size in (sets, particles, slots)), indexing="ij"
    )
    first, second = threefry(particle, slot, key0, key1 + task, word_width(h.dtype))
    normals = normal_pair(first, second, h.dtype)[0]
    for_mixing, for_factors, rest = normals.tensor_split([components, components + factors], 2)
    places = (particle[..., 0] + uniform(first[:, :1, -1], h.dtype)) / particles
    return _Noise(for_mixing, for_factors, rest[..., :processes], places)


def _draw_mixing(log_variance: Tensor, nu: Tensor, skew: Tensor, noise: Tensor) -> _GivenMixing:
    """Draw omega ~ Gamma(nu / 2, rate nu / 2 - 1), and return the components' law given omega.

    The gamma is a cubed normal (Marsaglia and Tsang, 2000), with a weight in place of rejection.
    """
    heavy = has_heavy_tails(nu)
    nu = usable_nu(nu)
    a = nu / 2
    b = skew_t_b(nu, skew)
    cube_root = 1 + noise * (9 * a - 3).rsqrt()
    gamma = (a - 1 / 3) * cube_root.clamp(min=0.001) ** 3
    log_gamma_density = (a - 1) * gamma.log() - gamma - a.lgamma()
    log_jacobian = ((a - 1 / 3).sqrt() * cube_root**2).log()
    log_correction = log_gamma_density + log_jacobian + (noise**2 + LOG_TWO_PI) / 2
    log_correction = log_correction.where(cube_root > 0.001, IMPOSSIBLE)

    omega = (gamma / (a - 1)).where(heavy, 1)
    precision = omega * inverse_square_scale(nu, b) * (-log_variance).exp()
    mean = b * (1 - omega) / (omega * precision).sqrt()
    return _GivenMixing(mean, precision, log_correction * heavy)
