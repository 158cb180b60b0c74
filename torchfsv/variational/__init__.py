"""Variational families and their training loop.

A `Family` is the module that users and the optimiser see. Its `Approximation` is q, whose draws
go into the model's `LogJoint` to estimate the ELBO. `VariationalEngine` trains a family, and turns
it into a `Solution`.
"""

from torchfsv.variational._conditional import ConditionalDraw, ConditionalGaussian
from torchfsv.variational._copula import CopulaDraw, YeoJohnsonCopula
from torchfsv.variational._engine import VariationalEngine, update_by_vb
from torchfsv.variational._family import (
    Family,
    GaussianSites,
    StructuredFamily,
    given_mean,
    observed_cells,
    panel_shape,
    set_given_mean,
)
from torchfsv.variational._settings import VB
from torchfsv.variational._solution import solution_of_family

__all__ = [
    "VB",
    "ConditionalDraw",
    "ConditionalGaussian",
    "CopulaDraw",
    "Family",
    "GaussianSites",
    "StructuredFamily",
    "VariationalEngine",
    "YeoJohnsonCopula",
    "given_mean",
    "observed_cells",
    "panel_shape",
    "set_given_mean",
    "solution_of_family",
    "update_by_vb",
]
