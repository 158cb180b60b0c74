"""The density of a component under skew and leverage, with its mixing variable integrated out.

See csrc/core/model/skew_leverage_likelihood.hpp. The symbols are those of
csrc/core/model/skew_t.hpp: a standardised error is e = s (b (1 / omega - 1) + epsilon /
sqrt(omega)), and q = e / s + b.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.ops import _factors
from torchfsv.ops._backend import has_kernel
from torchfsv.ops._registry import Outputs, define
from torchfsv.ops._scores import empty_days
from torchfsv.ops._twin_math import inverse_square_scale


class SkewLeverageTerms(NamedTuple):
    """What follows from q, for each component."""

    log_density: Tensor
    """log p(e) + log p(eta | e) - log p(eta), less the terms in nu and skew alone."""
    omega: Tensor
    """The mode of log omega given e, as an omega."""
    omega_spread: Tensor
    """The variance of log omega."""
    mean: Tensor
    """The mean of epsilon. It has no meaning without leverage."""
    spread: Tensor
    """The variance of epsilon. It has no meaning without leverage."""


def skew_leverage_terms(
    q: Tensor, nu: Tensor, rho: Tensor | None, b: Tensor | None, shock: Tensor | None
) -> SkewLeverageTerms:
    """Return the terms of each q. The arguments broadcast.

    `shock` is eta, the day's standardised shock to the next log-variance. A `b` of `None` leaves
    the skew out, and a `rho` or `shock` of `None` leaves the leverage out.
    """
    log_density, omega, omega_spread = _integrate_mixing(q, nu, b)
    if rho is None or shock is None:
        return SkewLeverageTerms(log_density, omega, omega_spread, q, q)
    mean, spread = _epsilon_moments(q, b, omega, omega_spread)
    # With epsilon taken to be Gaussian, eta given e is N(rho mean, variance).
    variance = 1 - rho**2 + rho**2 * spread
    deviance = (shock - rho * mean).square() / variance + variance.log() - shock.square()
    log_density = log_density.add(deviance, alpha=-0.5)
    return SkewLeverageTerms(log_density, omega, omega_spread, mean, spread)


def _integrate_mixing(q: Tensor, nu: Tensor, b: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Return the log density of e, and the `omega` and `omega_spread` of its mixing variable.

    Given e, omega has a density ∝ omega^(a - 1) exp(-r omega - b² / (2 omega)). With skew, the
    integral of that is a Bessel function, for which this takes Debye's expansion to first order.
    """
    a = (nu + 1) / 2
    square = q.square()
    twice_r = nu - 2 + square
    log_density = -a * (square / (nu - 2)).log1p()
    omega = (nu + 1) / twice_r
    omega_spread = 1 / a
    if b is None:
        return log_density, omega, omega_spread
    x = twice_r * (b / a).square()
    root = (1 + x).sqrt()
    stretch = x / (2 + 2 * root)
    p = root.reciprocal()
    log_density = log_density + a * (stretch.log1p() - 2 * stretch) + p.log() / 2 + q * b
    log_density = log_density + (p * (5 * p.square() - 3) - 2) / (24 * a)
    return log_density, omega * (1 + stretch), p * omega_spread


def _epsilon_moments(
    q: Tensor, b: Tensor | None, omega: Tensor, omega_spread: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the mean and variance of epsilon = q sqrt(omega) - b / sqrt(omega), to first order."""
    root = omega.sqrt()
    # This is twice the slope of epsilon in log omega.
    slope = q * root
    mean = slope * (1 - omega_spread / 8)
    if b is not None:
        shift = b / root
        mean = mean - shift * (1 + 0.375 * omega_spread)
        slope = slope + shift
    return mean, slope.square() * (omega_spread / 4)


@torch.no_grad()
def skew_leverage_density(
    returns: Tensor,
    augmented_loadings: Tensor,
    log_variance: Tensor,
    error_parameters: Tensor,
    shock: Tensor,
    factor_draws: Tensor,
) -> Tensor:
    """Return the log density of each day's components at each draw of its factors, (days, draws).

    `error_parameters` stacks nu, rho and b, each (components). `log_variance` and `shock` are
    (days, components), and `factor_draws` is (days, draws, factors). The terms in nu and skew alone
    are left out.
    """
    function = _operator if has_kernel(returns.device) else _twin
    (log_density,) = function(
        returns, augmented_loadings, log_variance, error_parameters, shock, factor_draws
    )
    return log_density


def _twin(
    returns: Tensor,
    augmented_loadings: Tensor,
    log_variance: Tensor,
    error_parameters: Tensor,
    shock: Tensor,
    factor_draws: Tensor,
) -> Outputs:
    """Add up `skew_leverage_terms`, in tensors that are (draws, days, components)."""
    y, precision, seen = _factors.components(returns, log_variance)
    nu, rho, b = error_parameters
    inverse_scale = (precision * inverse_square_scale(nu, b)).sqrt()
    z = y - factor_draws.transpose(0, 1) @ augmented_loadings.T
    terms = skew_leverage_terms(z * inverse_scale + b, nu, rho, b, shock)
    log_density = seen * (terms.log_density - log_variance / 2)
    return (log_density.sum(2).T,)


def _allocate(
    returns: Tensor,
    augmented_loadings: Tensor,
    log_variance: Tensor,
    error_parameters: Tensor,
    shock: Tensor,
    factor_draws: Tensor,
) -> list[Tensor]:
    return [empty_days(log_variance, factor_draws.shape[-2])]


_operator = define(
    "skew_leverage_density(Tensor returns, Tensor augmented_loadings, Tensor log_variance, "
    "Tensor error_parameters, Tensor shock, Tensor factor_draws) -> Tensor[] log_density",
    _allocate,
    twin=_twin,
)
