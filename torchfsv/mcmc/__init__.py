"""Exact Markov chain Monte Carlo."""

from torchfsv.mcmc._pmmh._settings import PMMH
from torchfsv.mcmc._settings import MCMC

__all__ = ["MCMC", "PMMH"]
