"""The file of a run that can be resumed."""

import json
from pathlib import Path
from typing import Any

from torch import Tensor

from torchfsv._utils._atomic_write import PathLike, writable_path
from torchfsv._utils._checks import whole_number
from torchfsv._utils._errors import FormatError
from torchfsv._utils._random import resolve_seed
from torchfsv._utils._safetensors import (
    read_metadata,
    read_safetensors,
    read_version,
    write_safetensors,
)

_FIRST_VERSION = "first_version"


class RunFile:
    """A checkpoint, which is read on opening if it exists.

    Args:
        path: the file.
        kind: what the file is, as its metadata and the messages name it.
        version: the format's version to write, and the newest to read.
        identity: the JSON values that must be the same for a run to resume.
        seed: the user's seed. Without one, `self.seed` is the file's, or else a new one.

    Raises:
        FormatError: if the file is not a whole checkpoint of this kind.
        ValueError: if it belongs to a run with another `identity`, or with another given seed.
    """

    def __init__(
        self,
        path: PathLike,
        kind: str,
        version: int,
        identity: dict[str, Any],
        seed: int | None,
    ) -> None:
        writable_path(path)
        self.path = path
        self._kind = kind
        self._version = version
        self._identity = identity
        self._first_version = _first_version(path) or version
        self._saved = read_safetensors(path, kind, version) if Path(path).exists() else None
        if self._saved is not None:
            header, _ = self._saved
            self._require_same_run(header, seed)
            seed = header["seed"]
        self.seed = resolve_seed(seed)

    def _require_same_run(self, header: Any, seed: int | None) -> None:
        if not isinstance(header, dict) or "seed" not in header:
            raise FormatError(f"{self.path} is not a valid {self._kind}: it has no seed")
        expected = dict(self._identity)
        if seed is not None:
            expected["seed"] = whole_number("seed", seed, 0)
        different = [name for name, value in expected.items() if header.get(name) != value]
        if different:
            raise ValueError(
                f"the checkpoint {self.path} belongs to a run with other {', '.join(different)}. "
                "Repeat that run's arguments to resume it, or choose another file"
            )

    def take(self) -> tuple[dict[str, Any], dict[str, Tensor]] | None:
        """Hand over the header and the tensors that the file held. Later calls return `None`."""
        saved = self._saved
        self._saved = None
        return saved

    def write(self, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        """Replace the file, adding the run's identity, seed and first version to the header."""
        header = self._identity | {"seed": self.seed, _FIRST_VERSION: self._first_version} | header
        write_safetensors(self.path, self._kind, self._version, header, tensors)


def began_in_version_1(checkpoint: PathLike | None) -> bool:
    """Return whether the file holds a run that began in format version 1.

    Such a run resumes with the defaults of that version, which `models/_version_1.py` keeps.
    """
    return checkpoint is not None and _first_version(checkpoint) == 1


def stored_model_name(checkpoint: PathLike) -> str | None:
    """Return the class of a backtest checkpoint's model, or `None` if the file names none."""
    try:
        return str(json.loads(read_metadata(checkpoint)["header"])["model"]["module"])
    except (LookupError, TypeError, ValueError, RecursionError):
        return None


def _first_version(path: PathLike) -> int | None:
    """Return the version in which a run began, or `None` if there is no file that can be read."""
    try:
        return int(json.loads(read_metadata(path)["header"])[_FIRST_VERSION])
    except (LookupError, TypeError, ValueError, RecursionError):
        return read_version(path)
