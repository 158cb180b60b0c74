"""Refuses a run that would not fit in memory, and names the setting to lower."""

import torch

from torchfsv._utils import require_memory
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._plan import Plan
from torchfsv.mcmc._settings import MCMC
from torchfsv.ops.internal import concurrent_teams


def require_room(
    inputs: SweepInputs,
    settings: MCMC,
    plan: Plan,
    chains: int,
    kept_days: int,
    device: torch.device,
) -> None:
    """Check rough sizes in bytes: of the chains' state, and of that with each large addition."""
    days = inputs.days
    state = 8 * (40 * chains + 12) * days * inputs.components
    require_memory(state, f"Running {chains:,} chains", "Lower MCMC(chains=...)")

    teams = min(chains * inputs.components, concurrent_teams(device))
    require_memory(
        state + 24 * days * plan.particles * teams,
        f"Keeping the paths of {plan.particles:,} particles",
        "Lower MCMC(particles=...)",
    )

    numbers_per_draw = inputs.components * (8 + 2 * kept_days) + inputs.unit.numel()
    require_memory(
        state + 32 * settings.draws * chains * numbers_per_draw,
        f"Keeping {settings.draws:,} draws from each of {chains:,} chains",
        "Lower MCMC(draws=...) and raise thin" + (", or keep fewer days" if kept_days else ""),
    )

    if settings.matrices:
        require_memory(
            state + 80 * days * inputs.assets**2,
            f"Moments of {days:,} covariance and correlation matrices",
            "Leave MCMC(matrices=False)",
        )
