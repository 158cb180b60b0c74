"""The file format of a fit. docs/file-format.md describes it."""

import copy
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from torchfsv._utils import (
    FormatError,
    PathLike,
    from_folder,
    into_folder,
    read_safetensors,
    read_version,
    write_safetensors,
)
from torchfsv.data import decode_labels, encode_labels
from torchfsv.engines import ENGINES
from torchfsv.filtering import FilterHistory
from torchfsv.inference import Solution, VariationalState
from torchfsv.models import (
    OFFSET_ROLES,
    UnsavedNetwork,
    decode_model,
    encode_model,
    model_of_old_fit,
    network_of,
    weights_of,
)
from torchfsv.posterior._kinds import kind_of

FORMAT_VERSION = 2
_KIND = "fit"
_JSON_FIELDS = ("method", "seed", "converged", "elbo")
"""The fields of a `Solution` that the header holds as they are."""
_OPTIONAL_LABELS = (*(role.axis for role in OFFSET_ROLES), "observed")
"""The labels that are empty if a file lacks them."""

Header = dict[str, Any]
Tensors = dict[str, Tensor]


def write_fit(path: PathLike, solution: Solution, history: FilterHistory | None) -> None:
    """Write a solution, and the days filtered since."""
    header: Header = {name: getattr(solution, name) for name in _JSON_FIELDS}
    header["model"] = encode_model(solution.model)
    header["labels"] = {name: encode_labels(index) for name, index in solution.labels.items()}
    header["draws"] = list(solution.draws)  # safetensors does not keep their order
    tensors = {"elbo_trace": solution.elbo_trace}
    tensors |= into_folder("draws", solution.draws)
    tensors |= into_folder("paths", solution.paths)

    if solution.variational_state is not None:
        header["memory"] = solution.variational_state.settings
        tensors |= into_folder("memory", _as_double(solution.variational_state.tensors))
    network = network_of(solution.model.mean)
    if network is not None:
        tensors |= into_folder("network", _as_double(weights_of(network)))
    if history is not None:
        header["updated_dates"] = encode_labels(history.dates)
        tensors |= into_folder("filter", history.tensors())
    write_safetensors(path, _KIND, FORMAT_VERSION, header, tensors)


def read_fit(path: PathLike, network: nn.Module | None) -> tuple[Solution, FilterHistory | None]:
    """Read what `write_fit` wrote. A copy of `network` with the saved weights is the mean."""
    header, tensors = read_safetensors(path, _KIND, FORMAT_VERSION)
    try:
        solution = _read_solution(header, tensors)
        history = _read_history(header, tensors, solution)
    except Exception as error:  # a damaged header makes torch and pandas raise all sorts
        raise FormatError(f"{path} is not a valid fit: {type(error).__name__}: {error}") from error
    if read_version(path) == 1:
        observed = len(solution.labels["observed"])
        solution = replace(solution, model=model_of_old_fit(solution.model, observed, path))
    saved_mean = solution.model.mean
    if isinstance(saved_mean, UnsavedNetwork):
        saved_mean.weights = from_folder("network", tensors)
    if network is not None:
        solution.model.mean = _with_saved_weights(network, saved_mean)
    return solution, history


def _read_solution(header: Header, tensors: Tensors) -> Solution:
    """Rebuild the solution, and raise an error if its parts do not agree."""
    labels = dict.fromkeys(_OPTIONAL_LABELS, pd.Index([]))
    labels |= {name: decode_labels(encoded) for name, encoded in header["labels"].items()}
    draws = {name: tensors[f"draws/{name}"] for name in header["draws"]}
    paths = from_folder("paths", tensors)
    _check_sizes(labels, draws, paths)
    _check_dates(labels, draws)
    # A damaged method may be unhashable, so it is sought in a list.
    if header["method"] not in list(ENGINES) or not isinstance(header["seed"], int):
        raise ValueError("the method or the seed is unknown")
    if any(x.dtype != torch.float64 for x in tensors.values()):
        raise ValueError("an array is not float64")

    variational_state = None
    if "memory" in header:
        variational_state = VariationalState(header["memory"], from_folder("memory", tensors))
    solution = Solution(
        model=decode_model(header["model"]),
        labels=labels,
        draws=draws,
        paths=paths,
        elbo_trace=tensors["elbo_trace"],
        variational_state=variational_state,
        **{name: header[name] for name in _JSON_FIELDS},
    )
    check = kind_of(solution.model).check_stored or _check_groups
    check(solution)
    return solution


def _read_history(header: Header, tensors: Tensors, solution: Solution) -> FilterHistory | None:
    if "updated_dates" not in header:
        return None
    dates = decode_labels(header["updated_dates"])
    history_type = kind_of(solution.model).history
    return history_type.from_tensors(solution, dates, from_folder("filter", tensors))


def _check_sizes(labels: dict[str, pd.Index], draws: Tensors, paths: Tensors) -> None:
    days = len(labels["dates"])
    assets = len(labels["assets"])
    loadings_shape = draws["loadings"].shape[2:] if "loadings" in draws else (assets, 0)
    chain_shapes = {x.shape[:2] for x in draws.values()}
    agreements = (
        paths["variance"].shape == (days, assets),
        draws["mu"].shape[2] == assets,
        loadings_shape == (assets, len(labels["factors"])),
        len(chain_shapes) == 1,
    )
    if not all(agreements):
        raise ValueError("the labels do not match the arrays")


def _check_dates(labels: dict[str, pd.Index], draws: Tensors) -> None:
    kept_days = draws["h"].shape[2] if "h" in draws else 0
    if len(labels.get("kept_dates", ())) != kept_days or not labels["dates"].is_unique:
        raise ValueError("the dates do not match the arrays")


def _check_groups(solution: Solution) -> None:
    """Require draws of each process's parameters and last state, which every forecast needs."""
    for group in solution.groups:
        if group.size == 0:
            continue
        for name in map(group.key, (*group.parameters, "h_last")):
            if name not in solution.draws:
                raise ValueError(f"the draws lack {name}, which the model needs")
            if solution.draws[name].shape[2:] != (group.size,):
                raise ValueError(f"the draws of {name} do not match the model")


def _with_saved_weights(network: nn.Module, saved: nn.Module | None) -> nn.Module:
    """Return a copy of the user's network that has the weights of the file's stand-in."""
    if not isinstance(saved, UnsavedNetwork):
        raise ValueError("the fit's mean is not a network, so load takes no mean")
    if not isinstance(network, nn.Module):
        raise TypeError(f"mean must be an nn.Module, not {type(network).__name__}")
    result = copy.deepcopy(network).cpu().eval()
    # A file holds only tensors, so the network keeps any other state of its own.
    extra_state = {name: x for name, x in result.state_dict().items() if not isinstance(x, Tensor)}
    try:
        result.load_state_dict(saved.weights | extra_state)
    except RuntimeError as error:
        raise ValueError(
            f"the saved weights belong to another network, {saved!r}: {error}"
        ) from None
    return result


def _as_double(tensors: Tensors) -> Tensors:
    return {name: x.double() for name, x in tensors.items()}
