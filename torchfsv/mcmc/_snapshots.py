"""What a run looks at after a sweep. Every tensor is (chains, rows, ...)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.mcmc._sampler import Sampler
from torchfsv.mcmc._settings import MCMC

# Paths change little from one sweep to the next, and their moments cost as much as a sweep.
_SWEEPS_PER_MOMENT = 10
_FEWEST_MOMENTS = 200


class SweepSnapshot(NamedTuple):
    draw: dict[str, Tensor]
    paths: dict[str, Tensor]
    """Empty unless the running moments are due."""


class DrawSelector:
    """Decides which sweeps are kept, and takes views of them."""

    def __init__(self, method: MCMC, chains: int, days: Tensor) -> None:
        self.warmup, self.thin, self.days = method.warmup, method.thin, days
        most = method.draws * chains // _FEWEST_MOMENTS
        self.stride = max(1, min(math.ceil(_SWEEPS_PER_MOMENT / method.thin), most))
        """Kept draws from one set of paths to the next."""

    def __call__(self, sampler: Sampler) -> SweepSnapshot | None:
        count, rest = divmod(sampler.sweeps - self.warmup, self.thin)
        if count < 1 or rest:
            return None
        design, chains = sampler.design, sampler.chains

        def by_chain(name: str) -> Tensor:
            x = sampler.arrays[name]
            return x.view(len(x), chains, len(design.size)).transpose(0, 1)

        paths = {"h": by_chain("log_variance"), "z": by_chain("residuals")}
        draw = {"parameters": by_chain("parameters")}
        draw["coefficients"] = sampler.arrays["coefficients"][:, : design.assets]
        if sampler.plan.heavy:
            paths["mixing"] = by_chain("mixing")
        if sampler.plan.common:
            paths["common"] = by_chain("common")[..., :1]
            draw["common_parameters"] = sampler.arrays["common_parameters"][..., None]
        if sampler.plan.selecting:
            draw["log_odds"] = sampler.view("selection")[:, -1].transpose(0, 1)
        if design.lags:
            draw["lags"] = by_chain("history")[:, -design.lags :]
        draw |= {name: x[:, -1:] for name, x in paths.items()}
        if len(self.days):
            draw |= {
                f"kept_{name}": paths[name][:, self.days] for name in paths.keys() & {"h", "common"}
            }
            draw["kept_f"] = paths["z"][:, self.days, design.assets :]
        return SweepSnapshot(draw, {} if (count - 1) % self.stride else paths)


def joined(frames: list[SweepSnapshot]) -> SweepSnapshot:
    """Along the chains, as a copy."""
    draw, paths = (
        {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        for parts in zip(*frames, strict=True)
    )
    return SweepSnapshot(draw, paths)
