"""Safetensors files that are written whole or not at all, and checked when read."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchfsv._utils._atomic_write import PathLike, replace_file, writable_path
from torchfsv._utils._errors import FormatError


def write_safetensors(
    path: PathLike, kind: str, version: int, header: Any, tensors: dict[str, Tensor]
) -> None:
    """Save tensors with a JSON header, the file's kind and format version, and a checksum."""
    target = writable_path(path)
    text = json.dumps(header)
    tensors = {
        name: x.cpu().clone(memory_format=torch.contiguous_format) for name, x in tensors.items()
    }
    metadata = {"format": f"torchfsv {kind}", "format_version": str(version), "header": text}
    content = safetensors.torch.save(tensors, metadata | {"sha256": checksum(text, tensors)})
    replace_file(target, content)


def read_safetensors(path: PathLike, kind: str, newest: int) -> tuple[Any, dict[str, Tensor]]:
    """Return the header and the tensors that `write_safetensors` saved.

    Raises:
        FormatError: if the file is damaged, of another kind, or of a version after `newest`.
    """
    Path(path).open("rb").close()  # for the usual errors about a missing or unreadable file
    try:
        with safetensors.safe_open(os.fspath(path), "pt") as file:
            metadata = file.metadata() or {}
            _require_format(path, metadata, kind, newest)
            # Copies, because the file is mapped into memory and may change later.
            tensors = {name: file.get_tensor(name).clone() for name in sorted(file.keys())}
        text = metadata.get("header", "")
        if metadata.get("sha256") != checksum(text, tensors):
            raise FormatError(f"{path} is corrupt: its contents do not match their checksum")
        return json.loads(text), tensors
    except (safetensors.SafetensorError, json.JSONDecodeError, RecursionError) as error:
        raise FormatError(f"{path} is cut short, or is not a saved {kind}: {error}") from None


def read_version(path: PathLike) -> int | None:
    """Return a file's format version, or `None` if it is missing or has none."""
    version = read_metadata(path).get("format_version", "")
    return int(version) if version.isdecimal() else None


def read_metadata(path: PathLike) -> dict[str, str]:
    """Return a file's metadata, unchecked. It is empty if the file is missing or unreadable."""
    try:
        with safetensors.safe_open(os.fspath(path), "pt") as file:
            return file.metadata() or {}
    except (OSError, safetensors.SafetensorError):
        return {}


def _require_format(path: PathLike, metadata: dict[str, str], kind: str, newest: int) -> None:
    version = metadata.get("format_version", "")
    if metadata.get("format") != f"torchfsv {kind}" or not version.isdecimal():
        raise FormatError(f"{path} is a safetensors file, but not a {kind} saved by torchfsv")
    if int(version) > newest:
        raise FormatError(
            f"{path} has format version {version}, and this release reads up to "
            f"{newest}. Upgrade torchfsv"
        )


def checksum(text: str, tensors: dict[str, Tensor]) -> str:
    """Return the SHA-256 of the text, and of each tensor's name, type, shape and bytes."""
    result = hashlib.sha256(text.encode())
    for name, x in sorted(tensors.items()):
        result.update(f"{name} {x.dtype} {list(x.shape)}".encode())
        if x.numel():
            result.update(x.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return result.hexdigest()


def into_folder(folder: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the tensors under the names `folder/name`."""
    return {f"{folder}/{name}": x for name, x in tensors.items()}


def from_folder(folder: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the tensors that are named `folder/name`, each under its own name."""
    start = f"{folder}/"
    return {name.removeprefix(start): x for name, x in tensors.items() if name.startswith(start)}
