"""The models inside other libraries' programs."""

from torchfsv.integrations._loss import CovarianceLoss
from torchfsv.integrations._pyro import pyro_model

__all__ = ["CovarianceLoss", "pyro_model"]
