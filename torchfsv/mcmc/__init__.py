"""Exact Markov chain Monte Carlo."""

from torchfsv.mcmc._alignment import Alignment
from torchfsv.mcmc._engine import MCMCEngine
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._plan import STATE_SAMPLERS, plan_sweep
from torchfsv.mcmc._refine import check_refinable, refine_by_mcmc
from torchfsv.mcmc._run import run_mcmc
from torchfsv.mcmc._sampler import Sampler
from torchfsv.mcmc._self_check import sweep_error
from torchfsv.mcmc._settings import MCMC
from torchfsv.mcmc._start import starting_point

__all__ = [
    "MCMC",
    "STATE_SAMPLERS",
    "Alignment",
    "MCMCEngine",
    "Sampler",
    "SweepInputs",
    "check_refinable",
    "plan_sweep",
    "refine_by_mcmc",
    "run_mcmc",
    "starting_point",
    "sweep_error",
]
