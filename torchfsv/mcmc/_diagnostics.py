"""R-hat and effective sample sizes, and the warning about poor mixing."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfsv._checks import listed
from torchfsv._paths import PathLike
from torchfsv._warnings import ConvergenceWarning, DegeneracyWarning, MixingWarning, warn
from torchfsv.data._table import label
from torchfsv.mcmc._sampler import Sampler
from torchfsv.models._structure import names_of

LARGEST_R_HAT = 1.05
SMALLEST_ESS = 100
_FEWEST_DRAWS = 8
_LEAST_RENEWAL = 0.02


def diagnose(values: np.ndarray, tail: bool = True) -> dict[str, np.ndarray]:
    """For (chain, draw, parameters). NaN for a fixed parameter, or with too few draws."""
    from arviz_stats.base import array_stats

    names = ["ess_bulk", *["ess_tail"] * tail, "r_hat"]
    table = {name: np.full(values.shape[2], np.nan) for name in names}
    varies = (values != values[:1, :1]).any((0, 1))
    if values.shape[1] >= _FEWEST_DRAWS and varies.any():
        x = np.ascontiguousarray(values[..., varies].transpose(2, 0, 1))
        # R-hat compares chains, so a lone one is cut in two.
        halves = x if x.shape[1] > 1 else x[..., : x.shape[2] // 2 * 2].reshape(len(x), 2, -1)
        with np.errstate(all="ignore"):
            table["ess_bulk"][varies] = array_stats.ess(x, method="bulk")
            table["r_hat"][varies] = array_stats.rhat(halves)
            if tail:
                table["ess_tail"][varies] = array_stats.ess(x, method="tail", prob=(0.05, 0.95))
    return table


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


def report_interrupt(checkpoint: PathLike | None, count: int, wanted: int) -> None:
    """After Ctrl-C. Raises, unless the draws so far would otherwise be lost."""
    if checkpoint:
        raise KeyboardInterrupt(f"the same call resumes the run from {checkpoint}")
    if count == 0:
        raise KeyboardInterrupt
    warn(f"interrupted: each chain has {count:,} of {wanted:,} draws", ConvergenceWarning)


def check_values(values: Tensor, names: list[str]) -> bool:
    """Whether these, (chain, draw, names), mix well. Warns if not."""
    chains, count, _ = values.shape
    if count < _FEWEST_DRAWS:
        warn(f"{count} draws a chain are too few to tell whether the chains mix", MixingWarning)
        return False

    # The full diagnostics of every parameter would outlast the fit. Batch means find the suspects.
    batches = min(count // 2, max(4, 40 // chains))
    centred = (values - values[:1, :1])[:, : count // batches * batches]
    means = centred.unflatten(1, (batches, -1)).mean(2)
    rough = (chains * batches * centred.var((0, 1)) / means.var((0, 1))).nan_to_num(
        torch.inf, torch.inf
    )
    limit = max(3 * SMALLEST_ESS, 25 * chains)
    suspects = [int(i) for i in rough.argsort()[:12] if rough[i] < limit]
    if not suspects:
        return True
    table = diagnose(values[..., suspects].numpy(), tail=False)
    poor = [
        f"{names[i]} (R-hat {r_hat:.2f}, ESS {ess:.0f})"
        for i, r_hat, ess in zip(suspects, table["r_hat"], table["ess_bulk"], strict=True)
        if not (r_hat <= LARGEST_R_HAT and ess >= SMALLEST_ESS)
    ]
    if poor:
        warn(
            f"the chains mix poorly, most of all for {listed(poor[:3])}. Raise draws or thin, or "
            "use fewer factors. summary() has every R-hat and ESS",
            MixingWarning,
        )
    return not poor
