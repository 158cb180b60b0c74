"""Which sweeps a run keeps, and what it takes from them.

Every tensor is (chains, rows, columns), in standardised units. The names below are keys in
checkpoints. The paths, whose rows are the days, are

    h            the components' own log-variances
    z            the residuals and the factors, over exp(offset / 2) for each of their offsets
    mixing       the errors' mixing variables, if any component has heavy tails
    <offset>     for each offset, by its role's name: its log-variance, in one column

A draw has the last day of each path under the same name, and

    parameters   the components' parameters. Each offset has its own, under its role's key
    coefficients (chains, assets, width): the loadings, then the mean's coefficients
    log_odds     of inclusion, for each of `SELECTABLE`, if any has a spike
    lags         the last returns, oldest first, if the mean has lags
    kept_h       h on the kept days, if there are any. `kept_key` names each offset's likewise
    kept_f       the factors on those days
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._rows import SelectionRow
from torchfsv.mcmc._sampler import Sampler
from torchfsv.mcmc._settings import MCMC
from torchfsv.models import FACTOR, ProcessGroup

# Paths change little from one sweep to the next, and their moments cost as much as a sweep.
_SWEEPS_PER_MOMENT = 10
_FEWEST_MOMENTS = 200


class SweepSnapshot(NamedTuple):
    """What is taken from one kept sweep."""

    draw: dict[str, Tensor]
    paths: dict[str, Tensor]
    """It is empty unless the running moments are due."""


class DrawSelector:
    """Decides which sweeps are kept, and takes views of them."""

    def __init__(self, settings: MCMC, chains: int, kept_days: Tensor) -> None:
        self.warmup = settings.warmup
        self.thin = settings.thin
        self.kept_days = kept_days
        wanted = math.ceil(_SWEEPS_PER_MOMENT / settings.thin)
        longest = settings.draws * chains // _FEWEST_MOMENTS
        self.stride = max(1, min(wanted, longest))
        """The number of kept draws from one set of paths to the next."""

    def snapshot(self, sampler: Sampler) -> SweepSnapshot | None:
        """Return views of the last sweep, which the next overwrites, or `None` if it is skipped."""
        count, sweeps_since_draw = divmod(sampler.sweeps - self.warmup, self.thin)
        if count < 1 or sweeps_since_draw:
            return None
        paths = _paths(sampler)
        draw = _parameters(sampler)
        draw |= {name: x[:, -1:] for name, x in paths.items()}
        if sampler.inputs.lags:
            draw["lags"] = sampler.by_chain("history")[:, -sampler.inputs.lags :]
        if len(self.kept_days):
            draw |= self._on_kept_days(sampler.inputs, paths)
        moments_are_due = (count - 1) % self.stride == 0
        return SweepSnapshot(draw, paths if moments_are_due else {})

    def _on_kept_days(self, inputs: SweepInputs, paths: dict[str, Tensor]) -> dict[str, Tensor]:
        wanted = {"kept_h": paths["h"], "kept_f": factors_of(inputs, paths)}
        for offset in inputs.groups.offsets:
            wanted[kept_key(offset)] = paths[offset.role.name]
        return {name: x[:, self.kept_days] for name, x in wanted.items()}


def kept_key(offset: ProcessGroup) -> str:
    """Return the name in a draw of an offset's log-variances on the kept days."""
    return f"kept_{offset.role.name}"


def factors_of(inputs: SweepInputs, paths: Mapping[str, Tensor]) -> Tensor:
    """Return the factors, (chains, days, factors): z times exp(offset / 2) for each offset."""
    factors = paths["z"][..., inputs.assets :]
    for offset in inputs.groups.offsets_of(FACTOR):
        factors = factors * (paths[offset.role.name] / 2).exp()
    return factors


def join_chains(snapshots: Sequence[SweepSnapshot]) -> SweepSnapshot:
    """Return a copy of the snapshots of one sweep, joined along their chains."""

    def join(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    return SweepSnapshot(join([x.draw for x in snapshots]), join([x.paths for x in snapshots]))


def _paths(sampler: Sampler) -> dict[str, Tensor]:
    paths = {"h": sampler.by_chain("log_variance"), "z": sampler.by_chain("residuals")}
    if sampler.plan.heavy_tails:
        paths["mixing"] = sampler.by_chain("mixing")
    for offset in sampler.inputs.groups.offsets:
        paths[offset.role.name] = sampler.path_of(offset)
    return paths


def _parameters(sampler: Sampler) -> dict[str, Tensor]:
    parameters = {
        "parameters": sampler.by_chain("parameters"),
        "coefficients": sampler.arrays["coefficients"][:, : sampler.inputs.assets],
    }
    for offset in sampler.inputs.groups.offsets:
        parameters[offset.key("parameters")] = sampler.parameters_of(offset)
    if sampler.plan.selecting:
        log_odds = sampler.view("selection")[:, SelectionRow.LOG_ODDS]
        parameters["log_odds"] = log_odds.transpose(0, 1)
    return parameters
