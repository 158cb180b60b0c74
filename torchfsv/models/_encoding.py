"""A model and its priors as JSON."""

import inspect
from importlib import import_module
from typing import Any, NoReturn

import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.parameter import is_lazy

from torchfsv._utils import FSVWarning, checksum, warn
from torchfsv.data import decode_labels, encode_labels
from torchfsv.distributions import arguments_of
from torchfsv.models._dynamic import DynamicFSV
from torchfsv.models._factor_sv import FactorSV
from torchfsv.models._loadings import FactorScales, Loadings, NormalGamma
from torchfsv.models._means import AR, Constant, Regression
from torchfsv.models._model import Model, is_model
from torchfsv.models._network import UnsavedNetwork, weights_of
from torchfsv.models._panic import PanicFSV
from torchfsv.models._specs import rows_of
from torchfsv.models._spike_slab import SpikeSlab
from torchfsv.models._sv import SV

# A file can name these classes and these libraries' distributions, and nothing else.
# Beside each class is how many of its first arguments are always written. Any later one is left out
# at its default, because checkpoints know their model by this JSON, and a new argument must not
# make an old checkpoint's model look like another.
_ALWAYS_WRITTEN: dict[type, int] = {
    SV: 12,
    FactorSV: 6,
    DynamicFSV: 2,
    PanicFSV: 8,
    Loadings: 3,
    FactorScales: 3,
    NormalGamma: 4,
    SpikeSlab: 2,
    Constant: 1,
    AR: 2,
    Regression: 2,
}
_MODULES = {kind.__name__: kind for kind in _ALWAYS_WRITTEN}
_LIBRARIES = {"torch": "torch.distributions", "pyro": "pyro.distributions"}
_DTYPES = {"bool": torch.bool, "float32": torch.float32, "float64": torch.float64}


class UnsavedPrior(Distribution):
    """Stands in for a prior that is made of code, which a file cannot hold."""

    def __init__(self, description: str) -> None:
        super().__init__(validate_args=False)
        self.description = description

    def __repr__(self) -> str:
        return self.description

    @property
    def support(self) -> NoReturn:
        raise ValueError(
            f"the prior {self.description} was not saved with this fit. Build the model again"
        )


def encode_model(value: Any) -> Any:
    """Return a model, or any of its arguments, in a form that `json` can write."""
    if isinstance(value, tuple(_MODULES.values())):
        return _encode_module(value)
    if isinstance(value, nn.Module):
        weights = {name: x.double() for name, x in weights_of(value).items() if not is_lazy(x)}
        return {"network": repr(value), "sha256": checksum("", weights)}
    if isinstance(value, pd.Index):
        return {"labels": encode_labels(value)}
    if isinstance(value, dict):
        return {"numbers": value}
    if isinstance(value, Distribution):
        return _encode_prior(value)
    if isinstance(value, Tensor):
        dtype = next((name for name, dtype in _DTYPES.items() if dtype == value.dtype), "float64")
        return {"values": value.flatten().tolist(), "shape": list(value.shape), "dtype": dtype}
    return value


def _encode_module(module: Any) -> dict[str, Any]:
    """Each of the library's modules keeps its constructor's arguments under the same names."""
    kind = next(kind for kind in _MODULES.values() if isinstance(module, kind))
    arguments = {}
    for place, (name, parameter) in enumerate(inspect.signature(kind).parameters.items()):
        encoded = encode_model(getattr(module, name))
        if place >= _ALWAYS_WRITTEN[kind] and encoded == parameter.default:
            continue
        arguments[name] = encoded
        rows = rows_of(module, name)
        if rows is not None:
            arguments[name]["index"] = encode_labels(rows)
    return {"module": kind.__name__, "arguments": arguments}


def _encode_prior(prior: Distribution) -> dict[str, Any]:
    kind = type(prior)
    library = kind.__module__.partition(".")[0]
    if _distribution(library, kind.__name__) is kind and (arguments := arguments_of(prior)):
        encoded = {name: encode_model(x) for name, x in arguments.items()}
        return {"prior": kind.__name__, "library": library, "arguments": encoded}
    if isinstance(prior, UnsavedPrior):
        return {"unsaved": prior.description}
    warn(
        f"the {kind.__name__} prior is saved by name only. Every result and forecast is kept, but "
        "the loaded model cannot be fitted or simulated",
        FSVWarning,
    )
    return {"unsaved": kind.__name__}


def _distribution(library: str, name: str) -> type | None:
    """Return the distribution of that name, if a file may name it."""
    if library not in _LIBRARIES:
        return None
    kind = getattr(import_module(_LIBRARIES[library]), name, None)
    return kind if isinstance(kind, type) and issubclass(kind, Distribution) else None


def decode_model(encoded: Any) -> Model:
    """Build the model that `encode_model` described. Nothing in the description is executed."""
    model = _decode(encoded)
    if not is_model(model):
        raise TypeError("the header holds no model")
    return model


def _decode(encoded: Any) -> Any:
    if not isinstance(encoded, dict):
        return encoded
    if "numbers" in encoded:
        return encoded["numbers"]
    if "labels" in encoded:
        return decode_labels(encoded["labels"])
    if "network" in encoded:
        return UnsavedNetwork(str(encoded["network"]))
    if "unsaved" in encoded:
        return UnsavedPrior(str(encoded["unsaved"]))
    if "values" in encoded:
        return _decode_array(encoded)
    arguments = {name: _decode(x) for name, x in encoded["arguments"].items()}
    if "prior" in encoded:
        return _decode_prior(encoded["library"], encoded["prior"], arguments)
    return _decode_module(encoded["module"], arguments)


def _decode_array(encoded: dict[str, Any]) -> Tensor | pd.Series | pd.DataFrame:
    flat = torch.tensor(encoded["values"], dtype=_DTYPES[encoded["dtype"]], device="cpu")
    values = flat.view(encoded["shape"])
    if "index" not in encoded:
        return values
    labelled = pd.Series if values.dim() == 1 else pd.DataFrame
    return labelled(values.numpy(), decode_labels(encoded["index"]))


def _decode_prior(library: str, name: str, arguments: dict[str, Any]) -> Distribution:
    kind = _distribution(library, name)
    if kind is None:
        raise ValueError(f"there is no distribution {name!r}")
    if not all(isinstance(x, Tensor) for x in arguments.values()):
        raise TypeError("a distribution's arguments must be arrays")
    return kind(**arguments)


def _decode_module(name: str, arguments: dict[str, Any]) -> nn.Module:
    # A constructor would examine the stand-ins, so they go in afterwards.
    unsaved = {argument: x for argument, x in arguments.items() if isinstance(x, UnsavedPrior)}
    module = _MODULES[name](**(arguments | dict.fromkeys(unsaved)))
    for argument, prior in unsaved.items():
        setattr(module, argument, prior)
    return module
