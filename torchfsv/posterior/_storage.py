"""The file format of a fit. docs/results.md describes it."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchfsv import _files
from torchfsv._errors import FormatError
from torchfsv.filtering._track import Track
from torchfsv.models._problem import Solution
from torchfsv.posterior._stored_labels import decode_labels, encode_labels
from torchfsv.posterior._stored_model import decode_model, encode_model

FORMAT_VERSION = 1
_PLAIN = ("method", "seed", "converged", "elbo")
_OPTIONAL_LABELS = ("common", "observed")


def write(solution: Solution, track: Track | None, path: _files.PathLike) -> None:
    tensors = {"elbo_trace": solution.elbo_trace}
    for group, members in (("draws", solution.draws), ("paths", solution.paths)):
        tensors |= {f"{group}/{name}": x for name, x in members.items()}
    header = {name: getattr(solution, name) for name in _PLAIN} | {
        "model": encode_model(solution.model),
        "labels": {name: encode_labels(index) for name, index in solution.labels.items()},
        "draws": list(solution.draws),
    }
    if track is not None:
        tensors |= {f"filter/{name}": x for name, x in track.tensors().items()}
        header["updated_dates"] = encode_labels(track.dates)
    _files.write(path, "fit", FORMAT_VERSION, header, tensors)


def read(path: _files.PathLike) -> tuple[Solution, Track | None]:
    header, tensors = _files.read(path, "fit", FORMAT_VERSION)
    try:
        solution = _solution(header, tensors)
        if "updated_dates" not in header:
            return solution, None
        stored = {name[7:]: x for name, x in tensors.items() if name.startswith("filter/")}
        return solution, Track.restored(solution, decode_labels(header["updated_dates"]), stored)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise FormatError(f"{path} is not a valid fit: {type(error).__name__}: {error}") from error


def _solution(header: dict[str, Any], tensors: dict[str, Tensor]) -> Solution:
    labels = dict.fromkeys(_OPTIONAL_LABELS, pd.Index([]))
    labels |= {name: decode_labels(encoded) for name, encoded in header["labels"].items()}
    draws = {name: tensors[f"draws/{name}"] for name in header["draws"]}
    paths = {name[6:]: x for name, x in tensors.items() if name.startswith("paths/")}
    days, assets = len(labels["dates"]), len(labels["assets"])
    if paths["variance"].shape != (days, assets) or draws["mu"].shape[2] != assets:
        raise ValueError("the labels do not match the arrays")
    if any(x.dtype != torch.float64 for x in tensors.values()):
        raise ValueError("an array is not float64")
    return Solution(
        model=decode_model(header["model"]),
        labels=labels,
        draws=draws,
        paths=paths,
        elbo_trace=tensors["elbo_trace"],
        **{name: header[name] for name in _PLAIN},
    )
