"""What is believed about the returns, never how to fit it."""

from torchfsv.models._default import default_model, factors_by_size
from torchfsv.models._dynamic import ONLY_SEQUENTIAL, DynamicFSV
from torchfsv.models._dynamic_parameters import DYNAMIC_PARAMETERS, dynamic_rows
from torchfsv.models._dynamic_simulation import Parts, market_errors
from torchfsv.models._encoding import decode_model, encode_model
from torchfsv.models._factor_sv import FactorSV, ledermann_bound, name_factors
from torchfsv.models._groups import (
    COMMON,
    FACTOR,
    OFFSET_ROLES,
    PANIC,
    RESIDUAL,
    ROLES,
    ProcessGroup,
    ProcessGroups,
    Role,
)
from torchfsv.models._loadings import FactorScales, Loadings, NormalGamma
from torchfsv.models._means import AR, Constant, Regression, lags_of
from torchfsv.models._model import (
    Model,
    groups_of,
    has_fixed_scales,
    is_model,
    latent_structure_of,
    structure_of,
    traits_of,
)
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
from torchfsv.models._simulation import Simulation
from torchfsv.models._specs import (
    JointNormal,
    ParameterSpec,
    ScaledColumns,
    Shrinkage,
    fixed_values,
)
from torchfsv.models._spike_slab import SpikeSlab
from torchfsv.models._spread import SpreadPrior
from torchfsv.models._structure import Structure
from torchfsv.models._sv import SV
from torchfsv.models._variables import (
    SELECTABLE,
    STATES,
    VARIABLES,
    LabelledDraws,
    Variable,
    inclusion_key,
)
from torchfsv.models._version_1 import encode_model_of_run, model_of_old_fit, model_of_run

__all__ = [
    "AR",
    "COMMON",
    "DYNAMIC_PARAMETERS",
    "FACTOR",
    "OFFSET_ROLES",
    "ONLY_SEQUENTIAL",
    "PANIC",
    "RESIDUAL",
    "ROLES",
    "SELECTABLE",
    "STATES",
    "SV",
    "VARIABLES",
    "Constant",
    "DynamicFSV",
    "FactorSV",
    "FactorScales",
    "JointNormal",
    "LabelledDraws",
    "Loadings",
    "Model",
    "NormalGamma",
    "PanicFSV",
    "ParameterSpec",
    "Parts",
    "ProcessGroup",
    "ProcessGroups",
    "Regression",
    "Role",
    "ScaledColumns",
    "Shrinkage",
    "Simulation",
    "SpikeSlab",
    "SpreadPrior",
    "Structure",
    "UnsavedNetwork",
    "Variable",
    "checked_prediction",
    "decode_model",
    "default_model",
    "dynamic_rows",
    "encode_model",
    "encode_model_of_run",
    "factors_by_size",
    "fixed_values",
    "groups_of",
    "has_fixed_scales",
    "inclusion_key",
    "is_model",
    "lags_of",
    "latent_structure_of",
    "ledermann_bound",
    "market_errors",
    "members_of",
    "model_of_old_fit",
    "model_of_run",
    "name_factors",
    "network_of",
    "next_regime",
    "predict",
    "predict_after",
    "structure_of",
    "traits_of",
    "weights_of",
]
