"""What is believed about the returns, never how to fit it."""

from torchfsv.models._factor_sv import FactorSV, ledermann_bound
from torchfsv.models._identification import find_restriction, order_assets
from torchfsv.models._loadings import Loadings, NormalGamma
from torchfsv.models._means import AR, Constant, Regression
from torchfsv.models._model import Simulation
from torchfsv.models._panic import PanicFSV
from torchfsv.models._selection import SpikeSlab
from torchfsv.models._sv import SV

__all__ = [
    "AR",
    "SV",
    "Constant",
    "FactorSV",
    "Loadings",
    "NormalGamma",
    "PanicFSV",
    "Regression",
    "Simulation",
    "SpikeSlab",
    "find_restriction",
    "ledermann_bound",
    "order_assets",
]
