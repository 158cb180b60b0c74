"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010)."""

from torchfsv.pmmh._engine import PMMHEngine
from torchfsv.pmmh._settings import PMMH

__all__ = ["PMMH", "PMMHEngine"]
