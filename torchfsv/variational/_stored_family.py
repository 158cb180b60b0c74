"""What a variational fit stores so that it can go on with more days. Saved fits fix the keys."""

import torch
from torch import Tensor

from torchfsv._utils import FormatError
from torchfsv.inference import FactorAnalysis, Problem, Solution, VariationalState
from torchfsv.variational._approximation import NETWORK_KEY
from torchfsv.variational._family import Family, approximation_of, make_family
from torchfsv.variational._settings import VB

_STORED_SETTINGS = ("draws", "refine", "network_rate")
_SCALING_DAYS_KEY = "settled"
_FACTOR_ANALYSIS_KEYS = {name: f"static/{name}" for name in ("loadings", "sd", "variance", "zeros")}


def store_family(family: Family, settings: VB) -> VariationalState:
    """Return the data, a copy of the family's state on the CPU, and the settings to go on with."""
    approximation = approximation_of(family)
    problem = approximation.joint.problem
    tensors = {
        "returns": torch.tensor(problem.panel.given, device="cpu"),
        "covariates": problem.covariates,
        "observed": problem.observed,
        _SCALING_DAYS_KEY: _stored_number(problem.scaling_days),
        "calls": _stored_number(approximation.calls),
        "double": _stored_number(approximation.dtype == torch.float64),
    }
    for name, key in _FACTOR_ANALYSIS_KEYS.items():
        tensors[key] = getattr(approximation.factor_analysis, name)
    for key, tensor in _family_tensors(family).items():
        tensors[key] = tensor.to("cpu", copy=True)
    kept_settings = {name: getattr(settings, name) for name in _STORED_SETTINGS}
    return VariationalState(kept_settings | {"family": approximation.kind}, tensors)


def restore_family(old: Solution, problem: Problem) -> Family:
    """Return the family of a fit, for a problem that may have more days. Those are untrained."""
    state = _state_of(old)
    stored = state.tensors
    try:
        analysis = {name: stored[key] for name, key in _FACTOR_ANALYSIS_KEYS.items()}
        factor_analysis = FactorAnalysis(
            analysis["loadings"], analysis["sd"], analysis["variance"], analysis["zeros"].bool()
        )
        family = make_family(problem, state.settings["family"], old.seed, factor_analysis)
        if stored["double"]:
            family.double()
        for key, tensor in _family_tensors(family).items():
            old_days = tuple(slice(size) for size in stored[key].shape)
            tensor[old_days] = stored[key]
    except KeyError as error:
        raise FormatError(f"the saved family lacks {error}. Fit again") from None
    approximation_of(family).calls = int(stored["calls"])
    return family


def stored_settings(old: Solution) -> VB:
    return VB(**_state_of(old).settings)


def stored_scaling_days(old: Solution) -> int:
    return int(_state_of(old).tensors[_SCALING_DAYS_KEY])


def _stored_number(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def _state_of(solution: Solution) -> VariationalState:
    assert solution.variational_state is not None
    return solution.variational_state


def _family_tensors(family: Family) -> dict[str, Tensor]:
    """Return the family's tensors by their stored keys. A network is stored with the model."""
    return {
        f"family/{name}": entry
        for name, entry in family.state_dict().items()
        if isinstance(entry, Tensor) and not name.startswith(NETWORK_KEY)
    }
