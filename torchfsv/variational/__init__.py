"""Variational families and their training loop."""

from torchfsv.variational._family import GaussianSites
from torchfsv.variational._train import VB

__all__ = ["VB", "GaussianSites"]
