"""The density of a component under skew and leverage. See csrc/core/shaped.hpp."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.ops import _factors
from torchfsv.ops._backend import has_kernel
from torchfsv.ops._registry import Outputs, define


class SkewLeverageTerms(NamedTuple):
    """What follows from q = e / s + b. The mixing variable is omega, as in shape.hpp."""

    log_density: Tensor
    omega: Tensor
    omega_spread: Tensor
    """The variance of its log."""
    mean: Tensor
    """Of epsilon."""
    spread: Tensor
    """The variance of epsilon."""


def skew_leverage_terms(
    q: Tensor, nu: Tensor, rho: Tensor | None, b: Tensor | None, shock: Tensor | None
) -> SkewLeverageTerms:
    """`None` leaves skew or leverage out."""
    a, square = (nu + 1) / 2, q.square()
    twice_r, density = nu - 2 + square, -a * (square / (nu - 2)).log1p()
    omega, v = (nu + 1) / twice_r, 1 / a
    if b is not None:
        x = twice_r * (b / a).square()
        root = (1 + x).sqrt()
        stretch, p = x / (2 + 2 * root), root.reciprocal()
        density = density + a * (stretch.log1p() - 2 * stretch) + p.log() / 2 + q * b
        density = density + (p * (5 * p.square() - 3) - 2) / (24 * a)
        omega, v = omega * (1 + stretch), p * v
    if rho is None or shock is None:
        return SkewLeverageTerms(density, omega, v, q, q)
    root = omega.sqrt()
    size = q * root
    mean = size * (1 - v / 8)
    if b is not None:
        mean, size = mean - (shift := b / root) * (1 + 0.375 * v), size + shift
    spread = size.square() * (v / 4)
    variance = 1 - rho**2 + rho**2 * spread
    misfit = (shock - rho * mean).square() / variance + variance.log() - shock.square()
    return SkewLeverageTerms(density.add(misfit, alpha=-0.5), omega, v, mean, spread)


@torch.no_grad()
def shaped_density(
    returns: Tensor, rows: Tensor, log_variance: Tensor, shape: Tensor, shock: Tensor, f: Tensor
) -> Tensor:
    """(days, draws), at the factors' draws `f`. `shape` holds nu, rho and b."""
    function = _operator if has_kernel(returns.device) else _twin
    return function(returns, rows, log_variance, shape, shock, f)[0]


def _twin(
    returns: Tensor, rows: Tensor, log_variance: Tensor, shape: Tensor, shock: Tensor, f: Tensor
) -> Outputs:
    (y, weight, seen), (nu, rho, b) = _factors.components(returns, log_variance), shape
    unit = (weight * (1 + 2 * b**2 / (nu - 4).where(b != 0, 1))).sqrt()
    q = (y - f.transpose(0, 1) @ rows.T) * unit + b
    return (
        (seen * (skew_leverage_terms(q, nu, rho, b, shock).log_density - log_variance / 2))
        .sum(2)
        .T,
    )


_operator = define(
    "shaped_density(Tensor returns, Tensor augmented_loadings, Tensor log_variance, "
    "Tensor error_parameters, Tensor shock, Tensor factor_draws) -> Tensor[] log_density",
    lambda returns, rows, h, *rest: [_factors.empty_days(h, rest[-1].shape[-2])],
    twin=_twin,
)
