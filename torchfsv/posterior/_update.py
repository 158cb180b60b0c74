"""The two ways in which a posterior takes in later days."""

from typing import Any, NamedTuple

import pandas as pd
import torch

from torchfsv._utils import DataError, cpu_tensor, first_few, usable_device
from torchfsv.data import label
from torchfsv.filtering import new_days
from torchfsv.inference import Solution
from torchfsv.posterior._kinds import FitAndHistory
from torchfsv.posterior._results import FitResults, join_dates

MOST_EXACT_PARTICLES = 2**20
"""The most particles that a user may ask of the exact filter, for each parameter set."""


class LaterDays(NamedTuple):
    """The data that a user gives to `Posterior.update`, not yet checked."""

    returns: Any
    covariates: Any
    observed_factors: Any


def add_assets(
    results: FitResults, names: pd.Index, device: str | torch.device | None
) -> FitAndHistory:
    """Return the fit and its history with those new assets, which have no returns yet."""
    if results.kind.add_assets is None:
        raise DataError(
            f"a {type(results.solution.model).__name__} needs a new fit to take in "
            f"{first_few(map(label, names))}. Fit all the columns again, with NaN before each "
            "one's first return; or use a DynamicFSV, which takes in new assets as they come"
        )
    history = results.last_day.filter
    return results.kind.add_assets(results.solution, history, names, usable_device(device))


def filter_days(
    results: FitResults, later: LaterDays, particles: int | None, device: str | torch.device | None
) -> FitAndHistory:
    """Filter the later days: exactly, if `particles` are given."""
    solution = results.solution
    history = results.last_day.filter
    checked_device = usable_device(device)
    days = history.checked_days(solution, *later)
    return results.kind.filter_days(solution, history, days, particles, checked_device)


def continue_fit(
    results: FitResults, later: LaterDays, device: str | torch.device | None
) -> Solution:
    """Return a fit of all days so far and the later ones, in which the parameters move too."""
    solution = results.solution
    later_dates, later_data = new_days(
        solution,
        last=results.dates[-1:],
        rough_volatility=cpu_tensor(results.volatility().iloc[-1]),
        idle_days=results.idle_days,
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
