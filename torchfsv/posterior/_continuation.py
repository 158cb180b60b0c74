"""`update(method="vb")`"""

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import reusing_memory
from torchfsv.filtering import FilterHistory, data_so_far
from torchfsv.inference import Solution
from torchfsv.mcmc import refine_by_mcmc
from torchfsv.variational import append_days, resume_training


def update_by_vb(
    old: Solution,
    track: FilterHistory | None,
    dates: pd.Index,
    new: dict[str, Tensor],
    device: torch.device,
) -> Solution:
    """`dates` are all of them: fitted, filtered and `new`."""
    if old.variational_state is None:
        raise ValueError(
            "method='vb' continues a variational fit, and this posterior holds none. Use "
            "method='filter', or fit all days with MCMC(start=posterior)"
        )
    # The caller may be under no_grad or inference_mode.
    with torch.inference_mode(False), torch.enable_grad():
        rows = {name: torch.cat([data_so_far(old, track, name), x]) for name, x in new.items()}
        problem = append_days(old, dates, rows)
        with reusing_memory(problem.panel.values.size):
            solution = resume_training(old, problem, device)
            refine = old.variational_state.settings["refine"]
            return refine_by_mcmc(problem, solution, device, False) if refine else solution
