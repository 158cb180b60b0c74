"""Exact Markov chain Monte Carlo."""

from torchfsv.mcmc._alignment import Alignment
from torchfsv.mcmc._engine import MCMCEngine
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._plan import STATE_SAMPLERS
from torchfsv.mcmc._refine import check_refinable, refine_by_mcmc
from torchfsv.mcmc._self_check import sweep_error
from torchfsv.mcmc._settings import MCMC

__all__ = [
    "MCMC",
    "STATE_SAMPLERS",
    "Alignment",
    "MCMCEngine",
    "SweepInputs",
    "check_refinable",
    "refine_by_mcmc",
    "sweep_error",
]
