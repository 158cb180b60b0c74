"""Variational families and their training loop."""

from torchfsv.variational._checkpoint import FORMAT_VERSION, KIND, Checkpoint
from torchfsv.variational._conditional import ConditionalDraw, ConditionalGaussian
from torchfsv.variational._copula import CopulaDraw, YeoJohnsonCopula
from torchfsv.variational._engine import VariationalEngine, update_by_vb
from torchfsv.variational._family import (
    Family,
    Posed,
    given_mean,
    observed_cells,
    panel_shape,
    set_given_mean,
)
from torchfsv.variational._sequential import append_days, resume_training
from torchfsv.variational._settings import VB
from torchfsv.variational._sites import GaussianSites
from torchfsv.variational._solution import require_room, solution, solution_of_family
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
    "given_mean",
    "make_family",
    "observed_cells",
    "panel_shape",
    "require_room",
    "resume_training",
    "seeded",
    "set_given_mean",
    "solution",
    "solution_of_family",
    "train",
    "update_by_vb",
    "warm_up",
]
