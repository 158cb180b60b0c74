"""What a run watches for: overflow, poor mixing, degenerate particles, and TensorBoard's log."""

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import DegeneracyWarning, Monitor, warn
from torchfsv.data import label
from torchfsv.inference import check_chains
from torchfsv.mcmc._rows import Tuning
from torchfsv.mcmc._sampler import Sampler
from torchfsv.models import (
    FACTOR,
    RESIDUAL,
    VARIABLES,
    LabelledDraws,
    ProcessGroup,
    ProcessGroups,
    Structure,
)
from torchfsv.ops.internal import PROCESS_ROW

_LEAST_RENEWAL_RATE = 0.02
# With fewer sweeps in all, a day at that rate could well have had no renewal.
_FEWEST_SWEEPS_TO_JUDGE = 4 / _LEAST_RENEWAL_RATE


def require_finite(sampler: Sampler) -> None:
    """Raise a `FloatingPointError` if a chain has overflowed."""
    total = sampler.arrays["log_variance"].sum() + sampler.arrays["coefficients"].sum()
    if not total.isfinite():
        raise FloatingPointError(
            f"the chains overflowed by sweep {sampler.sweeps:,}. The usual cause is a prior or "
            "a fixed parameter that is far from the units of the returns"
        )


def log_state(sampler: Sampler, monitor: Monitor) -> None:
    """Log the paths' acceptance rates so far, and each parameter's values in the user's units."""
    if sampler.plan.particles:
        accepted = sampler.arrays["renewals"].mean(0)
    else:
        accepted = sampler.arrays["tuning"][Tuning.ACCEPTED]
    rate = accepted / sampler.sweeps
    scalars = {"acceptance/mean": float(rate.mean()), "acceptance/least": float(rate.min())}

    histograms = {}
    for group in sampler.inputs.groups:
        parameters = sampler.parameters_of(group).cpu()
        for name in group.parameters:
            values = parameters[:, PROCESS_ROW[name]]
            if name == "mu":
                values = values + sampler.inputs.process_log_unit[group.columns]
            histograms[group.key(name)] = values
    monitor.log(sampler.sweeps, scalars, histograms)


def check_renewals(sampler: Sampler, labels: dict[str, pd.Index]) -> bool:
    """Return whether conditional SMC redraws every day of every path. Warn if not."""
    sweeps = sampler.sweeps - sampler.opening_sweeps
    if not sampler.plan.particles or sweeps * sampler.chains < _FEWEST_SWEEPS_TO_JUDGE:
        return True
    rate = sampler.view("renewals").mean(1).cpu() / sweeps
    day, component = divmod(int(rate.argmin()), rate.shape[1])
    if rate[day, component] >= _LEAST_RENEWAL_RATE:
        return True
    names = [name for group in sampler.inputs.groups.components for name in group.labels]
    warn(
        f"the particles degenerate: the state of {label(names[component])} on "
        f"{label(labels['dates'][day])} was redrawn in {rate[day, component]:.1%} of sweeps. "
        "Raise particles, or use states='pgas-eis' or 'auto'",
        DegeneracyWarning,
    )
    return False


def check_mixing(
    draws: dict[str, Tensor], labels: dict[str, pd.Index], structure: Structure
) -> bool:
    """Return whether the parameters and the last day's variances mix well. Warn if not.

    The loadings are judged through the variance they imply, which no rotation changes.
    """
    names = [name for name in structure.specs if VARIABLES[name].role is not None]
    names.append(RESIDUAL.key("h_last"))
    if "coefficients" in structure.specs:
        names.append("coefficients")
    watched = [vector for name in names for vector in VARIABLES[name].vectors(draws[name], labels)]
    if len(labels["factors"]):
        log_variance = _last_log_variance(draws, structure.groups)
        watched.append(LabelledDraws("the last variance", labels["assets"], log_variance))
    titles = [f"{vector.title} of {label(item)}" for vector in watched for item in vector.labels]
    return check_chains(torch.cat([vector.values for vector in watched], 2), titles)


def _last_log_variance(draws: dict[str, Tensor], groups: ProcessGroups) -> Tensor:
    """Return the log of each asset's whole variance on the last day: (chain, draw, assets)."""

    def last_h(group: ProcessGroup) -> Tensor:
        return draws[group.key("h_last")]

    factor_variance = groups.with_offsets(FACTOR, last_h).exp()
    systematic = (draws["loadings"].square() * factor_variance[:, :, None]).sum(3)
    return (systematic + groups.with_offsets(RESIDUAL, last_h).exp()).log()
