"""The lower tail of a portfolio that is bought and held.

With log returns x summed over the horizon, its simple return is w'(exp(x) - 1), which is not normal
in a scenario. So x is drawn. The linear return w'x is nearly the same and its law is known, so the
draws are stratified by it: each scenario gets one in the tail of w'x, one near it, and one more.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.special import ndtr, ndtri

from torchfsv.distributions import standard_uniform
from torchfsv.risk._mixture import NormalMixture
from torchfsv.risk._scenarios import Scenarios

_LARGEST_Z = 8.0


class CompoundedTail(NamedTuple):
    """The lower tail of the simple return, in the units of the returns."""

    quantile: float
    mean: float
    largest_share: float
    """The part of `mean` that comes from the one draw that counts most."""


def compounded_tail(
    batches: Iterable[Scenarios],
    weights: Tensor,
    linear: NormalMixture,
    *,
    level: float,
    scale: float,
    generator: Generator,
) -> CompoundedTail:
    """Estimate the tail. `linear` is the law of w'x in these scenarios. x / `scale` is decimal."""
    cuts = [-torch.inf, linear.quantile(level), linear.quantile(min(4 * level, 0.75)), torch.inf]
    values = []
    masses = []
    done = 0
    for scenarios in batches:
        returns, covariance = _draw_sums(scenarios, weights, generator)
        mean, sd = (x[done : done + len(returns)] for x in linear)
        done += len(returns)
        for lower, upper in pairwise(cuts):
            below = ndtr((lower - mean) / sd)
            mass = ndtr((upper - mean) / sd) - below
            uniform = standard_uniform(mass.shape, generator, mass.dtype)
            target = mean + sd * ndtri(below + uniform * mass).clamp(-_LARGEST_Z, _LARGEST_Z)
            # This turns a normal draw into one given w'x (Matheron's rule).
            shift = (target - returns @ weights) / sd.square()
            moved = torch.addcmul(returns, covariance, shift[:, None])
            values.append(scale * moved.div_(scale).expm1_() @ weights)
            masses.append(mass / len(linear.mean))
    return _weighted_tail(torch.cat(values), torch.cat(masses), level)


def _draw_sums(
    scenarios: Scenarios, weights: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Return a draw of x, and its covariance with w'x. Each is (scenarios, assets)."""
    returns = scenarios.summed_mean()
    covariance = weights.new_zeros(())
    for day, response in scenarios.summed_days():
        # Repeats that share their variances may share these draws too.
        residuals = day.residuals.draw((len(day.residuals.variance), scenarios.shape[1]), generator)
        factors = day.factors.draw((len(day.factors.variance), scenarios.shape[1]), generator)
        returns = returns + response * day.combine(factors, residuals)
        covariance = covariance + response * day.covariance_with(response * weights)
    return returns.flatten(0, 1), covariance.expand_as(returns).flatten(0, 1)


def _weighted_tail(values: Tensor, masses: Tensor, level: float) -> CompoundedTail:
    values, order = values.sort()
    masses = masses[order]
    room = level - (masses.cumsum(0) - masses)
    in_tail = (room > 0) & (masses > 0)
    terms = (values * masses.minimum(room))[in_tail] / level
    return CompoundedTail(
        quantile=float(values[in_tail][-1]),
        mean=float(terms.sum()),
        largest_share=float(terms.abs().max() / terms.abs().sum()),
    )
