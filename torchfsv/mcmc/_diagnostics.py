"""R-hat and effective sample sizes, and the warning about poor mixing."""

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import DegeneracyWarning, warn
from torchfsv.data import label
from torchfsv.inference import check_values
from torchfsv.mcmc._sampler import Sampler
from torchfsv.models import names_of

_LEAST_RENEWAL = 0.02


def check_renewals(sampler: Sampler, labels: dict[str, pd.Index]) -> bool:
    """Whether conditional SMC redraws every day of every path. Warns if not."""
    sweeps = sampler.sweeps - sampler.opening
    if not sampler.plan.particles or sweeps * sampler.chains < 4 / _LEAST_RENEWAL:
        return True
    rate = sampler.view("renewals").mean(1).cpu() / sweeps
    day, component = divmod(int(rate.argmin()), rate.shape[1])
    if rate[day, component] >= _LEAST_RENEWAL:
        return True
    name = [*labels["assets"], *labels["factors"]][component]
    warn(
        f"the particles degenerate: the state of {label(name)} on {label(labels['dates'][day])} "
        f"was redrawn in {rate[day, component]:.1%} of sweeps. Raise particles, or use "
        "states='pgas-eis' or 'auto'",
        DegeneracyWarning,
    )
    return False


def check_mixing(draws: dict[str, Tensor], labels: dict[str, pd.Index], free: set[str]) -> bool:
    """Whether the last day's variances and the parameters in `free` mix well. Warns if not.

    The loadings are judged through the variance they imply, which no rotation changes.
    """
    watched = {name: x for name, x in draws.items() if name in free and x.dim() == 3}
    watched["h_last"] = draws["h_last"]
    if "coefficients" in free:
        watched |= {
            f"coefficients[{term}]": draws["coefficients"][..., j]
            for j, term in enumerate(labels["regressors"])
        }
    if len(labels["factors"]):
        common = (draws["loadings"].square() * draws["factor_h_last"].exp()[:, :, None]).sum(3)
        own = (draws["h_last"] + draws.get("common_h_last", 0)).exp()
        watched["the last variance"] = (common + own).log()
    names = [f"{name} of {label(item)}" for name in watched for item in names_of(name, labels)]
    return check_values(torch.cat(list(watched.values()), 2), names)
