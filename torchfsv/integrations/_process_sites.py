"""The Pyro sites of one group of SV processes: its shocks, its path and its mixing variables."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pyro
import torch
from pyro import distributions as dist
from torch import Tensor

from torchfsv.distributions import ErrorLaw, NormalErrors, Process, SkewTErrors, StudentErrors
from torchfsv.integrations._parameter_sites import sample_unbatched
from torchfsv.models import ProcessGroup
from torchfsv.ops.internal import recur

# A square root has no finite slope at 0.
_SMALLEST_VARIANCE = 1e-300


class GaussianReturns(NamedTuple):
    """The law of a group's z, given all sites. Both fields are (days, processes)."""

    mean: Tensor
    log_variance: Tensor


def sample_group(
    group: ProcessGroup, parameters: Mapping[str, Tensor], days: int
) -> tuple[Tensor, GaussianReturns]:
    """Sample a group's sites. Return its path h, (days, processes), and the law of its z."""
    process = group.process(parameters)
    # Under leverage, a day's z depends on the next day's shock, so the last day needs one more.
    shock_days = days + 1 if group.leverage else days
    zeros = process.mu.new_zeros(shock_days, group.size)
    shocks = sample_unbatched(group.key("shocks"), dist.Normal(zeros, 1).to_event())
    h = pyro.deterministic(group.key("h"), _path(process, shocks[:days], group.initial_variance))
    returns = ERROR_SITES[group.law](group, process.errors, h)
    if process.rho is not None:
        returns = _given_next_shocks(returns, process.rho, shocks[1:])
    return h, returns


def _path(process: Process, shocks: Tensor, initial_variance: float | None) -> Tensor:
    """Return h from standard normal shocks eta. Both are (days, processes).

    h_1 = mu + sd eta_1, where sd² is `Process.first_variance`. After it,
    h_t = mu + phi (h_{t-1} - mu) + sigma eta_t.
    """
    if initial_variance is None:
        # Unlike the root of the variance, this form has a slope at sigma = 0.
        first_sd = process.sigma * (1 - process.phi**2).rsqrt()
    else:
        first_sd = process.first_variance(initial_variance).clamp(min=_SMALLEST_VARIANCE).sqrt()
    innovations = torch.cat([first_sd * shocks[:1], process.sigma * shocks[1:]])
    return process.mu + recur(innovations, process.phi.expand(len(shocks), -1))


def _given_next_shocks(returns: GaussianReturns, rho: Tensor, eta: Tensor) -> GaussianReturns:
    """Apply leverage, given the shock eta to each next day's h.

    The mean of z moves by its sd times rho eta, and the share 1 - rho² of its variance is left.
    """
    return GaussianReturns(
        mean=returns.mean + (returns.log_variance / 2).exp() * rho * eta,
        log_variance=returns.log_variance + (1 - rho**2).log(),
    )


def _without_mixing(group: ProcessGroup, errors: NormalErrors, h: Tensor) -> GaussianReturns:
    return GaussianReturns(mean=torch.zeros_like(h), log_variance=h)


def _with_gamma_mixing(group: ProcessGroup, errors: StudentErrors, h: Tensor) -> GaussianReturns:
    prior = dist.Gamma(errors.mixing_shape, errors.mixing_rate).expand(h.shape).to_event()
    omega = sample_unbatched(group.key("mixing"), prior)
    mean, variance = errors.given_mixing(h, omega)
    return GaussianReturns(mean=mean, log_variance=variance.log())


ERROR_SITES: dict[type[ErrorLaw], Callable[[ProcessGroup, Any, Tensor], GaussianReturns]] = {
    NormalErrors: _without_mixing,
    StudentErrors: _with_gamma_mixing,
    SkewTErrors: _with_gamma_mixing,
}
"""For each law, the function that samples its sites and returns the law of z given them and h."""
