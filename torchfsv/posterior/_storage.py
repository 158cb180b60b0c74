"""The file format of a fit. docs/file-format.md describes it."""

import copy
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from torchfsv._utils import FormatError, PathLike, read_safetensors, write_safetensors
from torchfsv.data import decode_labels, encode_labels
from torchfsv.filtering import FilterHistory
from torchfsv.inference import Solution, VariationalState
from torchfsv.models import UnsavedNetwork, decode_model, encode_model, network_of, weights_of
from torchfsv.posterior._kinds import kind_of

FORMAT_VERSION = 1
_PLAIN = ("method", "seed", "converged", "elbo")
_OPTIONAL_LABELS = ("common", "observed")


def write(solution: Solution, track: FilterHistory | None, path: PathLike) -> None:
    tensors = {"elbo_trace": solution.elbo_trace}
    for group, members in (("draws", solution.draws), ("paths", solution.paths)):
        tensors |= {f"{group}/{name}": x for name, x in members.items()}
    header = {name: getattr(solution, name) for name in _PLAIN} | {
        "model": encode_model(solution.model),
        "labels": {name: encode_labels(index) for name, index in solution.labels.items()},
        "draws": list(solution.draws),
    }
    if solution.variational_state is not None:
        tensors |= {
            f"memory/{name}": x.double() for name, x in solution.variational_state.tensors.items()
        }
        header["memory"] = solution.variational_state.settings
    if (network := network_of(solution.model.mean)) is not None:
        tensors |= {f"network/{name}": x.double() for name, x in weights_of(network).items()}
    if track is not None:
        tensors |= {f"filter/{name}": x for name, x in track.tensors().items()}
        header["updated_dates"] = encode_labels(track.dates)
    write_safetensors(path, "fit", FORMAT_VERSION, header, tensors)


def read(path: PathLike, network: nn.Module | None) -> tuple[Solution, FilterHistory | None]:
    header, tensors = read_safetensors(path, "fit", FORMAT_VERSION)
    try:
        solution = _solution(header, tensors)
        track = None
        if "updated_dates" in header:
            dates = decode_labels(header["updated_dates"])
            track = kind_of(solution.model).history.restored(
                solution, dates, _group(tensors, "filter/")
            )
    except Exception as error:  # a damaged header makes torch and pandas raise all sorts
        raise FormatError(f"{path} is not a valid fit: {type(error).__name__}: {error}") from error
    if isinstance(stand_in := solution.model.mean, UnsavedNetwork):
        stand_in.weights = _group(tensors, "network/")
    if network is not None:
        solution.model.mean = _with_weights(network, stand_in)
    return solution, track


def _group(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): x for name, x in tensors.items() if name.startswith(prefix)}


def _with_weights(network: nn.Module, saved: nn.Module | None) -> nn.Module:
    if not isinstance(saved, UnsavedNetwork):
        raise ValueError("the fit's mean is not a network, so load takes no mean")
    if not isinstance(network, nn.Module):
        raise TypeError(f"mean must be an nn.Module, not {type(network).__name__}")
    result = copy.deepcopy(network).cpu().eval()
    extra = {name: x for name, x in result.state_dict().items() if not isinstance(x, Tensor)}
    try:
        result.load_state_dict(saved.weights | extra)
    except RuntimeError as error:
        raise ValueError(
            f"the saved weights belong to another network, {saved!r}: {error}"
        ) from None
    return result


def _solution(header: dict[str, Any], tensors: dict[str, Tensor]) -> Solution:
    labels = dict.fromkeys(_OPTIONAL_LABELS, pd.Index([]))
    labels |= {name: decode_labels(encoded) for name, encoded in header["labels"].items()}
    draws = {name: tensors[f"draws/{name}"] for name in header["draws"]}
    paths = _group(tensors, "paths/")
    days, assets = len(labels["dates"]), len(labels["assets"])
    sizes = {x.shape[:2] for x in draws.values()}
    factors = draws["loadings"].shape[2:] if "loadings" in draws else (assets, 0)
    found = paths["variance"].shape, draws["mu"].shape[2], factors, len(sizes)
    if found != ((days, assets), assets, (assets, len(labels["factors"])), 1):
        raise ValueError("the labels do not match the arrays")
    kept = draws["h"].shape[2] if "h" in draws else 0
    if len(labels.get("kept_dates", ())) != kept or not labels["dates"].is_unique:
        raise ValueError("the dates do not match the arrays")
    if header["method"] not in ("vb", "mcmc", "pmmh") or not isinstance(header["seed"], int):
        raise ValueError("the method or the seed is unknown")
    if any(x.dtype != torch.float64 for x in tensors.values()):
        raise ValueError("an array is not float64")
    return Solution(
        model=decode_model(header["model"]),
        labels=labels,
        draws=draws,
        paths=paths,
        elbo_trace=tensors["elbo_trace"],
        variational_state=VariationalState(header["memory"], _group(tensors, "memory/"))
        if "memory" in header
        else None,
        **{name: header[name] for name in _PLAIN},
    )
