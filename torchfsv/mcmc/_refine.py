"""Short chains from the draws of a variational fit."""

from dataclasses import replace

import torch

from torchfsv._utils import collecting_warnings
from torchfsv.inference import Problem, RunOptions, Solution
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._run import run_mcmc
from torchfsv.mcmc._settings import MCMC

_CHAINS = 2
_WARMUP = 40


def check_refinable(problem: Problem) -> None:
    """Raise before a variational fit if the chains could not run after it."""
    try:
        SweepInputs(problem)
    except ValueError as error:
        raise ValueError(f"refine=True runs MCMC, so leave it out. {error}") from None


def refine_by_mcmc(
    problem: Problem, start: Solution, device: torch.device, progress: bool
) -> Solution:
    """Replace a variational fit's draws by as many from MCMC. It keeps its ELBO and its state."""
    count = start.draws["mu"].shape[1]
    chains = _CHAINS if count % _CHAINS == 0 else 1
    settings = MCMC(draws=count // chains, warmup=_WARMUP, chains=chains, start=start, n_jobs=1)
    with collecting_warnings():  # the chains are short by design
        found = run_mcmc(problem, settings, RunOptions(start.seed, device, progress))
    return replace(start, method=found.method, draws=found.draws, paths=found.paths)
