"""Short chains from the draws of a variational fit."""

from dataclasses import replace

import torch

from torchfsv._warnings import collecting
from torchfsv.mcmc._run import run
from torchfsv.mcmc._settings import MCMC
from torchfsv.models._problem import Problem, Solution

_CHAINS, _WARMUP = 2, 40


def refined(problem: Problem, start: Solution, device: torch.device, progress: bool) -> Solution:
    """It keeps the approximation's ELBO and memory, and as many draws."""
    count = start.draws["mu"].shape[1]
    chains = _CHAINS if count % _CHAINS == 0 else 1
    method = MCMC(count // chains, _WARMUP, chains, start=start, n_jobs=1)
    with collecting():  # the chains are short by design
        found = run(problem, method, start.seed, device, progress, None)
    return replace(start, method=found.method, draws=found.draws, paths=found.paths)
