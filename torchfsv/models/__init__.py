"""What is believed about the returns, never how to fit it."""

from torchfsv.models._default import default_model
from torchfsv.models._encoding import decode_model, encode_model
from torchfsv.models._factor_sv import FactorSV, ledermann_bound
from torchfsv.models._loadings import Loadings, NormalGamma
from torchfsv.models._means import AR, Constant, Regression
from torchfsv.models._model import Model, Simulation, given_values
from torchfsv.models._network import (
    UnsavedNetwork,
    checked_prediction,
    network_of,
    predict,
    predict_after,
    weights_of,
)
from torchfsv.models._panic import PanicFSV
from torchfsv.models._regimes import members_of, next_regime
from torchfsv.models._specs import RANGES, JointNormal, ParameterSpec, Shrinkage, fixed_values
from torchfsv.models._spike_slab import SpikeSlab
from torchfsv.models._structure import (
    LABELS,
    PREFIXES,
    PROCESS_PARAMETERS,
    SELECTABLE,
    STATES,
    Structure,
    names_of,
    process_of,
    split_name,
)
from torchfsv.models._sv import SV

__all__ = [
    "AR",
    "LABELS",
    "PREFIXES",
    "PROCESS_PARAMETERS",
    "RANGES",
    "SELECTABLE",
    "STATES",
    "SV",
    "Constant",
    "FactorSV",
    "JointNormal",
    "Loadings",
    "Model",
    "NormalGamma",
    "PanicFSV",
    "ParameterSpec",
    "Regression",
    "Shrinkage",
    "Simulation",
    "SpikeSlab",
    "Structure",
    "UnsavedNetwork",
    "checked_prediction",
    "decode_model",
    "default_model",
    "encode_model",
    "fixed_values",
    "given_values",
    "ledermann_bound",
    "members_of",
    "names_of",
    "network_of",
    "next_regime",
    "predict",
    "predict_after",
    "process_of",
    "split_name",
    "weights_of",
]
