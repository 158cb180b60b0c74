"""What is believed about the returns, never how to fit it."""

from torchfsv.models._factor_sv import FactorSV
from torchfsv.models._loadings import Loadings
from torchfsv.models._means import Constant
from torchfsv.models._model import Simulation
from torchfsv.models._sv import SV

__all__ = ["SV", "Constant", "FactorSV", "Loadings", "Simulation"]
