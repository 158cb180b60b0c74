"""Variational families and their training loop."""

from torchfsv.variational._checkpoint import FORMAT_VERSION, KIND, Checkpoint
from torchfsv.variational._conditional import ConditionalDraw, ConditionalGaussian
from torchfsv.variational._copula import CopulaDraw, YeoJohnsonCopula
from torchfsv.variational._engine import VariationalEngine, update_by_vb
from torchfsv.variational._family import Family, Posed
from torchfsv.variational._sequential import append_days, resume_training
from torchfsv.variational._settings import VB
from torchfsv.variational._sites import GaussianSites
from torchfsv.variational._solution import require_room, solution
from torchfsv.variational._structured import StructuredFamily
from torchfsv.variational._train import make_family, seeded, train, warm_up

__all__ = [
    "FORMAT_VERSION",
    "KIND",
    "VB",
    "Checkpoint",
    "ConditionalDraw",
    "ConditionalGaussian",
    "CopulaDraw",
    "Family",
    "GaussianSites",
    "Posed",
    "StructuredFamily",
    "VariationalEngine",
    "YeoJohnsonCopula",
    "append_days",
    "make_family",
    "require_room",
    "resume_training",
    "seeded",
    "solution",
    "train",
    "update_by_vb",
    "warm_up",
]
