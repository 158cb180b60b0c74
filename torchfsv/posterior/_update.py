"""The two ways in which a posterior takes in later days."""

from typing import Any, NamedTuple

import torch

from torchfsv._utils import usable_device
from torchfsv.filtering import FilterHistory, new_days
from torchfsv.inference import Solution
from torchfsv.posterior._results import FitResults, join_dates

MOST_EXACT_PARTICLES = 2**20
"""The most particles that a user may ask of the exact filter, for each parameter set."""


class LaterDays(NamedTuple):
    """The data that a user gives to `Posterior.update`, not yet checked."""

    returns: Any
    covariates: Any
    observed_factors: Any


def filter_days(
    results: FitResults, later: LaterDays, particles: int | None, device: str | torch.device | None
) -> FilterHistory:
    """Return the history with the later days filtered: exactly, if `particles` are given."""
    return results.last_day.filter.update(
        results.solution,
        new_returns=later.returns,
        covariates=later.covariates,
        observed_factors=later.observed_factors,
        particles=particles,
        device=usable_device(device),
    )


def continue_fit(
    results: FitResults, later: LaterDays, device: str | torch.device | None
) -> Solution:
    """Return a fit of all days so far and the later ones, in which the parameters move too."""
    solution = results.solution
    later_dates, later_data = new_days(
        solution,
        last=results.dates[-1:],
        rough_volatility=torch.tensor(results.volatility().iloc[-1].to_numpy()),
        returns=later.returns,
        covariates=later.covariates,
        observed_factors=later.observed_factors,
    )
    checked_device = usable_device(device)
    all_data = {}
    for name, values in later_data.items():
        earlier = results.all_data(name)
        if earlier is None:
            raise ValueError(
                "method='vb' continues a variational fit, and this posterior holds none. Use "
                "method='filter', or fit all days with MCMC(start=posterior)"
            )
        all_data[name] = torch.cat([earlier, values])
    dates = join_dates(results.dates, later_dates)
    return results.kind.continue_fit(solution, dates, all_data, checked_device)
