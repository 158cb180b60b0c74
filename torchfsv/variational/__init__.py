"""Variational families and their training loop."""

from torchfsv.variational._conditional import ConditionalDraw, ConditionalGaussian
from torchfsv.variational._copula import CopulaDraw, YeoJohnsonCopula
from torchfsv.variational._settings import VB
from torchfsv.variational._sites import GaussianSites
from torchfsv.variational._structured import StructuredFamily

__all__ = [
    "VB",
    "ConditionalDraw",
    "ConditionalGaussian",
    "CopulaDraw",
    "GaussianSites",
    "StructuredFamily",
    "YeoJohnsonCopula",
]
