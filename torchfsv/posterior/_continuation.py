"""`update(method="vb")`"""

import pandas as pd
import torch
from torch import Tensor

from torchfsv._memory import reusing_memory
from torchfsv.filtering._track import Track, data_so_far
from torchfsv.mcmc._refine import refined
from torchfsv.models._problem import Solution
from torchfsv.variational._sequential import continued, extended


def continued_fit(
    old: Solution,
    track: Track | None,
    dates: pd.Index,
    new: dict[str, Tensor],
    device: torch.device,
) -> Solution:
    """`dates` are all of them: fitted, filtered and `new`."""
    if old.memory is None:
        raise ValueError(
            "method='vb' continues a variational fit, and this posterior holds none. Use "
            "method='filter', or fit all days with MCMC(start=posterior)"
        )
    # The caller may be under no_grad or inference_mode.
    with torch.inference_mode(False), torch.enable_grad():
        rows = {name: torch.cat([data_so_far(old, track, name), x]) for name, x in new.items()}
        problem = extended(old, dates, rows)
        with reusing_memory(problem.panel.values.size):
            solution = continued(old, problem, device)
            refine = old.memory.settings["refine"]
            return refined(problem, solution, device, False) if refine else solution
