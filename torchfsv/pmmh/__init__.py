"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010)."""

from torchfsv.pmmh._engine import PMMHEngine
from torchfsv.pmmh._run import FORMAT_VERSION, KIND, run_pmmh
from torchfsv.pmmh._settings import PMMH

__all__ = ["FORMAT_VERSION", "KIND", "PMMH", "PMMHEngine", "run_pmmh"]
