"""The default prior that files of format version 1 stand for.

There, a `Loadings` without a prior has every factor's scale fixed at 1. A fit or a run that such a
file holds goes on under that prior, which its model then names.
"""

from typing import Any

from torchfsv._utils import ForecastWarning, PathLike, began_in_version_1, warn
from torchfsv.models._encoding import encode_model
from torchfsv.models._loadings import unit_scales
from torchfsv.models._model import Model, traits_of, with_unit_scales

_FAULT = (
    "the earlier default prior of the loadings, under which volatility forecasts can climb far "
    "too high within weeks"
)


def model_of_old_fit(model: Model, observed: int, path: PathLike) -> Model:
    """Return the model that a fit of version 1 means, if it has that many `observed` factors."""
    meant = with_unit_scales(model, observed)
    if meant is not model:
        warn(
            f"{path} was fitted with {_FAULT}. Its results are unchanged. For the present default, "
            "fit the returns again with a new model: updates, its own `model` and --like all keep "
            "the old prior",
            ForecastWarning,
        )
    return meant


def model_of_run(model: Model, observed: int, checkpoint: PathLike | None) -> Model:
    """Return the model with which a run of that many `observed` factors resumes a `checkpoint`."""
    if not began_in_version_1(checkpoint):
        return model
    meant = with_unit_scales(model, observed)
    if meant is not model:
        warn(
            f"the run in {checkpoint} began with {_FAULT}, and goes on with it. For the present "
            "default, start again with another checkpoint",
            ForecastWarning,
        )
    return meant


def encode_model_of_run(model: Model, checkpoint: PathLike | None) -> Any:
    """Return the JSON by which `checkpoint` knows the model that `model_of_run` gave."""
    encoded = encode_model(model)
    if traits_of(model).kind != "factor" or not began_in_version_1(checkpoint):
        return encoded
    loadings = encoded["arguments"]["loadings"]
    if loadings["arguments"]["prior"] == encode_model(unit_scales()):
        loadings["arguments"]["prior"] = None
    return encoded
