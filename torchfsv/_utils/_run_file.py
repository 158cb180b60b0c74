"""The file of a run that can be resumed."""

from pathlib import Path
from typing import Any

from torch import Tensor

from torchfsv._utils._atomic_write import PathLike, writable_path
from torchfsv._utils._checks import whole_number
from torchfsv._utils._errors import FormatError
from torchfsv._utils._random import resolve_seed
from torchfsv._utils._safetensors import read_safetensors, write_safetensors


class RunFile:
    """Raises if the file belongs to a run with another `identity`, or with another given seed."""

    def __init__(
        self,
        path: PathLike,
        kind: str,
        version: int,
        identity: dict[str, Any],
        seed: int | None,
    ) -> None:
        writable_path(path)
        self.path, self._format, self._identity = path, (kind, version), identity
        self._saved = read_safetensors(path, kind, version) if Path(path).exists() else None
        if self._saved is not None:
            header = self._saved[0]
            if not isinstance(header, dict) or "seed" not in header:
                raise FormatError(f"{path} is not a valid {kind}: it has no seed")
            given = {} if seed is None else {"seed": whole_number("seed", seed, 0)}
            if different := [
                x for x, value in (identity | given).items() if header.get(x) != value
            ]:
                raise ValueError(
                    f"the checkpoint {path} belongs to a run with other {', '.join(different)}. "
                    "Repeat that run's arguments to resume it, or choose another file"
                )
            seed = header["seed"]
        self.seed = resolve_seed(seed)

    def take(self) -> tuple[dict[str, Any], dict[str, Tensor]] | None:
        """The header and the tensors that the file held, once."""
        saved, self._saved = self._saved, None
        return saved

    def write(self, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        write_safetensors(
            self.path, *self._format, self._identity | {"seed": self.seed} | header, tensors
        )
