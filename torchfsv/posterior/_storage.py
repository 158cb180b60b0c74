"""The file format. docs/file-format.md describes it."""

import hashlib
import json
import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchfsv._errors import FormatError
from torchfsv.models._problem import Solution
from torchfsv.posterior._stored_labels import decode_labels, encode_labels
from torchfsv.posterior._stored_model import decode_model, encode_model

FORMAT_VERSION = 1


def write(solution: Solution, path: str | os.PathLike[str]) -> None:
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: there is no directory {target.parent}")
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"cannot save to {path}: it exists, and is not a regular file")
    tensors = {"elbo_trace": solution.elbo_trace}
    for group, members in (("draws", solution.draws), ("paths", solution.paths)):
        tensors |= {f"{group}/{name}": x.clone() for name, x in members.items()}
    header = json.dumps(
        {
            "model": encode_model(solution.model),
            "dates": encode_labels(solution.dates),
            "assets": encode_labels(solution.assets),
            "draws": list(solution.draws),
            "seed": solution.seed,
            "elbo": solution.elbo,
            "converged": solution.converged,
        }
    )
    metadata = {
        "format": "torchfsv",
        "format_version": str(FORMAT_VERSION),
        "header": header,
        "sha256": _digest(header, tensors),
    }
    _replace(target, safetensors.torch.save(tensors, metadata))


def _replace(target: Path, content: bytes) -> None:
    """Whenever the process dies, the target is wholly old or wholly new."""
    temporary = target.with_name(f".torchfsv-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(target, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Solution:
    Path(path).open("rb").close()  # for the usual errors about a missing or unreadable file
    try:
        with safetensors.safe_open(os.fspath(path), "pt") as file:
            metadata = file.metadata() or {}
            _check_version(metadata, path)
            # Copies, because the file is mapped into memory and may change later.
            tensors = {name: file.get_tensor(name).clone() for name in sorted(file.keys())}
    except safetensors.SafetensorError as error:
        raise FormatError(f"{path} is cut short, or is not a saved fit: {error}") from None
    wrong_type = any(x.dtype != torch.float64 for x in tensors.values())
    if wrong_type or metadata.get("sha256") != _digest(metadata.get("header", ""), tensors):
        raise FormatError(f"{path} is corrupt: its contents do not match their checksum")
    try:
        return _solution(json.loads(metadata["header"]), tensors)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise FormatError(f"{path} is not a valid fit: {type(error).__name__}: {error}") from error


def _check_version(metadata: dict[str, str], path: object) -> None:
    version = metadata.get("format_version", "")
    if metadata.get("format") != "torchfsv" or not version.isdecimal() or int(version) < 1:
        raise FormatError(f"{path} is a safetensors file, but not a fit saved by torchfsv")
    if int(version) > FORMAT_VERSION:
        raise FormatError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade torchfsv"
        )


def _digest(header: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(f"{name}{list(tensors[name].shape)}".encode())
        digest.update(tensors[name].numpy().astype("<f8", copy=False).tobytes())
    return digest.hexdigest()


def _solution(header: dict[str, Any], tensors: dict[str, Tensor]) -> Solution:
    dates, assets = decode_labels(header["dates"]), decode_labels(header["assets"])
    draws = {name: tensors[f"draws/{name}"] for name in header["draws"]}
    paths = {name[6:]: x for name, x in tensors.items() if name.startswith("paths/")}
    if paths["variance"].shape != (len(dates), len(assets)) or draws["mu"].shape[2] != len(assets):
        raise ValueError("the labels do not match the arrays")
    return Solution(
        decode_model(header["model"]),
        dates,
        assets,
        draws,
        paths,
        header["seed"],
        header["elbo"],
        tensors["elbo_trace"],
        header["converged"],
    )
