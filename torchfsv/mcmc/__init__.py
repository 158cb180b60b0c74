"""Exact Markov chain Monte Carlo."""

from torchfsv.mcmc._settings import MCMC

__all__ = ["MCMC"]
