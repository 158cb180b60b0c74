"""The small functions that the twins share.

Their kernels' forms are in csrc/core/model/process.hpp, csrc/core/model/skew_t.hpp and
csrc/core/particles/resampling.hpp.
"""

import math

import torch
from torch import Tensor

from torchfsv.ops._process_rows import GAUSSIAN_NU

LOG_TWO_PI = math.log(2 * math.pi)

IMPOSSIBLE = -1e30
"""A log weight that is too small to matter, but keeps sums of weights finite."""


def bounded(x: Tensor, limit: float = 60) -> Tensor:
    """Clamp x to ±limit, and replace NaN with 0.

    The default is a bound on h - mu that only absurd returns reach.
    """
    return x.nan_to_num(0).clamp(-limit, limit)


def has_heavy_tails(nu: Tensor) -> Tensor:
    """Return where `nu` is that of a t or a skew t, and does not stand for normal errors."""
    return nu < GAUSSIAN_NU / 10


def usable_nu(nu: Tensor) -> Tensor:
    """Give normal errors a harmless nu. The caller ignores the t's formulas for them."""
    return nu.where(has_heavy_tails(nu), 10)


def skew_t_b(nu: Tensor, skew: Tensor) -> Tensor:
    """Return b = skew sqrt(nu / (nu - 2)).

    A standardised error is e = s (b (1 / omega - 1) + epsilon / sqrt(omega)), where epsilon is
    standard normal and the mixing variable omega is Gamma(nu / 2, rate (nu - 2) / 2).
    """
    return skew * (nu / (nu - 2)).sqrt()


def inverse_square_scale(nu: Tensor, b: Tensor) -> Tensor:
    """Return 1 / s² = 1 + 2 b² / (nu - 4), for the scale s that gives a skew t a variance of 1."""
    return 1 + (2 * b**2 / (nu - 4)).where(b != 0, 0)


def find_particles(log_weight: Tensor, fractions: Tensor) -> Tensor:
    """Return the particles at which the cumulative weight reaches `fractions` of its total.

    `log_weight` is (series, particles), and need not be normalised. `fractions` and the result are
    (series, draws).
    """
    cumulative = log_weight.softmax(1).cumsum(1)
    return torch.searchsorted(cumulative, fractions.clamp(max=1) * cumulative[:, -1:])
